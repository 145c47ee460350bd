"""Run by `stepwell.store.migrate`, which supplies the connection."""

from alembic import context

context.configure(connection=context.config.attributes["connection"], version_table_schema="stepwell")
with context.begin_transaction():
    context.run_migrations()
