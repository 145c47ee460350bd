"""Make a step's transaction from the user's own session factory: its class, options, listeners and `info`."""

from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy.ext.asyncio import AsyncConnection, AsyncSession, async_sessionmaker
from sqlalchemy.orm import Session, sessionmaker

from stepwell.definitions.callables import innermost, looks_async, name_of
from stepwell.definitions.transaction import ADDED_NAMES, SyncTransaction, Transaction
from stepwell.errors import SetupError
from stepwell.store.isolation import parse_isolation_level
from stepwell.store.sessions import SessionMaker
from stepwell.store.user_connection import UserConnection


class Sessions:
    """Opens the session that a user's function is given, and remembers which kind each function takes."""

    def __init__(self, makers: Sequence[SessionMaker] = ()) -> None:
        self._sync_class, self._async_class = SyncTransaction, Transaction
        self._sync_options: dict[str, Any] = {"expire_on_commit": False}
        self._async_options: dict[str, Any] = {"expire_on_commit": False}
        self._blocking: dict[int, tuple[Callable[..., Any], bool]] = {}
        """By the function's id, since not every callable can be hashed. Holding it keeps that id its own."""
        self._kinds = {isinstance(maker, sessionmaker) for maker in makers}
        for maker in makers:
            if isinstance(maker, sessionmaker):
                self._sync_class, self._sync_options = (
                    _combined_class(SyncTransaction, maker.class_),
                    _options_of(maker),
                )
            else:
                self._use_async(maker)

    def _use_async(self, maker: async_sessionmaker[Any]) -> None:
        options = _options_of(maker)
        inner = options.get("sync_session_class") or maker.class_.sync_session_class
        if isinstance(inner, sessionmaker):  # which is how SQLAlchemy's docs attach listeners
            options, inner = _options_of(inner) | options, inner.class_
        self._async_class = _combined_class(Transaction, maker.class_)
        self._async_options = options | {"sync_session_class": _combined_class(SyncTransaction, inner)}

    def is_blocking(self, function: Callable[..., Any]) -> bool:
        """Return whether the function gets a plain session, on a thread. That is a guess until it has run."""
        if id(function) not in self._blocking:
            self._blocking[id(function)] = function, not looks_async(function)
        return self._blocking[id(function)][1]

    def mark_async(self, function: Callable[..., Any]) -> None:
        """Remember that a function which looked plain needs an async session."""
        self._blocking[id(function)] = function, False

    def require_factory(self, function: Callable[..., Any], *, blocking: bool) -> None:
        """Raise if the user gave only the other kind of factory, whose listeners and options would be missing."""
        if self._kinds and blocking not in self._kinds and not innermost(function).__module__.startswith("stepwell."):
            needs = "a sessionmaker" if blocking else "an async_sessionmaker"
            raise SetupError(
                f"{name_of(function)} needs {needs}, and there is only the other kind. Pass both in a list."
            )

    def isolation_level(self, *, blocking: bool) -> str | None:
        """Return the isolation level that the user's session factory asks for, if any."""
        options = self._sync_options if blocking else self._async_options
        level = options.get("execution_options", {}).get("isolation_level")
        return parse_isolation_level(level) if level else None

    def open(self, connection: UserConnection, *, blocking: bool) -> Transaction | SyncTransaction:
        """Return a new session on the connection."""
        if blocking:
            return self._sync_class(bind=connection, **self._sync_options)
        return self._async_class(bind=AsyncConnection._retrieve_proxy_for_target(connection), **self._async_options)


def _combined_class(ours: Any, theirs: Any) -> Any:
    if not (isinstance(theirs, type) and issubclass(theirs, Session | AsyncSession)):
        raise SetupError(f"The class of a session must be a subclass of SQLAlchemy's, and {theirs!r} is not.")
    if issubclass(theirs, ours):
        return theirs
    if taken := [name for name in ADDED_NAMES if hasattr(theirs, name)]:
        raise SetupError(f"{theirs.__name__} has `{taken[0]}`, which a step's transaction has too. Rename yours.")
    return type(theirs.__name__, (ours, theirs), {})


def _options_of(maker: SessionMaker) -> dict[str, Any]:
    options = dict(maker.kw)
    engine, binds = options.pop("bind", None), options.pop("binds", None) or {}
    if options.get("twophase") or any(bind is not engine for bind in binds.values()):
        raise SetupError(
            "A step is one commit in one database, so its sessionmaker can have neither twophase nor binds to other "
            "engines. Write to another database in an effect."
        )
    # Under `sessions=` the connections come from elsewhere, and a schema map on this engine must still apply.
    inherited = dict(engine.get_execution_options()) if engine else {}
    if inherited.get("isolation_level") == "AUTOCOMMIT":
        del inherited["isolation_level"]
    if inherited:
        options["execution_options"] = inherited | dict(options.get("execution_options", {}))
    return options
