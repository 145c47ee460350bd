"""What a handler is."""

import inspect
from collections.abc import Awaitable, Callable
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, get_type_hints, overload

from pydantic import BaseModel

from stepwell.definitions import DEFAULT_TIMEOUT
from stepwell.events import Model, type_of

if TYPE_CHECKING:
    from stepwell.steps.transaction import SyncTransaction, Transaction


class Handler:
    """A function of a transaction and an event. Its annotations say which event, and with what it replies."""

    def __init__(self, function: Callable[..., Any], name: str | None, timeout: timedelta) -> None:
        self.function = function
        self.name = name or function.__name__
        self.timeout = timeout
        self.__doc__ = function.__doc__
        hints, parameters = get_type_hints(function), list(inspect.signature(function).parameters)
        event, reply = hints.get(parameters[1]) if len(parameters) == 2 else None, hints.get("return", type(None))
        if not (inspect.isclass(event) and issubclass(event, BaseModel)):
            raise TypeError(f"Handler {self.name} must take a transaction, and an event annotated with its model.")
        if not (inspect.isclass(reply) and issubclass(reply, BaseModel | type(None))):
            raise TypeError(f"Handler {self.name} must return None, or the one model that it replies with.")
        self.event: type[BaseModel] = event
        self.event_type = type_of(event)
        self.reply: type[BaseModel] | None = reply if issubclass(reply, BaseModel) else None

    def __repr__(self) -> str:
        return f"<handler {self.name}>"


@overload
def handler(function: "Callable[[Transaction, Model], Awaitable[BaseModel | None]]", /) -> Handler: ...


@overload
def handler(function: "Callable[[SyncTransaction, Model], BaseModel | None]", /) -> Handler: ...


@overload
def handler(*, name: str = ..., timeout: timedelta = ...) -> Callable[[Callable[..., Any]], Handler]: ...


def handler(
    function: Callable[..., Any] | None = None, /, *, name: str | None = None, timeout: timedelta = DEFAULT_TIMEOUT
) -> Any:
    """Handles each event once: its writes, its events and the inbox's record are one commit.

    The inbox knows it by `name`, the function's by default, so keep the old one when you rename it.
    """
    make = partial(Handler, name=name, timeout=timeout)
    return make if function is None else make(function)
