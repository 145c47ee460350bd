"""The orders of this checkout beside those of another, such as a release's, which `BENCH_AGAINST` names."""

import os
import sys
from pathlib import Path

from benchmarks.arena import Arena
from benchmarks.orders import Entry, cpu_of
from benchmarks.timing import interleaved, ratios, spread, table

ROUNDS = 10


async def run(arena: Arena) -> None:
    other = Path(os.environ.get("BENCH_AGAINST", "")).expanduser().resolve()
    if other == Path.cwd() or not (other / "benchmarks").is_dir():
        sys.exit("Set BENCH_AGAINST to the folder of another checkout.")
    async with arena.contender("stepwell") as ours, arena.contender("stepwell", checkout=other) as theirs:
        entries = {"this checkout": Entry(ours, from_inside=False), "the other": Entry(theirs, from_inside=False)}
        rounds = await interleaved({label: entry.round for label, entry in entries.items()}, ROUNDS)

    rates = {label: [one.rate for one in found] for label, found in rounds.items()}
    rows = [(label, spread(rates[label], 1), cpu_of(found)) for label, found in rounds.items()]
    ratio = ("ratio", spread(ratios(*rates.values()), 2), "")
    print(table(("", "orders a second", "CPU ms: worker, Temporal, Postgres"), *rows, ratio))
