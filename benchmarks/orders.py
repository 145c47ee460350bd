"""The same order, end to end, by each contender."""

from contextlib import AsyncExitStack
from dataclasses import dataclass
from functools import partial
from statistics import median

from benchmarks import chart
from benchmarks.arena import Arena, Contender
from benchmarks.timing import best_of, interleaved, ratios, spread, table

SECONDS = 8
ALONE = 15

# A contender, and whether its own process places the orders.
ENTRIES = {
    "Stepwell": ("stepwell", False),
    "usual Temporal": ("usual", False),
    "the floor": ("floor", False),
    "Stepwell, eager": ("stepwell", True),
    "usual Temporal, eager": ("usual", True),
    "the floor, eager": ("floor", True),
    "DBOS": ("dbos", True),
    "LangGraph": ("langgraph", True),
}
COMPARED = [
    ("Stepwell", "usual Temporal"),
    ("Stepwell", "the floor"),
    ("Stepwell, eager", "usual Temporal, eager"),
    ("Stepwell, eager", "the floor, eager"),
    ("Stepwell, eager", "DBOS"),
    ("Stepwell, eager", "LangGraph"),
]


@dataclass(frozen=True)
class Round:
    rate: float
    latency_ms: float
    cpu_ms: list[float]


@dataclass
class Entry:
    contender: Contender
    from_inside: bool
    at_once: int = 16
    last_rate: float = 10

    async def rate_at(self, at_once: int, seconds: float = SECONDS / 4) -> float:
        count = max(2 * at_once, round(self.last_rate * seconds))
        self.last_rate = count / await self.contender.place(count, at_once, from_inside=self.from_inside)
        return self.last_rate

    async def round(self) -> Round:
        contender = self.contender
        # It has been idle, and the servers are still clearing up after the contender before.
        await self.rate_at(self.at_once)
        placed, before = contender.placed, contender.cpu_seconds()
        rate = await self.rate_at(self.at_once, SECONDS)
        spent = zip(before, contender.cpu_seconds(), strict=True)
        cpu = [1000 * (after - earlier) / (contender.placed - placed) for earlier, after in spent]
        alone = [await contender.place(1, 1, from_inside=self.from_inside) for _ in range(ALONE)]
        contender.audit()
        return Round(rate, 1000 * median(alone), cpu)


async def run(arena: Arena) -> None:
    async with AsyncExitStack() as stack:
        names = dict.fromkeys(name for name, _ in ENTRIES.values())
        contenders = {name: await stack.enter_async_context(arena.contender(name)) for name in names}
        empty = {name: contender.bytes_stored() for name, contender in contenders.items()}
        entries = {label: Entry(contenders[name], inside) for label, (name, inside) in ENTRIES.items()}
        for entry in entries.values():
            levels = (8, 16, 32, 64) if entry.contender.is_on_temporal else (2, 4, 8, 16)
            entry.at_once = await best_of(levels, entry.rate_at)
        rounds = await interleaved({label: entry.round for label, entry in entries.items()})
        stored = [
            (name, *await one.history_size(), f"{(one.bytes_stored() - empty[name]) / one.placed:,.0f}")
            for name, one in contenders.items()
        ]

    rates = {label: [one.rate for one in found] for label, found in rounds.items()}
    latencies = {label: [one.latency_ms for one in found] for label, found in rounds.items()}
    rows = [
        (label, entries[label].at_once, spread(rates[label], 1), spread(latencies[label]), cpu_of(found))
        for label, found in rounds.items()
    ]
    print(table(("", "at once", "orders a second", "one alone, ms", "CPU ms: worker, Temporal, Postgres"), *rows))
    compare = partial(_compared, rates, latencies)
    print(table(("", "over", "orders a second", "latency"), *(compare(*pair) for pair in COMPARED)))
    print(table(("for each order", "history events", "history bytes", "bytes in Postgres"), *stored))
    chart.draw(rates)


def cpu_of(rounds: list[Round]) -> str:
    return ", ".join(f"{median(part):.0f}" for part in zip(*(one.cpu_ms for one in rounds), strict=True))


def _compared(rates: dict[str, list[float]], latencies: dict[str, list[float]], ours: str, theirs: str) -> list[str]:
    return [ours, theirs, *(spread(ratios(figures[ours], figures[theirs]), 2) for figures in (rates, latencies))]
