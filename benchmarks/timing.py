"""Taking times, and summing them up."""

import asyncio
import statistics
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence


async def seconds_for(work: Callable[[int], Awaitable[object]], numbers: Iterable[int], at_once: int) -> float:
    waiting = iter(numbers)

    async def take_turns() -> None:
        for number in waiting:
            await work(number)

    began = time.perf_counter()
    await asyncio.gather(*(take_turns() for _ in range(at_once)))
    return time.perf_counter() - began


def spread(values: Sequence[float], digits: int = 0) -> str:
    """The median, and then the least and the most."""
    return f"{statistics.median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def ratios(ours: Sequence[float], theirs: Sequence[float]) -> list[float]:
    """Round by round, so that a slow spell of the machine falls on both."""
    return [one / other for one, other in zip(ours, theirs, strict=True)]


def table(*rows: Sequence[object]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:], ""])
