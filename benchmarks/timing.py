"""Taking times, and summing them up."""

import asyncio
import statistics
import time
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeVar

Name = TypeVar("Name")
Figure = TypeVar("Figure")

ROUNDS = 5


async def seconds_for(work: Callable[[int], Awaitable[object]], numbers: Iterable[int], at_once: int) -> float:
    waiting = iter(numbers)

    async def take_turns() -> None:
        for number in waiting:
            await work(number)

    began = time.perf_counter()
    await asyncio.gather(*(take_turns() for _ in range(at_once)))
    return time.perf_counter() - began


async def interleaved(
    trials: Mapping[Name, Callable[[], Awaitable[Figure]]], rounds: int = ROUNDS
) -> dict[Name, list[Figure]]:
    """Each round runs every trial once, and in the other direction than the round before."""
    figures: dict[Name, list[Figure]] = {name: [] for name in trials}
    for number in range(rounds):
        for name in list(trials)[:: -1 if number % 2 else 1]:
            figures[name].append(await trials[name]())
    return figures


async def best_of(levels: Sequence[int], rate_at: Callable[[int], Awaitable[float]]) -> int:
    """The concurrency that is fastest."""
    await rate_at(levels[0])  # to warm up
    rates = await interleaved({level: partial(rate_at, level) for level in levels}, rounds=2)
    return max(levels, key=lambda level: sum(rates[level]))


def spread(values: Sequence[float], digits: int = 0) -> str:
    """The median, and then the least and the most."""
    return f"{statistics.median(values):,.{digits}f} ({min(values):,.{digits}f} to {max(values):,.{digits}f})"


def ratios(ours: Sequence[float], theirs: Sequence[float]) -> list[float]:
    """Round by round, so that a slow spell of the machine falls on both."""
    return [one / other for one, other in zip(ours, theirs, strict=True)]


def table(*rows: Sequence[object]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in rows]
    return "\n".join([lines[0], "|---" * len(rows[0]) + "|", *lines[1:], ""])
