"""An event as it is sent: a CloudEvent in JSON."""

from base64 import b64encode
from collections.abc import Mapping
from datetime import datetime
from functools import lru_cache
from typing import Any
from urllib.parse import quote

from stepwell.protocol.values import as_text


@lru_cache
def source_for(aggregate: str) -> str:
    """Return the CloudEvents `source` of the events about this aggregate."""
    return f"/stepwell/{quote(aggregate)}"


def cloud_event(
    *, id: str, source: str, type: str, key: str, time: datetime | None, data: Any, headers: Mapping[str, str]
) -> bytes:
    """Encode an event for delivery, in CloudEvents' structured JSON format and UTF-8.

    The CloudEvents library escapes all non-ASCII text, which can triple the size, so it is used only for reading.
    """
    fields: dict[str, Any] = {"specversion": "1.0", "id": id, "source": source, "type": type}
    if key:
        fields |= {"subject": key, "partitionkey": key}
    if time:
        fields["time"] = time.isoformat().replace("+00:00", "Z")
    fields |= {"datacontenttype": "application/json", **headers}
    fields |= {"data_base64": b64encode(data).decode()} if isinstance(data, bytes) else {"data": data}
    text = as_text({name: value for name, value in fields.items() if value is not None})
    # SQS rejects these two characters unless they are escaped, and a lone surrogate can only be sent escaped.
    return text.replace("\ufffe", "\\ufffe").replace("\uffff", "\\uffff").encode(errors="backslashreplace")
