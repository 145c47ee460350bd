"""Run maintenance beside orders: on connections and threads of its own, and throttled."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import timedelta
from functools import partial
from typing import TypeVar

from sqlalchemy import Connection, Engine
from sqlalchemy.ext.asyncio import AsyncEngine

from stepwell.execution.transactions import attempt
from stepwell.store.database import Database
from stepwell.timing.throttle import pause_if_due, throttling

Result = TypeVar("Result")

# Two, so that a sweep or an audit need not wait for a slow upload.
CONNECTIONS = 2
_TIMEOUT = timedelta(minutes=10)


class Background:
    """Runs at most `CONNECTIONS` transactions at once, for all the maintenance of one `Database`."""

    def __init__(self, database: Database) -> None:
        self.users = 0
        self._copies = [_with_new_pool(database) for _ in range(CONNECTIONS)]
        self._idle = asyncio.LifoQueue[Database]()
        for copy in self._copies:
            self._idle.put_nowait(copy)

    async def run(self, work: Callable[[Connection], Result]) -> Result:
        """Run one transaction. Each loop in `work` that can be long must go through `throttled`."""
        database = await self._idle.get()
        try:
            with throttling():
                return await attempt(database, partial(_then_pause, work), timeout=_TIMEOUT)
        finally:
            self._idle.put_nowait(database)

    async def close(self) -> None:
        for copy in self._copies:
            if copy.async_engine:
                await copy.async_engine.dispose()
            if copy.sync_engine:
                copy.sync_engine.dispose()


# An entry lasts only while it is in use, so that no connection is left open and no queue outlives its loop.
_in_use: dict[tuple[Database, asyncio.AbstractEventLoop], Background] = {}


@asynccontextmanager
async def background_of(database: Database) -> AsyncIterator[Background]:
    key = database, asyncio.get_running_loop()
    background = _in_use[key] = _in_use.get(key) or Background(database)
    background.users += 1
    try:
        yield background
    finally:
        background.users -= 1
        if not background.users:
            await _in_use.pop(key).close()


def _then_pause(work: Callable[[Connection], Result], connection: Connection) -> Result:
    """A backlog of small transactions adds up, though none of them lasts until a pause is due."""
    pause_if_due()
    result = work(connection)
    connection.rollback()
    pause_if_due(after_seconds=0)
    return result


def _with_new_pool(database: Database) -> Database:
    """It connects as `database` does. Given only a plain engine, a `Database` runs its work on a thread."""

    def copy_of(engine: Engine) -> Engine:
        return Engine(engine.pool.recreate(), engine.dialect, engine.url, hide_parameters=True)

    if database.sync_engine:
        return Database(copy_of(database.sync_engine), database.vault)
    assert database.async_engine
    return Database(AsyncEngine(copy_of(database.async_engine.sync_engine)), database.vault)
