"""State channels, and checkpoints from a workflow that has no saga."""

import operator
from datetime import timedelta
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import BaseModel, Field
from sqlalchemy import text
from temporalio import workflow

from stepwell import App, StepwellError, Transaction, mirror_checkpoint, step
from tests.apps.ledger import lines
from tests.conftest import failure_of
from tests.faults.temporal import reset, reset_points
from tests.guarantees.chain import whole_chain


class Trip(BaseModel):
    stage: str = "new"
    stops: Annotated[list[str], operator.add] = []
    spent: Annotated[Decimal, Field(le=100), operator.add] = Decimal(0)


@step
async def travel(tx: Transaction, updates: list[dict]) -> None:
    await tx.execute(text("INSERT INTO ledger (line) VALUES ('+')"))
    for update in updates:
        tx.update(**update)


@workflow.defn(sandboxed=False)
class NoSaga:
    @workflow.run
    async def run(self, updates: list[dict]) -> None:
        for update in updates[:2]:
            await mirror_checkpoint(Trip, **update)
        if updates[2:]:
            workflow.continue_as_new(updates[2:])


@workflow.defn(sandboxed=False)
class ByName:
    @workflow.run
    async def run(self) -> None:
        for stage in ("one", "two"):
            call = {"update": {"stage": stage}}
            await workflow.execute_activity("mirror_checkpoint", call, start_to_close_timeout=timedelta(seconds=10))


@pytest.fixture
def stepwell_app():
    return App(task_queue="trips", workflows=[NoSaga, ByName], steps=[travel], states=[Trip])


def states(database):
    return [link.checkpoint["channel_values"] for link in whole_chain(database)]


async def test_a_reducer_merges_and_any_other_channel_is_overwritten(database):
    await database.run(travel, [{"stage": "out", "stops": ["a"], "spent": "1.10"}, {"stops": ["b"]}], state=Trip)
    await database.run(travel, [{"stage": "back", "spent": "2.20"}], state=Trip)

    assert states(database) == [
        {"stage": "out", "stops": ["a", "b"], "spent": "1.10"},
        {"stage": "back", "stops": ["a", "b"], "spent": "3.30"},
    ]
    assert database.value("SELECT count(*) FROM checkpoint_blobs") == 1


@pytest.mark.parametrize(
    ("update", "words"),
    [({"spent": "101"}, "spent: Input should be less than or equal to 100"), ({"stag": "x"}, "no channel 'stag'")],
)
async def test_an_invalid_state_fails_the_step_before_the_commit(database, update, words):
    with pytest.raises(StepwellError, match=words):
        await database.run(travel, [update], state=Trip)

    assert (lines(database), states(database)) == ([], [{"stage": "new", "stops": [], "spent": "0"}])


async def test_a_workflow_with_no_saga_mirrors_each_checkpoint_once(stage):
    updates = [{"stops": ["a"]}, {"stops": ["b"], "spent": Decimal("1.5")}]
    handle = await stage.start("NoSaga", updates)
    await handle.result()
    await (await reset(stage, "test", (await reset_points(handle))[0])).result()
    assert [state["stops"] for state in states(stage.database)] == [["a"], ["a", "b"]]

    await stage.run("NoSaga", [{"stops": ["c"]}, {"stage": "x"}, {"stops": ["d"], "spent": "2"}])

    assert states(stage.database)[-1] == {"stage": "x", "stops": ["a", "b", "c", "d"], "spent": "3.5"}
    assert stage.database.status("test") == "mirrored"


async def test_an_invalid_mirrored_state_fails_at_once(stage):
    assert "spent: Input should be less" in (await failure_of(stage.run("NoSaga", [{"spent": 500}]))).message


async def test_the_activity_can_be_called_by_its_name_alone(stage):
    await stage.run("ByName")

    assert states(stage.database) == [{"stage": "one"}, {"stage": "two"}]
