"""What the relay needs of a destination."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from stepwell.relay.message import Message


class Undeliverable(Exception):
    """Something about this event is wrong, so that waiting will not help. It counts towards the dead letters."""


class Unavailable(Exception):
    """Try again later, and not before `retry_after` seconds. Any other exception means the same, without the time."""

    def __init__(self, why: str, *, retry_after: float | None = None) -> None:
        super().__init__(why)
        self.retry_after = retry_after


class Gone(Exception):
    """The destination wants no more events. The sink is disabled, and keeps its backlog, until someone enables it."""


class Sink(ABC):
    """Gets every event of its route at least once, and each key's in order. Only `send` must be written."""

    batch_size = 1
    """The most keys in one call of `send`."""
    concurrency = 16
    """The most calls of `send` at once, in one relay."""
    atomic = False
    """Whether `send` takes all of its messages, in order, or none. Otherwise it is given one of each key at a time."""
    timeout = 30.0
    """The seconds after which a call of `send` is cancelled, to be tried again later."""
    retry_delays: Sequence[float] = ()
    """The seconds between the tries of an event that fails while the sink is up. After the last, it is a dead letter.

    With none, it is tried every few seconds for ever, unless it is `Undeliverable`.
    """
    longest_pause = 5.0
    """The most seconds between the calls that find out whether the sink is back after an outage."""

    @abstractmethod
    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        """Return only when the destination has acknowledged them.

        To fail some and hold up only their keys, return their errors by message id. To fail them all, raise:
        `Undeliverable` counts against the events, and anything else pauses the whole sink for a while.
        """

    async def close(self) -> None:  # noqa: B027 - optional
        """Called once, when the relay stops."""
