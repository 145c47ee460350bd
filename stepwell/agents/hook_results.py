"""Record what an agent's hooks have come to, since the run's own calls may change what they read.

The results cost no commit of their own. They go in the notes of the run's next call.
"""

import asyncio
from collections import Counter
from collections.abc import Iterable

from stepwell.protocol.values import Json
from stepwell.store.journal import Entry

NOTE = "hooks"


class HookResults:
    """The results that earlier attempts have recorded, and those of this attempt that wait for a call."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        self._recorded = {key: one for entry in entries for key, one in (entry.notes or {}).get(NOTE, {}).items()}
        self._unsaved: dict[str, Json] = {}
        self._held: dict[str, Json] = {}
        self._run_step = 0
        self._counts: Counter[str] = Counter()
        self._latest: dict[str, tuple[str, Json]] = {}
        self._saved = asyncio.Event()
        self._saved.set()

    def next_key(self, name: str) -> str:
        """Return the key for the next result of this name."""
        self._counts[name] += 1
        return name if self._counts[name] == 1 else f"{name}-{self._counts[name]}"

    def recorded(self, key: str) -> Json:
        """Return an earlier attempt's result, or `None`."""
        return self._recorded.get(key)

    def add(self, key: str, result: Json) -> None:
        """Have the next call record a result."""
        self._unsaved[key] = result

    def as_first_prepared(self, name: str, run_step: int, value: dict[str, Json]) -> dict[str, Json]:
        """Return a part of a request as it was when the model answered it. If the model has not, that is `value`."""
        if run_step != self._run_step:
            self._run_step = run_step
            self.confirm_prepared()
        key = self.next_key(f"{name}.{run_step}")
        latest_key, latest = self._latest.get(name, (None, None))
        recorded = self._recorded.get(key)
        if recorded is None:
            # One that has not changed is stored as the key of the one before.
            self._held[key] = latest_key if value == latest else value
        else:
            value = self._recorded[recorded] if isinstance(recorded, str) else recorded
        if value != latest:
            self._latest[name] = key, value
        return value

    def confirm_prepared(self) -> None:
        """Note that the model has answered. Until then a request may be sent again, and is then prepared anew."""
        self._unsaved |= self._held
        self._held = {}

    async def take(self) -> tuple[dict[str, Json], asyncio.Event]:
        """Return the notes for a new call, and an event to set once it is recorded. No later call may overtake it."""
        while not self._saved.is_set():
            await self._saved.wait()
        if not self._unsaved:
            return {}, asyncio.Event()
        notes, self._unsaved, self._saved = {NOTE: self._unsaved}, {}, asyncio.Event()
        return notes, self._saved
