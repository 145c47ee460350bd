"""The `@handler` decorator, for a function that handles each event once, behind the inbox."""

import inspect
from collections.abc import Awaitable, Callable, Coroutine
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, get_args, get_origin, overload

from pydantic import BaseModel

from stepwell.definitions.callables import doc_of, hints_of, name_of, require_callable
from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.definitions.event import Model, type_of

if TYPE_CHECKING:
    from stepwell.definitions.transaction import SyncTransaction, Transaction


class Handler:
    """A function of a transaction and an event, made by `@handler`. Its annotations give the event and reply types."""

    def __init__(self, function: Callable[..., Any], name: str | None, timeout: timedelta) -> None:
        self.function = function
        self.name = name or name_of(function)
        self.timeout = timeout
        self.__doc__ = doc_of(function)
        require_callable(function, f"Handler {self.name}")
        if self.name == "<lambda>":
            raise TypeError("A lambda has no name for the inbox to know it by. Give one with handler(name=...).")
        signature = inspect.signature(function)
        try:
            hints = hints_of(function)
            bound = signature.bind("tx", "event")
        except NameError as error:
            raise TypeError(f"Handler {self.name} has an annotation that is not defined yet: {error}.") from None
        except TypeError:
            hints, bound = {}, signature.bind_partial()
        event_parameter = next(reversed(bound.arguments), "")
        event = _unwrap_hint(hints.get(event_parameter))
        reply = _unwrap_hint(hints.get("return", type(None)))
        if not (inspect.isclass(event) and issubclass(event, BaseModel)):
            raise TypeError(f"Handler {self.name} must take a transaction, and an event annotated with its model.")
        if not (inspect.isclass(reply) and issubclass(reply, BaseModel | type(None))):
            raise TypeError(f"Handler {self.name} must return None, or the one model that it replies with.")
        self.event: type[BaseModel] = event
        self.event_type = type_of(event)
        self.reply: type[BaseModel] | None = reply if issubclass(reply, BaseModel) else None

    def __repr__(self) -> str:
        return f"<handler {self.name}>"


def _unwrap_hint(hint: Any) -> Any:
    """Return the type inside `Annotated`, `Awaitable` and `Coroutine`."""
    if get_origin(hint) is Annotated:
        return _unwrap_hint(get_args(hint)[0])
    if get_origin(hint) in (Awaitable, Coroutine):
        return _unwrap_hint(get_args(hint)[-1] or type(None))
    return hint


@overload
def handler(function: "Callable[[Transaction, Model], Awaitable[BaseModel | None]]", /) -> Handler: ...


@overload
def handler(function: "Callable[[SyncTransaction, Model], BaseModel | None]", /) -> Handler: ...


@overload
def handler(*, name: str = ..., timeout: timedelta = ...) -> Callable[[Callable[..., Any]], Handler]: ...


def handler(
    function: Callable[..., Any] | None = None, /, *, name: str | None = None, timeout: timedelta = DEFAULT_TIMEOUT
) -> Any:
    """Make a function handle each event once: its writes, its events and the inbox's record are one commit.

    The function takes a transaction and an event, whose annotation selects the event type. To reply to a request, it
    returns the model that its return annotation names. Use the decorator bare, or with options.

    Args:
        function: The function to decorate.
        name: The handler's name in the inbox. It is the function's name by default, so pass the old name when you
            rename the function.
        timeout: How long one attempt may take. It is 10 seconds by default.

    Returns:
        A handler to list in `handlers=[...]`, or a decorator if only options were given.

    Raises:
        TypeError: If the function's parameters or annotations do not fit, or it is a lambda and has no `name`.
    """
    make = partial(Handler, name=name, timeout=timeout)
    return make if function is None else make(function)
