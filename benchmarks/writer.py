"""Checkpoints a second through the bridge's writer, against LangGraph's `AsyncPostgresSaver`. No Temporal."""

import itertools
import time
from collections.abc import Awaitable, Callable
from functools import partial
from statistics import quantiles
from unittest.mock import patch

from langgraph.checkpoint.postgres.aio import AsyncPostgresSaver

from benchmarks.arena import Arena
from benchmarks.business import STAGES
from benchmarks.contenders.stepwell import app
from benchmarks.contenders.usual import save, saver_pool
from benchmarks.timing import best_of, interleaved, ratios, seconds_for, spread, table
from stepwell.execution.activities import write_mirror
from stepwell.execution.mirror_writer import MirrorWriter
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.messages import MirrorCall
from stepwell.telemetry import meters

THREADS = 600
SHARED, UNSHARED = "one saver", "a saver for each write"
STATUSES = [stage.status for stage in STAGES.values()]
_WHOLE_THREADS = """
    SELECT count(*) FROM (
        SELECT FROM checkpoints GROUP BY thread_id
        HAVING array_agg(checkpoint->'channel_values'->>'status' ORDER BY checkpoint_id) = %s
    ) AS whole
"""


async def run(arena: Arena) -> None:
    with arena.database() as theirs, arena.database() as ours:
        runtime, pool = app.plugin(ours.url).runtime, saver_pool(theirs.url)
        mirrors = MirrorWriter(runtime)
        numbers = {database.url: itertools.count() for database in (theirs, ours)}
        lateness: list[float] = []

        async def with_saver(number: int, shared: AsyncPostgresSaver | None = None) -> None:
            parent = None
            for place, status in enumerate(STATUSES):
                parent = await save(
                    shared or AsyncPostgresSaver(pool), f"order-{number}", place, {"status": status}, parent
                )

        async def with_bridge(number: int, *, buffered: bool) -> None:
            caller = CallingWorkflow(runtime, f"order-{number}", "order", "run")
            for place, status in enumerate(STATUSES, 1):
                call = MirrorCall({"status": status}, key=f"mirror#{place}", buffered=buffered, position=[1, place])
                await write_mirror(mirrors, caller, call)

        async def rate(url: str, write: Callable[[int], Awaitable[None]], at_once: int) -> float:
            began = time.perf_counter()
            await seconds_for(write, itertools.islice(numbers[url], THREADS), at_once)
            await mirrors.flush(None, 60)
            return THREADS * len(STATUSES) / (time.perf_counter() - began)

        writers = {
            SHARED: partial(rate, theirs.url, partial(with_saver, shared=AsyncPostgresSaver(pool))),
            UNSHARED: partial(rate, theirs.url, with_saver),
            "the bridge": partial(rate, ours.url, partial(with_bridge, buffered=False)),
            "the bridge, buffered": partial(rate, ours.url, partial(with_bridge, buffered=True)),
        }
        with patch.object(meters.drain_latency, "record", lateness.append):
            async with pool:
                best = {name: await best_of((4, 16, 64, 256), write) for name, write in writers.items()}
                lateness.clear()
                rates = await interleaved({name: partial(write, best[name]) for name, write in writers.items()})
        await runtime.database.close()
        for database in (theirs, ours):
            assert database.value(_WHOLE_THREADS, STATUSES) == next(numbers[database.url]), "checkpoints are missing"

    peers = (SHARED, UNSHARED)
    rows = [
        (name, best[name], spread(found), *(spread(ratios(found, rates[peer]), 1) for peer in peers))
        for name, found in rates.items()
    ]
    print(table(("", "at once", "checkpoints a second", *(f"over {peer}" for peer in peers)), *rows))
    cuts = [1000 * cut for cut in quantiles(lateness, n=100)]
    print(
        f"Buffered ones were late by: median {cuts[49]:.0f} ms, p99 {cuts[98]:.0f}, most {1000 * max(lateness):.0f}\n"
    )
