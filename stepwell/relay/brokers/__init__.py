"""Sinks and sources by URL. Each broker's client is imported only when its URL is used."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, cast
from urllib.parse import unquote, urlsplit

from stepwell.errors import MissingExtra, SetupError
from stepwell.relay.sink import Sink
from stepwell.text.escaping import printable

if TYPE_CHECKING:
    from stepwell.relay.brokers.temporal import Connect

# The module here, which is also the name of the extra that it needs.
_MODULES = {
    "kafka": "kafka",
    "redis": "redis",
    "rediss": "redis",
    "sqs": "sqs",
    "sqs+http": "sqs",
    "http": "webhooks",
    "https": "webhooks",
    "temporal": "temporal",
}
_TARGETS = ("stream", "task_queue", "workflow_id")
_NOTES = ("name", "types", "secret", "retries")


class Address:
    """A sink's or a source's URL. What follows `#` is for Stepwell, and is never sent anywhere."""

    def __init__(self, url: str) -> None:
        try:
            self.parts = urlsplit(url.strip().strip("'\""))
        except ValueError:
            raise SetupError("A sink's URL cannot be parsed.") from None
        self.scheme = self.parts.scheme
        self.host = self.parts.netloc.rpartition("@")[2]
        self.path = unquote(self.parts.path).strip("/")
        notes = _pairs(self.parts.fragment)
        self.options, self.notes = dict(_pairs(self.parts.query)), dict(notes)
        self.secrets = [value for name, value in notes if name == "secret" and value]
        if self.scheme not in _MODULES:
            raise SetupError(
                f"There is no sink for {printable(self.scheme)!r} URLs. Use one of: {', '.join(_MODULES)}."
            )
        if not self.notes.keys() <= set(_NOTES):
            raise SetupError(f"After # in a sink's URL, only these can be set: {', '.join(_NOTES)}.")
        if "retries" in self.notes and _MODULES[self.scheme] != "webhooks":
            raise SetupError("After # in a sink's URL, retries can be set only for a webhook.")

    @property
    def name(self) -> str:
        """Without credentials, since it is stored and shown. A webhook's path can be one, so that is hashed."""
        path = self.parts.path
        if self.scheme in ("http", "https") and (path.strip("/") or self.parts.query):
            path = "/…" + hashlib.sha256(f"{path}?{self.parts.query}".encode()).hexdigest()[:8]
        target = "&".join(f"{name}={self.options[name]}" for name in _TARGETS if name in self.options)
        return printable(
            self.notes.get("name") or f"{self.scheme}://{self.host}{path}?{target}".removesuffix("?"), limit=200
        )

    def wrong(self, example: str) -> SetupError:
        return SetupError(f"The URL {self.name} is incomplete or malformed. Write it as {example}")


@dataclass(frozen=True)
class Received:
    body: bytes
    place: str
    """Where it is in the broker, for a person."""
    receipt: Any


class Source(ABC):
    @abstractmethod
    async def receive(self) -> Sequence[Received]:
        """The next messages, oldest first, or none after a short wait. What is not acknowledged comes again."""

    @abstractmethod
    async def acknowledge(self, batch: Sequence[Received]) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...


def open_sink(address: Address, temporal: "Connect") -> Sink:
    module = client_module(address)
    return cast(
        Sink, module.open_sink(address, temporal) if address.scheme == "temporal" else module.open_sink(address)
    )


def open_source(address: Address, group: str) -> Source:
    if not hasattr(module := client_module(address), "open_source"):
        raise SetupError(f"Events cannot be consumed from {address.scheme}: URLs. Use kafka:, redis: or sqs:.")
    return cast(Source, module.open_source(address, group))


def client_module(address: Address) -> Any:
    name = _MODULES[address.scheme]
    try:
        return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError:
        raise MissingExtra(name, f"The URL {address.name}") from None


def _pairs(text: str) -> list[tuple[str, str]]:
    # Not `parse_qsl`, which would turn the + in a base64 secret into a space.
    pairs = (part.partition("=") for part in text.split("&") if part)
    return [(unquote(name), unquote(value)) for name, _, value in pairs]
