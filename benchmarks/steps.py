"""One step's transaction, against the bare business transaction with its event. No Temporal, and one at a time."""

import itertools
import subprocess
import sys
import time
from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from pathlib import Path

from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine

from benchmarks import business
from benchmarks.arena import Arena
from benchmarks.business import EMIT, STAGES, order_number
from benchmarks.contenders.placing import for_sqlalchemy
from benchmarks.contenders.stepwell import app
from benchmarks.timing import interleaved, ratios, seconds_for, spread, table
from stepwell.execution.activities import handler_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.messages import SagaRef, Start, StepCall

Work = Callable[[int], Awaitable[None]]

ORDERS = 100
ROUNDS = 11


async def run(arena: Arena) -> None:
    with arena.database() as theirs, arena.database() as ours:
        engine, runtime = create_async_engine(for_sqlalchemy(theirs.url)), app.plugin(ours.url).runtime
        sessions, steps = async_sessionmaker(engine), runtime.registry.steps

        async def bare(number: int) -> None:
            order = order_number(number)
            for stage in STAGES.values():
                async with sessions.begin() as session:
                    await session.execute(stage.write, vars(order))
                    await session.execute(EMIT, stage.event(order))

        async def in_steps(number: int) -> None:
            order = order_number(number)
            caller, arguments = (
                CallingWorkflow(runtime, order.order_id, "order", "run"),
                [order.model_dump(mode="json")],
            )
            for place, name in enumerate(STAGES):
                opening, start = (None, None) if place else ("digest", Start("orders", order.model_dump_json()))
                saga = SagaRef(opening, "OrderState", "1", start=start, position=[1, place])
                await handler_for(steps[name])(caller, StepCall(saga, f"{name}#1", arguments))

        numbers: dict[Work, Iterator[int]] = {work: itertools.count() for work in (bare, in_steps)}

        async def milliseconds(work: Work) -> float:
            return 1000 * await seconds_for(work, itertools.islice(numbers[work], ORDERS), 1) / ORDERS / len(STAGES)

        times = await interleaved({work: partial(milliseconds, work) for work in numbers}, ROUNDS)
        business.audit(theirs, ORDERS * ROUNDS, checkpoints=False)
        business.audit(ours, ORDERS * ROUNDS, checkpoints=True)
        await engine.dispose()
        await runtime.database.close()

    rows = [("the bare transaction", spread(times[bare], 2)), ("a step", spread(times[in_steps], 2))]
    print(table(("", "ms"), *rows, ("ratio", spread(ratios(times[in_steps], times[bare]), 2))))
    print(f"`stepwell --help`: {spread([_seconds_for_help() for _ in range(ROUNDS)], 2)} s\n")


def _seconds_for_help() -> float:
    began = time.perf_counter()
    subprocess.run([Path(sys.executable).with_name("stepwell"), "--help"], check=True, capture_output=True)
    return time.perf_counter() - began
