"""The interface through which the relay sends events to a destination, and the errors that a sink reports."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from stepwell.relay.message import Message


class Undeliverable(Exception):
    """Reports that an event itself is wrong, so that waiting will not help.

    After a few tries (`stepwell relay --tries`) the event becomes a dead letter, which blocks its key.
    """


class Unavailable(Exception):
    """Asks the relay to try again later. Any other exception from a sink means the same, without `retry_after`.

    Args:
        why: The reason, which is logged and shown by `stepwell outbox`.
        retry_after: The least number of seconds to wait. A wait of more than a day is cut to a day.
    """

    def __init__(self, why: str, *, retry_after: float | None = None) -> None:
        super().__init__(why)
        self.retry_after = retry_after


class Gone(Exception):
    """The destination wants no more events. The sink is disabled, and keeps its backlog, until someone enables it."""


class Sink(ABC):
    """A destination that gets every event of its route at least once, and each key's events in order.

    A subclass must implement `send`, and may override `close` and the attributes.

    Attributes:
        batch_size: The most keys in one call of `send`.
        concurrency: The most calls of `send` at once, in one relay.
        atomic: Whether `send` delivers either all of its messages, in order, or none. If not, a call has at most one
            message of each key.
        timeout: The seconds after which a call of `send` is cancelled, to be tried again later.
        retry_delays: The seconds between the tries of an event that fails while the sink is up. After the last try,
            the event is a dead letter. With no delays, it is tried every few seconds for ever, unless it is
            `Undeliverable`.
        max_outage_delay: The most seconds between the calls that find out whether the sink is back after an outage.
    """

    batch_size = 1
    concurrency = 16
    atomic = False
    timeout = 30.0
    retry_delays: Sequence[float] = ()
    max_outage_delay = 5.0

    @abstractmethod
    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        """Send events, and return only when the destination has acknowledged them.

        Args:
            messages: The events, oldest first.

        Returns:
            The errors of the events that failed, by message id, or `None` if all were delivered. An error that is
            returned holds up only its event's key.

        Raises:
            Undeliverable: An event is wrong. If there were several, the relay sends them singly to find it.
            Exception: The destination is down. The relay pauses the whole sink for a while.
        """

    async def close(self) -> None:  # noqa: B027 - optional
        """Release the sink's connections. The relay calls this once, when it stops."""
