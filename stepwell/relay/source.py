"""The interface through which a consumer reads events from a broker."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Received:
    """A message as it was read from a broker, before it is parsed."""

    body: bytes
    location: str
    """Where the message is in the broker, for logs."""
    receipt: Any
    """What the broker's client needs in order to acknowledge the message."""


class Source(ABC):
    """A broker's topic, stream or queue, from which a consumer reads events."""

    @abstractmethod
    async def receive(self) -> Sequence[Received]:
        """Return the next messages, oldest first, or none after a short wait.

        The broker delivers a message again until it is acknowledged.
        """

    @abstractmethod
    async def acknowledge(self, batch: Sequence[Received]) -> None:
        """Tell the broker that these messages have been handled."""

    @abstractmethod
    async def close(self) -> None:
        """Close the connection to the broker."""
