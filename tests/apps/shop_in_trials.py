"""The shop, whose requests to a model say which trial of a crash test they come from."""

import os

from psycopg.conninfo import conninfo_to_dict

from workers.main import create_app
from workers.settings import Settings

if url := os.environ.get("DATABASE_URL"):
    os.environ["OPENAI_BASE_URL"] += f"/{conninfo_to_dict(url)['dbname']}"
app = create_app(Settings())
