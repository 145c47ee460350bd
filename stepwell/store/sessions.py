"""The engines and the session factories in what a user passes as their database."""

from collections.abc import Sequence
from typing import Any, TypeAlias

from sqlalchemy import URL, Engine
from sqlalchemy.ext.asyncio import AsyncEngine, async_sessionmaker
from sqlalchemy.orm import sessionmaker

from stepwell.errors import SetupError

SessionMaker: TypeAlias = sessionmaker[Any] | async_sessionmaker[Any]
_One: TypeAlias = Engine | AsyncEngine | SessionMaker
DatabaseSource: TypeAlias = str | URL | _One | Sequence[_One]

_DRIVERS = ("psycopg", "asyncpg")


def engines_in(source: DatabaseSource) -> list[Engine | AsyncEngine]:
    """For a source that is not a URL."""
    engines: list[Any] = [
        one.kw.get("bind") if isinstance(one, sessionmaker | async_sessionmaker) else one for one in _listed(source)
    ]
    if not engines or not all(isinstance(one, Engine | AsyncEngine) and one.driver in _DRIVERS for one in engines):
        raise SetupError(
            "Stepwell needs a Postgres URL, an engine that was made from postgresql+psycopg:// or "
            "postgresql+asyncpg://, or a sessionmaker that is bound to one. Of a scoped session, pass its "
            "session_factory."
        )
    for kind in (Engine, AsyncEngine):
        if len({id(one.pool) for one in engines if isinstance(one, kind)}) > 1:
            raise SetupError(f"Stepwell was given more than one {kind.__name__}, and a step is atomic only in one.")
    # A sessionmaker's own comes first, since it may have execution options.
    return [one for _, one in sorted(zip(_listed(source), engines, strict=True), key=lambda pair: pair[0] is pair[1])]


def makers_in(source: DatabaseSource | None, sessions: SessionMaker | Sequence[SessionMaker]) -> list[SessionMaker]:
    given = _listed(sessions)
    if odd := [one for one in given if not isinstance(one, sessionmaker | async_sessionmaker)]:
        raise SetupError(f"sessions= takes a sessionmaker or an async_sessionmaker, and not {odd[0]!r}.")
    makers = [*given, *(one for one in _listed(source) if isinstance(one, sessionmaker | async_sessionmaker))]
    for kind in (sessionmaker, async_sessionmaker):
        if len({id(one) for one in makers if isinstance(one, kind)}) > 1:
            raise SetupError(f"Stepwell was given more than one {kind.__name__}, and cannot tell which a step wants.")
    return makers


def _listed(given: object) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) and not isinstance(given, URL) else [given]
