"""Which servers a command talks to: those in the environment, or else those of `stepwell dev` in this folder."""

import asyncio
import json
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from sqlalchemy import Connection

from stepwell.errors import SetupError
from stepwell.store.database import Database
from stepwell.store.readiness import require_migrated

Result = TypeVar("Result")

DEV_FOLDER = Path(".stepwell")
DEV_SERVERS = DEV_FOLDER / "servers.json"


def setting(name: str) -> str | None:
    """Return an environment variable, or else the value that `stepwell dev` wrote for it in this folder."""
    if value := os.environ.get(name, "").strip():
        return value
    try:
        return str(json.loads(DEV_SERVERS.read_text())[name])
    except (FileNotFoundError, KeyError):
        return None


def database_url() -> str:
    """Return the database's URL, or raise `SetupError` if none is configured."""
    if url := setting("DATABASE_URL"):
        return url
    raise SetupError("There is no database to use. Set DATABASE_URL, or start `stepwell dev` in this folder.")


@contextmanager
def migrated_database(url: str | None = None) -> Iterator[Connection]:
    """Yield a synchronous connection, after checking that Stepwell's tables are up to date."""
    engine = Database(url or database_url()).blocking_engine("A command")
    try:
        with engine.connect() as connection:
            require_migrated(connection)
            yield connection
    finally:
        engine.dispose()


def with_database(work: Callable[[Database], Awaitable[Result]]) -> Result:
    """Run async `work` with the database, after checking that Stepwell's tables are up to date."""

    async def run() -> Result:
        database = Database(database_url())
        try:
            await database.run(require_migrated)
            return await work(database)
        finally:
            await database.close()

    return asyncio.run(run())
