"""An event as it is sent and received, in the CloudEvents format."""

import builtins
import json
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, Self

from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent

from stepwell.definitions.event import NOTES_HEADER, Model
from stepwell.protocol.cloud_events import cloud_event
from stepwell.protocol.values import read_event
from stepwell.text.escaping import printable

CONTENT_TYPE = JSONFormat.CONTENT_TYPE
_FORMAT = JSONFormat()
_STANDARD_ATTRIBUTES = {
    "specversion",
    "id",
    "source",
    "type",
    "time",
    "subject",
    "datacontenttype",
    "dataschema",
    "partitionkey",
}


@dataclass(frozen=True)
class Message:
    """An event as a sink gets it, or as a consumer reads it from a broker.

    Attributes:
        id: The event's id, which is the same on every delivery.
        source: The CloudEvents source. For Stepwell's events it is `/stepwell/` and the aggregate.
        type: The event's name and version, such as `OrderPlaced.v1`.
        key: The ordering key. Events with the same key are delivered in order.
        time: When the event was emitted, if that is known.
        data: The payload, as JSON data.
        headers: The CloudEvents extension attributes, such as `traceparent`.
    """

    id: str
    source: str
    type: str
    key: str
    time: datetime | None
    data: Any
    headers: dict[str, str] = field(default_factory=dict)

    @cached_property
    def body(self) -> bytes:
        """The whole event in CloudEvents' structured JSON format, as UTF-8."""
        return cloud_event(
            id=self.id,
            source=self.source,
            type=self.type,
            key=self.key,
            time=self.time,
            data=self.data,
            headers=self.headers,
        )

    @classmethod
    def parse(cls, body: bytes | str) -> Self:
        """Parse a CloudEvent in the structured JSON format.

        Args:
            body: The body of a webhook request, or of a broker's message.

        Returns:
            The message. Its key is the event's `partitionkey`, or else its `subject`, or else empty.

        Raises:
            ValueError: `body` is not such a CloudEvent, or has no id.
        """
        try:
            event = _FORMAT.read(_event_with_required_id, body)
        except Exception as error:  # The library raises many types, even an OverflowError for an odd date.
            raise ValueError(f"it is not a CloudEvent: {printable(str(error), limit=300)}") from None
        attributes = event.get_attributes()
        return cls(
            id=attributes["id"],
            source=attributes["source"],
            type=attributes["type"],
            key=str(attributes.get("partitionkey") or attributes.get("subject") or ""),
            time=attributes.get("time"),
            data=event.get_data(),
            headers={name: str(value) for name, value in attributes.items() if name not in _STANDARD_ATTRIBUTES},
        )

    def read(self, model: builtins.type[Model]) -> Model:
        """Validate the payload as a Pydantic model, ignoring the fields that the model does not know.

        Args:
            model: The event's class.

        Returns:
            An instance of `model`.

        Raises:
            pydantic.ValidationError: The payload does not fit the model.
        """
        return read_event(model, self.data, self.notes)

    @property
    def notes(self) -> Any:
        """The type details that the payload's JSON leaves out, such as time zones, or `None`. `read` applies them."""
        return json.loads(self.headers[NOTES_HEADER]) if NOTES_HEADER in self.headers else None

    @property
    def identity(self) -> str:
        """The key by which the inbox detects a duplicate.

        CloudEvents promises only that an id is unique within its source, so the source is part of the key. Stepwell's
        own ids are UUIDs, and are used alone.
        """
        return self.id if self.source.startswith("/stepwell/") else f"{self.source} {self.id}"


def _event_with_required_id(attributes: dict[str, Any], data: Any) -> CloudEvent:
    # The library would make up a missing id, and each duplicate would then look new.
    if not attributes.get("id"):
        raise ValueError("it has no id")
    return CloudEvent(attributes, data)
