"""Find the engines and the sessionmakers in what a user passes as their database."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from sqlalchemy import URL, Engine
from sqlalchemy.ext.asyncio import AsyncEngine, async_sessionmaker
from sqlalchemy.orm import sessionmaker

from stepwell.errors import SetupError

SessionMaker: TypeAlias = sessionmaker[Any] | async_sessionmaker[Any]
_EngineOrMaker: TypeAlias = Engine | AsyncEngine | SessionMaker
DatabaseSource: TypeAlias = str | URL | _EngineOrMaker | Sequence[_EngineOrMaker]

_DRIVERS = ("psycopg", "asyncpg")


def engines_in(source: DatabaseSource) -> list[Engine | AsyncEngine]:
    """Return the engines of a source that is not a URL.

    Raise `SetupError` if a driver is not supported, or if two engines of the same kind have different pools.
    """
    given = _as_list(source)
    # Engines that are bound to a sessionmaker come first, since they may have execution options.
    engines: list[Any] = [item.kw.get("bind") for item in given if _is_maker(item)]
    engines += [item for item in given if not _is_maker(item)]
    if not engines or not all(_is_supported_engine(engine) for engine in engines):
        raise SetupError(
            "Stepwell needs a Postgres URL, an engine that was made from postgresql+psycopg:// or "
            "postgresql+asyncpg://, or a sessionmaker that is bound to one. Of a scoped session, pass its "
            "session_factory."
        )
    for kind in (Engine, AsyncEngine):
        if len({id(engine.pool) for engine in engines if isinstance(engine, kind)}) > 1:
            raise SetupError(f"Stepwell was given more than one {kind.__name__}, and a step is atomic only in one.")
    return engines


def sessionmakers_in(
    source: DatabaseSource | None, sessions: SessionMaker | Sequence[SessionMaker]
) -> list[SessionMaker]:
    """Return the sessionmakers in `sessions` and in `source`. Raise `SetupError` if there are two of one kind."""
    given = _as_list(sessions)
    for item in given:
        if not _is_maker(item):
            raise SetupError(f"sessions= takes a sessionmaker or an async_sessionmaker, and not {item!r}.")
    makers = [*given, *filter(_is_maker, _as_list(source))]
    for kind in (sessionmaker, async_sessionmaker):
        if len({id(maker) for maker in makers if isinstance(maker, kind)}) > 1:
            raise SetupError(f"Stepwell was given more than one {kind.__name__}, and cannot tell which a step wants.")
    return makers


def _is_maker(item: object) -> bool:
    return isinstance(item, sessionmaker | async_sessionmaker)


def _is_supported_engine(item: object) -> bool:
    return isinstance(item, Engine | AsyncEngine) and item.driver in _DRIVERS


def _as_list(given: object) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) and not isinstance(given, URL) else [given]
