"""Alembic's entry point. `stepwell migrate` supplies the connection; the `alembic` command reads DATABASE_URL."""

import os
from contextlib import nullcontext

from alembic import context
from sqlalchemy import create_engine, make_url

from activities.tables import Table
from stepwell import include_name

if supplied := context.config.attributes.get("connection"):
    connecting = nullcontext(supplied)
elif url := os.environ.get("DATABASE_URL"):
    connecting = create_engine(make_url(url).set(drivername="postgresql+psycopg")).connect()
else:
    raise SystemExit("Set DATABASE_URL. `stepwell dev` prints the one for its own database.")

with connecting as connection:
    context.configure(connection=connection, target_metadata=Table.metadata, include_name=include_name)
    with context.begin_transaction():
        context.run_migrations()
