"""Whether Stepwell stays as fast with large tables, over a long run, and beside many orders that wait."""

import asyncio

import psutil

from benchmarks import business
from benchmarks.arena import Arena, Contender
from benchmarks.timing import interleaved, ratios, seconds_for, spread, table

AT_ONCE = 32
SMALL, LONG_RUN, WAITING = 10_000, 20_000, 10_000

# Each table, and its column that names the order.
_GROWING = {
    "stepwell.sagas": "id",
    "stepwell.journal": "saga_id",
    "stepwell.starts": "saga_id",
    "checkpoints": "thread_id",
    "orders": "id",
    "stepwell.outbox": "aggregateid",
}
_IN_USE = "SELECT count(*) FILTER (WHERE state <> 'idle'), count(*) FROM pg_stat_activity WHERE datname = %s"


async def run(arena: Arena) -> None:
    async with arena.contender("stepwell") as control, arena.contender("stepwell") as large:
        for contender, count in ((control, SMALL), (large, 10 * SMALL)):
            await contender.place(100, AT_ONCE)
            _fill(contender, count)
        print(f"With {10 * SMALL:,} orders in the tables, over {SMALL:,}: {await _side_by_side(large, control)}\n")

    async with arena.contender("stepwell") as control, arena.contender("stepwell") as busy:
        await _leave_waiting(busy)
        name = busy.database.url.rpartition("/")[2]
        [(in_use, opened)] = control.database.sql(_IN_USE, name)
        print(f"With {WAITING:,} orders waiting, {in_use} of {opened} connections are in use.")
        print(f"Beside them, over a worker with none: {await _side_by_side(busy, control)}\n", flush=True)

    async with arena.contender("stepwell") as contender:
        rows = []
        for _ in range(10):
            seconds = await contender.place(LONG_RUN // 10, AT_ONCE, from_inside=True)
            megabytes = psutil.Process(contender.process.pid).memory_info().rss / 1e6
            rows.append((f"{contender.placed:,}", f"{megabytes:.0f}", f"{LONG_RUN / 10 / seconds:.0f}"))
        contender.audit()
        print(table(("orders", "the worker's MB", "orders a second"), *rows))


async def _side_by_side(ours: Contender, control: Contender) -> str:
    async def rate(contender: Contender) -> float:
        return 120 / await contender.place(120, AT_ONCE)

    await asyncio.gather(rate(ours), rate(control))  # to warm up
    rates = await interleaved({"ours": lambda: rate(ours), "control": lambda: rate(control)}, rounds=9)
    for contender in (ours, control):
        contender.audit()
    return spread(ratios(rates["ours"], rates["control"]), 2)


def _fill(contender: Contender, count: int) -> None:
    """With copies of the first order's rows, under ids that sort among the real ones. The audit passes over them."""
    database = contender.database
    copy = f"""
        INSERT INTO {{table}} ({{key}}, {{others}})
        SELECT 'order-' || n || '{business.COPY}', {{others}} FROM {{table}}, generate_series(1, {count}) AS n
        WHERE {{key}} = 'order-0'
    """
    columns = """
        SELECT string_agg(attname, ', ') FROM pg_attribute
        WHERE attrelid = %s::regclass AND attnum > 0 AND attname <> %s AND attidentity = ''
    """
    for name, key in _GROWING.items():
        database.sql(copy.format(table=name, key=key, others=database.value(columns, name, key)))
    database.sql("VACUUM ANALYZE")
    database.sql("CHECKPOINT")


async def _leave_waiting(contender: Contender) -> None:
    async def start(number: int) -> None:
        order = business.order_number(number).model_copy(update={"needs_approval": True})
        await contender.client.start_workflow("stepwell", order, id=f"waiting-{number}", task_queue="stepwell")

    for first in range(0, WAITING, 200):
        await seconds_for(start, range(first, first + 200), AT_ONCE)
        while contender.database.value("SELECT count(*) FROM stepwell.approvals") < first + 200:
            await asyncio.sleep(0.2)
    await asyncio.sleep(10)  # for the last workflow tasks
