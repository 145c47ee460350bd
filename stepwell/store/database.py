"""Create engines, and lend their connections. All of Stepwell's transactions run through `Database.run`."""

import asyncio
import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import URL, Connection, Engine, create_engine
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine
from sqlalchemy.util import greenlet_spawn

from stepwell.errors import Outage, SetupError
from stepwell.payloads.packing import Vault
from stepwell.store.connection import StoreConnection
from stepwell.store.failover import follow_failovers
from stepwell.store.keys import VAULT_OPTION
from stepwell.store.sessions import DatabaseSource as DatabaseSource
from stepwell.store.sessions import engines_in
from stepwell.store.urls import connection_parameters

Result = TypeVar("Result")

EVENT_LOOP: ContextVar[asyncio.AbstractEventLoop] = ContextVar("stepwell_event_loop")
"""In work that runs on a thread, the event loop that is waiting for it."""

POOL_SIZE = 20


def _engine_options(url: str | URL) -> dict[str, Any]:
    return {
        "url": "postgresql+psycopg://",
        # Prepared statements belong to a session, which PgBouncer in transaction mode does not keep for us.
        "connect_args": connection_parameters(url) | {"prepare_threshold": None},
        "pool_size": POOL_SIZE,
        "max_overflow": 0,
        "pool_timeout": 5,
        "pool_use_lifo": True,
        "hide_parameters": True,
    }


def sync_engine(url: str | URL) -> Engine:
    """Return a new synchronous engine with Stepwell's pool settings. The caller disposes of it."""
    return create_engine(**_engine_options(url))


class Database:
    """The engines of one database, with the vault that packs the values stored in it.

    Given a URL, it creates an async and a sync engine. Given a user's engines or sessionmakers, it uses their pools.
    """

    def __init__(self, source: DatabaseSource, vault: Vault | None = None) -> None:
        self.vault = vault or Vault.configured()
        self._owns_engines = isinstance(source, str | URL)
        engines: Sequence[Engine | AsyncEngine]
        if isinstance(source, str | URL):
            engines = [create_async_engine(**_engine_options(source)), sync_engine(source)]
        else:
            engines = engines_in(source)
        for engine in engines:
            follow_failovers(engine.sync_engine if isinstance(engine, AsyncEngine) else engine)
        if self.vault.is_enabled:
            engines = [engine.execution_options(**{VAULT_OPTION: self.vault}) for engine in engines]
        self.async_engine = next((engine for engine in engines if isinstance(engine, AsyncEngine)), None)
        self.sync_engine = next((engine for engine in engines if isinstance(engine, Engine)), None)
        self._threads = ThreadPoolExecutor(POOL_SIZE, thread_name_prefix="stepwell")

    async def run(
        self, work: Callable[[Connection], Result], *, blocking: bool = False, isolation_level: str | None = None
    ) -> Result:
        """Call `work` with a connection, and return its result. Whatever `work` does not commit is rolled back.

        `work` is a plain function. It runs on the event loop, in a greenlet, as under SQLAlchemy's `run_sync`. It runs
        on a thread if `blocking` is set or there is no async engine.
        """
        if self.async_engine and not blocking:
            return await greenlet_spawn(_run_on, self.async_engine.sync_engine, work, isolation_level)
        return await run_in_thread(self._threads, partial(_run_on, self.blocking_engine("This"), work, isolation_level))

    def blocking_engine(self, what: str) -> Engine:
        """Return the sync engine. If there is none, raise a `SetupError` that names `what` as needing it."""
        if self.sync_engine is None:
            raise SetupError(f"{what} needs an Engine. Pass a URL, or one engine of each kind in a list.")
        return self.sync_engine

    async def close(self) -> None:
        """Close the idle connections. An engine that the user passed is left for the user to close."""
        if self._owns_engines and self.async_engine and self.sync_engine:
            await self.async_engine.dispose()
            self.sync_engine.dispose()


async def run_in_thread(threads: Executor, work: Callable[[], Result]) -> Result:
    """Run `work` on one of the threads, with the caller's context variables and with `EVENT_LOOP` set."""
    loop, context = asyncio.get_running_loop(), contextvars.copy_context()
    context.run(EVENT_LOOP.set, loop)
    return await loop.run_in_executor(threads, context.run, work)


def _run_on(engine: Engine, work: Callable[[Connection], Result], isolation_level: str | None) -> Result:
    try:
        connection = StoreConnection(engine, isolation_level)
    except OSError as error:  # asyncpg raises socket errors unwrapped.
        raise Outage(f"the database cannot be reached: {error or type(error).__name__}") from error
    with connection:
        return work(connection)
