"""Run maintenance on its own connections and threads, throttled, so that it does not slow running sagas."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import timedelta
from functools import partial
from typing import TypeVar

from sqlalchemy import Connection, Engine
from sqlalchemy.ext.asyncio import AsyncEngine

from stepwell.execution.transactions import run_transaction
from stepwell.store.database import Database
from stepwell.timing.throttle import pause_if_due, throttling

Result = TypeVar("Result")

# There are two so that a sweep or an audit need not wait for a slow upload.
CONNECTIONS = 2
_TIMEOUT = timedelta(minutes=10)


class MaintenancePool:
    """Runs at most `CONNECTIONS` transactions at once, for all the maintenance of one `Database`."""

    def __init__(self, database: Database) -> None:
        self.user_count = 0
        self._copies = [_with_new_pool(database) for _ in range(CONNECTIONS)]
        self._idle = asyncio.LifoQueue[Database]()
        for copy in self._copies:
            self._idle.put_nowait(copy)

    async def run(self, work: Callable[[Connection], Result]) -> Result:
        """Run one transaction. Each loop in `work` that can be long must go through `throttled`."""
        database = await self._idle.get()
        try:
            with throttling():
                return await run_transaction(database, partial(_run_then_pause, work), timeout=_TIMEOUT)
        finally:
            self._idle.put_nowait(database)

    async def close(self) -> None:
        """Close the pool's connections."""
        for copy in self._copies:
            if copy.async_engine:
                await copy.async_engine.dispose()
            if copy.sync_engine:
                copy.sync_engine.dispose()


# An entry lasts only while it is in use, so that no connection is left open and no queue outlives its loop.
_in_use: dict[tuple[Database, asyncio.AbstractEventLoop], MaintenancePool] = {}


@asynccontextmanager
async def maintenance_pool(database: Database) -> AsyncIterator[MaintenancePool]:
    """Yield the database's maintenance pool, which is shared by concurrent users and closed after the last."""
    key = database, asyncio.get_running_loop()
    pool = _in_use[key] = _in_use.get(key) or MaintenancePool(database)
    pool.user_count += 1
    try:
        yield pool
    finally:
        pool.user_count -= 1
        if not pool.user_count:
            await _in_use.pop(key).close()


def _run_then_pause(work: Callable[[Connection], Result], connection: Connection) -> Result:
    """Always pause after `work`, because many transactions that are each too short for a pause add up."""
    pause_if_due()
    result = work(connection)
    connection.rollback()
    pause_if_due(after_seconds=0)
    return result


def _with_new_pool(database: Database) -> Database:
    """Return a copy of `database` with its own connection pool.

    The copy has only the synchronous engine if there is one, because a `Database` then runs its work on a thread.
    """

    def copy_of(engine: Engine) -> Engine:
        return Engine(engine.pool.recreate(), engine.dialect, engine.url, hide_parameters=True)

    if database.sync_engine:
        return Database(copy_of(database.sync_engine), database.vault)
    assert database.async_engine
    return Database(AsyncEngine(copy_of(database.async_engine.sync_engine)), database.vault)
