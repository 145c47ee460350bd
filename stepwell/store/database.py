"""Engines, and the one way in which Stepwell borrows a connection."""

import asyncio
import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, Connection, Engine, create_engine
from sqlalchemy.ext.asyncio import AsyncEngine, create_async_engine
from sqlalchemy.util import greenlet_spawn

from stepwell.errors import Outage, SetupError
from stepwell.store.connection import StoreConnection
from stepwell.store.keys import VAULT_OPTION
from stepwell.store.sessions import DatabaseSource as DatabaseSource
from stepwell.store.sessions import engines_in
from stepwell.vault.packing import Vault

Result = TypeVar("Result")

EVENT_LOOP: ContextVar[asyncio.AbstractEventLoop] = ContextVar("stepwell_event_loop")
"""For work that runs on a thread: the loop that waits for it."""

POOL_SIZE = 20

# Without these, a connection that goes silent hangs for as long as the kernel allows. A URL may override them.
_PATIENCE = {
    "connect_timeout": 5,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 10_000,
    "fallback_application_name": "stepwell",
}


def connection_parameters(url: str | URL) -> dict[str, Any]:
    """Read a URL as libpq does, whatever its scheme says about drivers."""
    text = url.render_as_string(hide_password=False) if isinstance(url, URL) else url.strip().strip("'\"")
    scheme, separator, rest = text.partition("://")
    if separator and scheme.partition("+")[0].lower() in ("postgres", "postgresql"):
        text = f"postgresql://{rest}"
    try:
        parameters = conninfo_to_dict(text)
    except psycopg.ProgrammingError as error:
        # libpq quotes what it cannot read, which may be the password; only a parameter's name is safe to repeat.
        why = str(error).strip() if "invalid URI query parameter" in str(error) else "it cannot be parsed"
        parameters, problem = {}, why
    else:
        problem = "it is empty"
    if "@" in str(parameters.get("host", "")).lstrip("@") or not _are_ports(str(parameters.get("port", ""))):
        parameters, problem = {}, "its host or port is malformed"
    if not parameters:
        raise SetupError(
            f"The database URL is not usable: {problem}. Write it as postgresql://user:password@host:5432/name, "
            "and percent-encode any @, / or % in the password."
        )
    return _PATIENCE | parameters


def _are_ports(ports: str) -> bool:
    return all(not port or port.isdigit() for port in ports.split(","))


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
    return create_engine(**_engine_options(url))


class Database:
    """Runs plain functions of a connection: on the event loop by default, or on a thread for code that blocks."""

    def __init__(self, source: DatabaseSource, vault: Vault | None = None) -> None:
        self.vault = vault or Vault.configured()
        self._owns_engines = isinstance(source, str | URL)
        engines: Sequence[Engine | AsyncEngine]
        if isinstance(source, str | URL):
            engines = [create_async_engine(**_engine_options(source)), sync_engine(source)]
        else:
            engines = engines_in(source)
        if self.vault.is_on:
            engines = [engine.execution_options(**{VAULT_OPTION: self.vault}) for engine in engines]
        self.async_engine = next((engine for engine in engines if isinstance(engine, AsyncEngine)), None)
        self.sync_engine = next((engine for engine in engines if isinstance(engine, Engine)), None)
        self._threads = ThreadPoolExecutor(POOL_SIZE, thread_name_prefix="stepwell")

    async def run(
        self, work: Callable[[Connection], Result], *, blocking: bool = False, isolation_level: str | None = None
    ) -> Result:
        """Whatever `work` does not commit is rolled back."""
        if self.async_engine and not blocking:
            return await greenlet_spawn(_run_on, self.async_engine.sync_engine, work, isolation_level)
        return await on_thread_of(self._threads, partial(_run_on, self.blocking_engine("This"), work, isolation_level))

    def blocking_engine(self, what: str) -> Engine:
        if self.sync_engine is None:
            raise SetupError(f"{what} needs an Engine. Pass a URL, or one engine of each kind in a list.")
        return self.sync_engine

    async def close(self) -> None:
        """Close idle connections. An engine that the user passed stays theirs to close."""
        if self._owns_engines and self.async_engine and self.sync_engine:
            await self.async_engine.dispose()
            self.sync_engine.dispose()


async def on_thread_of(threads: Executor, work: Callable[[], Result]) -> Result:
    """With the caller's context variables, and `EVENT_LOOP`."""
    loop, context = asyncio.get_running_loop(), contextvars.copy_context()
    context.run(EVENT_LOOP.set, loop)
    return await loop.run_in_executor(threads, context.run, work)


def _run_on(engine: Engine, work: Callable[[Connection], Result], isolation_level: str | None) -> Result:
    try:
        connection = StoreConnection(engine, isolation_level)
    except OSError as error:  # asyncpg does not wrap these
        raise Outage(f"the database cannot be reached: {error or type(error).__name__}") from error
    with connection:
        return work(connection)
