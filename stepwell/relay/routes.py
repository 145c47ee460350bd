"""Which events go where."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from stepwell.definitions.builtin_events import SUBTASK_TYPES, RequestAnswered
from stepwell.definitions.event import type_of
from stepwell.errors import SetupError
from stepwell.execution.runtime import WorkerRuntime
from stepwell.protocol.names import HANDLERS_SINK, WAKING_SINK
from stepwell.relay.brokers import Address, open_sink
from stepwell.relay.brokers.temporal import Connect, SagaWaker
from stepwell.relay.engine import Outlet
from stepwell.relay.inbox import AppInbox, Inbox
from stepwell.relay.sink import Sink
from stepwell.store.handlers import kept_sink


@dataclass(frozen=True)
class Route:
    """Sends the events of these `types`, in which `*` matches anything, to a sink: a URL, or a `Sink` of your own.

    The database keeps the sink's backlog under `name`, which by default is the URL without its secrets, or the class's.
    A URL can also carry both: `redis://host?stream=orders#name=orders&types=Order*,Payment*`.
    """

    sink: str | Sink
    types: str | Sequence[str] | None = None
    name: str | None = None

    def open(self, temporal: Connect) -> Outlet:
        if isinstance(self.sink, Sink):
            name, types, sink = type(self.sink).__name__, "*", self.sink
        else:
            address = Address(self.sink)
            name, types, sink = address.name, address.notes.get("types", "*"), open_sink(address, temporal)
        given = self.types or types
        listed = [one.strip() for one in given.split(",")] if isinstance(given, str) else list(given)
        # `OrderPlaced` means every version of it.
        patterns = [pattern for one in listed for pattern in (one, f"{one}.v*")]
        return Outlet(self.name or name, patterns, sink)


def open_routes(
    routes: Sequence[Route], runtime: WorkerRuntime, app_name: str, temporal: Connect, *, wakes: bool
) -> list[Outlet]:
    outlets = [route.open(temporal) for route in routes]
    if handlers := runtime.registry.handlers.values():
        # One sink for them all, so that a key's events are handled in order even by different handlers.
        inbox = AppInbox(runtime, name := HANDLERS_SINK + app_name)
        kept = [Outlet(kept_sink(name, one.name, one.event_type), [], Inbox(runtime, only=one)) for one in handlers]
        types = [one.event_type for one in handlers]
        outlets.append(Outlet(name, types, inbox, register=partial(inbox.register, sink=name), kept=kept))
    if wakes:
        outlets.append(
            Outlet(WAKING_SINK, [type_of(RequestAnswered), *SUBTASK_TYPES], SagaWaker(temporal, runtime.database))
        )
    names = [outlet.name for outlet in outlets]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise SetupError(f"Two routes have the name {twice}. List their types in one, or give each a name.")
    return outlets
