"""Intervals such as `1 month` or `14 days`, and the dates that they lead to."""

import calendar
import re
from datetime import UTC, datetime, timedelta
from typing import Annotated

from pydantic import BeforeValidator

_SECONDS = {"second": 1, "minute": 60, "hour": 3_600, "day": 86_400, "week": 604_800}
_MONTHS = {"month": 1, "year": 12}
_MAX_YEARS = 10
# The unit is spelt out, because `30` could be days or seconds, and `1m` a month or a minute.
_INTERVAL = re.compile(rf"(\d{{1,9}})?\s*({'|'.join(_SECONDS | _MONTHS)})s?", re.ASCII)


def _parse_interval(value: object) -> str:
    if not (match := _INTERVAL.fullmatch(str(value).strip().lower())):
        raise ValueError("must be a whole number and a unit that is spelt out, such as 14 days or 1 month")
    count, unit = int(match[1] or 1), match[2]
    most = _MAX_YEARS * 12 // _MONTHS[unit] if unit in _MONTHS else _MAX_YEARS * 365 * _SECONDS["day"] // _SECONDS[unit]
    if not 1 <= count <= most:
        raise ValueError(f"must be from 1 second to {_MAX_YEARS} years")
    return f"{count} {unit}{'' if count == 1 else 's'}"


Interval = Annotated[str, BeforeValidator(_parse_interval)]


def add_intervals(start: datetime, interval: Interval, times: int) -> datetime:
    """Return the time that is `times` intervals after `start`, in UTC. A day that a month lacks becomes its last."""
    number, unit = interval.removesuffix("s").split()
    start, count = start.astimezone(UTC), int(number) * times
    if unit in _SECONDS:
        return start + timedelta(seconds=count * _SECONDS[unit])
    year, months = divmod(start.year * 12 + start.month - 1 + count * _MONTHS[unit], 12)
    _, last_day = calendar.monthrange(year, months + 1)
    return start.replace(year=year, month=months + 1, day=min(start.day, last_day))
