"""Lengths of time, as people type them."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import BeforeValidator, Field

_SECONDS_IN = {
    name: seconds
    for seconds, names in {
        0.001: "ms",
        1: "s sec secs second seconds",
        60: "m min mins minute minutes",
        3600: "h hr hrs hour hours",
        86400: "d day days",
        604800: "w week weeks",
    }.items()
    for name in names.split()
}
_PART = r"(\d{1,9}(?:\.\d+)?)\s*([a-z]+)[\s,]*"


def _as_duration(value: object) -> object:
    """Reads `90`, `15m`, `1h30m` and `3 days`, and leaves ISO 8601 and `12:00:00` to Pydantic."""
    text = str(value).strip().lower()
    if re.fullmatch(r"\d{1,9}(\.\d+)?", text):
        return float(text)
    if not isinstance(value, str) or text.startswith("p") or ":" in text:
        return value
    parts = re.findall(_PART, text)
    if not re.fullmatch(f"(?:{_PART})+", text) or any(unit not in _SECONDS_IN for _, unit in parts):
        raise ValueError("must be a length of time, such as 90s, 1h30m or 3 days")
    return sum(float(count) * _SECONDS_IN[unit] for count, unit in parts)


Duration = Annotated[timedelta, Field(gt=timedelta(0), le=timedelta(days=3650)), BeforeValidator(_as_duration)]
"""For settings: a `timedelta` above zero that also reads `90`, `15m`, `1h30m` and `3 days`."""
