"""No connection, lock or worker slot is kept across an approval."""

import asyncio

from sqlalchemy.ext.asyncio import create_async_engine

from stepwell.testing import eventually
from tests.faults.temporal import worker_of


async def test_many_sagas_wait_on_one_connection_and_two_slots_while_others_run(empty_stage):
    database = empty_stage.database
    engine = create_async_engine(database.url.replace("postgresql", "postgresql+psycopg"), pool_size=1, max_overflow=0)
    slots = {"max_concurrent_workflow_tasks": 2, "max_concurrent_activities": 1, "max_concurrent_local_activities": 1}
    async with worker_of(empty_stage, database=engine, **slots):
        waiting = [await empty_stage.start("Play", ["add a", "ask x 600"], id=f"w{n}") for n in range(12)]
        await eventually(lambda: database.value("SELECT count(*) FROM stepwell.approvals") == 12)

        assert await empty_stage.run("Play", ["add b", "slow c"]) == ["B", "C"]
        assert engine.pool.checkedout() == 0
        assert len(database.sql("SELECT id FROM stepwell.sagas FOR UPDATE NOWAIT")) == 13

        await asyncio.gather(*(handle.signal("approve") for handle in waiting))
        assert await asyncio.gather(*(handle.result() for handle in waiting)) == [["A", None]] * 12
    await engine.dispose()
