"""The orders of this checkout beside those of another, such as a release's, which `BENCH_AGAINST` names."""

import os
import sys
from functools import partial
from pathlib import Path

from benchmarks.arena import Arena, Contender
from benchmarks.orders import Round, cpu_of
from benchmarks.timing import interleaved, ratios, spread, table

# Many short rounds, since the difference is small and the machine's speed drifts.
ROUNDS = 40
ORDERS = 48


async def run(arena: Arena) -> None:
    other = Path(os.environ.get("BENCH_AGAINST", "")).expanduser().resolve()
    if other == Path.cwd() or not (other / "benchmarks").is_dir():
        sys.exit("Set BENCH_AGAINST to the folder of another checkout.")
    async with arena.contender("stepwell") as ours, arena.contender("stepwell", checkout=other) as theirs:
        contenders = {"this checkout": ours, "the other": theirs}
        await interleaved({label: partial(_round, one) for label, one in contenders.items()}, 2)  # to warm up
        rounds = await interleaved({label: partial(_round, one) for label, one in contenders.items()}, ROUNDS)
        for contender in contenders.values():
            contender.audit()

    rates = {label: [one.rate for one in found] for label, found in rounds.items()}
    rows = [(label, spread(rates[label], 1), cpu_of(found)) for label, found in rounds.items()]
    ratio = ("ratio", spread(ratios(*rates.values()), 2), "")
    print(table(("", "orders a second", "CPU ms: worker, Temporal, Postgres"), *rows, ratio))


async def _round(contender: Contender) -> Round:
    before = contender.cpu_seconds()
    seconds = await contender.place(ORDERS, 16)
    cpu = [1000 * (after - earlier) / ORDERS for earlier, after in zip(before, contender.cpu_seconds(), strict=True)]
    return Round(ORDERS / seconds, 0, cpu)
