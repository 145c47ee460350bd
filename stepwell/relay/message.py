"""An event on its way somewhere: a CloudEvent."""

import builtins
import json
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, Self

from cloudevents.core.formats.json import JSONFormat
from cloudevents.core.v1.event import CloudEvent

from stepwell.definitions.event import NOTES_HEADER, Model, cloud_event
from stepwell.protocol.values import read_event
from stepwell.text.escaping import printable

CONTENT_TYPE = JSONFormat.CONTENT_TYPE
_FORMAT = JSONFormat()
_STANDARD = {"specversion", "id", "source", "type", "time", "subject", "datacontenttype", "dataschema", "partitionkey"}


@dataclass(frozen=True)
class Message:
    """The same `id` each time that an event is delivered. `headers` are its extensions, such as `traceparent`."""

    id: str
    source: str
    type: str
    key: str
    time: datetime | None
    data: Any
    headers: dict[str, str] = field(default_factory=dict)

    @cached_property
    def body(self) -> bytes:
        """In CloudEvents' structured JSON format, as UTF-8."""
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
        """Raises `ValueError` unless `body` is a CloudEvent in that format."""
        try:
            event = _FORMAT.read(_with_its_own_id, body)
        except Exception as error:  # the library raises many kinds, an OverflowError for one odd date
            raise ValueError(f"it is not a CloudEvent: {printable(str(error), limit=300)}") from None
        found = event.get_attributes()
        headers = {name: str(value) for name, value in found.items() if name not in _STANDARD}
        key = str(found.get("partitionkey") or found.get("subject") or "")
        return cls(found["id"], found["source"], found["type"], key, found.get("time"), event.get_data(), headers)

    def read(self, model: builtins.type[Model]) -> Model:
        """Its data as `model`, without the fields that the model does not know."""
        return read_event(model, self.data, self.notes)

    @property
    def notes(self) -> Any:
        """What the JSON of its data leaves out, such as time zones. `read` applies them."""
        return json.loads(self.headers[NOTES_HEADER]) if NOTES_HEADER in self.headers else None

    @property
    def identity(self) -> str:
        """CloudEvents promises only that an id is unique within its source. Stepwell's own are UUIDs."""
        return self.id if self.source.startswith("/stepwell/") else f"{self.source} {self.id}"


def _with_its_own_id(attributes: dict[str, Any], data: Any) -> CloudEvent:
    # The library would make one up, and each duplicate would then look new.
    if not attributes.get("id"):
        raise ValueError("it has no id")
    return CloudEvent(attributes, data)
