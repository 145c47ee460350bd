"""Routes, which say which events go to which sink."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from stepwell.definitions.builtin_events import SUBTASK_TYPES, RequestAnswered
from stepwell.definitions.event import type_of
from stepwell.errors import SetupError
from stepwell.execution.runtime import WorkerRuntime
from stepwell.protocol.names import HANDLERS_SINK, WAKING_SINK
from stepwell.relay.app_inbox import AppInbox
from stepwell.relay.brokers import Address, open_sink
from stepwell.relay.brokers.temporal import Connect
from stepwell.relay.inbox import Inbox
from stepwell.relay.saga_sink import SagaSink
from stepwell.relay.sink import Sink
from stepwell.relay.subscription import Subscription
from stepwell.store.handlers import kept_sink


@dataclass(frozen=True)
class Route:
    """Sends every event of some types to one sink.

    A URL can carry the types and the name itself: `redis://host?stream=orders#name=orders&types=Order*,Payment*`.

    Attributes:
        sink: The URL of a built-in sink, or a `Sink` of your own.
        types: The event types, as a list or separated by commas. `*` matches anything, and a type without a version
            matches all of its versions. The default is the URL's `types`, or else every event.
        name: The name under which the database keeps the sink's backlog. The default is the URL's `name`, or else
            the URL without its secrets, or the name of the sink's class.
    """

    sink: str | Sink
    types: str | Sequence[str] | None = None
    name: str | None = None

    def open(self, temporal: Connect) -> Subscription:
        """Create the route's sink. A relay calls this when it is built.

        Args:
            temporal: Returns the Temporal client. Only a `temporal:` sink calls it.

        Returns:
            The sink, with its name and the patterns of its event types.

        Raises:
            SetupError: The URL is malformed, or the extra that it needs is not installed.
        """
        if isinstance(self.sink, Sink):
            sink, default_name, default_types = self.sink, type(self.sink).__name__, "*"
        else:
            address = Address(self.sink)
            sink = open_sink(address, temporal)
            default_name, default_types = address.name, address.settings.get("types", "*")
        types = self.types or default_types
        if isinstance(types, str):
            types = [event_type.strip() for event_type in types.split(",")]
        patterns = [pattern for event_type in types for pattern in (event_type, f"{event_type}.v*")]
        return Subscription(self.name or default_name, patterns, sink)


def open_routes(
    routes: Sequence[Route], runtime: WorkerRuntime, app_name: str, temporal: Connect, *, wakes: bool
) -> list[Subscription]:
    """Return a relay's subscriptions: one for each route, one for the app's handlers, and with `wakes` its sagas'."""
    subscriptions = [route.open(temporal) for route in routes]
    if runtime.registry.handlers:
        subscriptions.append(_subscribe_handlers(runtime, HANDLERS_SINK + app_name))
    if wakes:
        types = [type_of(RequestAnswered), *SUBTASK_TYPES]
        subscriptions.append(Subscription(WAKING_SINK, types, SagaSink(temporal, runtime.database)))

    names = [subscription.name for subscription in subscriptions]
    if duplicate := next((name for name in names if names.count(name) > 1), None):
        raise SetupError(f"Two routes have the name {duplicate}. List their types in one, or give each a name.")
    return subscriptions


def _subscribe_handlers(runtime: WorkerRuntime, name: str) -> Subscription:
    """Put all handlers behind one sink, so that a key's events are handled in order even by different handlers."""
    handlers, inbox = runtime.registry.handlers.values(), AppInbox(runtime, name)
    backlogs = [
        Subscription(kept_sink(name, handler.name, handler.event_type), [], Inbox(runtime, only=handler))
        for handler in handlers
    ]
    types = [handler.event_type for handler in handlers]
    return Subscription(name, types, inbox, register=partial(inbox.register, sink=name), backlogs=backlogs)
