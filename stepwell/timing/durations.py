"""The `Duration` type, for settings such as `15m` and `3 days`."""

import re
from datetime import timedelta
from typing import Annotated

from pydantic import BeforeValidator, Field

_SECONDS_PER_UNIT = {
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
_NUMBER_AND_UNIT = r"(\d{1,9}(?:\.\d+)?)\s*([a-z]+)[\s,]*"


def _parse_duration(value: object) -> object:
    """Convert `90`, `15m`, `1h30m` or `3 days` to seconds. ISO 8601 and `12:00:00` are left for Pydantic to parse."""
    text = str(value).strip().lower()
    if re.fullmatch(r"\d{1,9}(\.\d+)?", text):
        return float(text)
    if not isinstance(value, str) or text.startswith("p") or ":" in text:
        return value
    parts = re.findall(_NUMBER_AND_UNIT, text)
    if not re.fullmatch(f"(?:{_NUMBER_AND_UNIT})+", text) or any(unit not in _SECONDS_PER_UNIT for _, unit in parts):
        raise ValueError("must be a length of time, such as 90s, 1h30m or 3 days")
    return sum(float(count) * _SECONDS_PER_UNIT[unit] for count, unit in parts)


Duration = Annotated[timedelta, Field(gt=timedelta(0), le=timedelta(days=3650)), BeforeValidator(_parse_duration)]
"""A Pydantic type for settings: a `timedelta` above zero and of at most 3,650 days.

Besides Pydantic's own formats, it accepts `90` (seconds), `15m`, `1h30m` and `3 days`.
"""
