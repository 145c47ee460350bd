"""A step, a state or a resource is not mistaken for another with the same name."""

from typing import Annotated

import pytest
from pydantic import BaseModel
from sqlalchemy import table
from temporalio import workflow

from stepwell import (
    Saga,
    SetupError,
    Transaction,
    step,
)
from stepwell.definitions.registry import Registry
from tests.apps.ledger import Tally, add, lines
from tests.apps.wiring import harness_with, with_app
from tests.conftest import failure_of
from tests.definitions.test_functions import write
from tests.faults.temporal import has_event


def adding(sign):
    sign = table(sign)

    async def add(tx: Transaction, name: str) -> None:
        await write(tx, sign.name + name)

    return step(add)


class Other:
    class Tally(BaseModel):
        pass


@workflow.defn(sandboxed=False)
class Namesakes:
    @workflow.run
    async def run(self, which: str) -> None:
        async with Saga(state=Other.Tally if which == "state" else None) as saga:
            steps = {"module": add, "factory": adding("-"), "undo": adding("+"), "same": adding("+")}
            steps["undo"].undo(write)
            await saga.run(steps[which], "a")


@pytest.mark.parametrize("which", ["module", "factory", "undo", "state"])
async def test_an_unregistered_definition_is_never_replaced_by_one_with_the_same_name(empty_stage, which):
    harness = await harness_with(empty_stage, workflows=[Namesakes], steps=[adding("+")], states=[Tally])
    async with harness.worker():
        [failed, *_] = await has_event(await harness.start("Namesakes", which), "WORKFLOW_TASK_FAILED")
        await harness.run("Namesakes", "same", id="same")

    assert "but only" in failed.workflow_task_failed_event_attributes.failure.message
    assert lines(harness.database) == ["+a"]


@workflow.defn(sandboxed=False)
class AnotherApps(Namesakes):
    @workflow.run
    async def run(self, which: str) -> None:
        await super().run(which)


@pytest.mark.slow
async def test_a_finished_workflow_id_does_not_give_its_result_to_another_workflow_type(empty_stage):
    harness = await harness_with(empty_stage, workflows=[Namesakes, AnotherApps], steps=[adding("+")])
    async with harness.worker():
        await harness.run("Namesakes", "same")
        assert "as a workflow of the type Namesakes" in (await failure_of(harness.run("AnotherApps", "same"))).message


def test_states_from_one_factory_are_told_apart_by_their_reducers():
    def scored_by(reducer):
        class Score(BaseModel):
            points: Annotated[int, reducer] = 0

        return Score

    registry = Registry([], [scored_by(min)], [])
    assert registry.require_state(scored_by(min)) == "Score"
    with pytest.raises(SetupError, match="does not know the state"):
        registry.require_state(scored_by(max))


async def test_a_resource_of_the_exact_type_is_preferred_to_a_subtype(database):
    class Client: ...

    class Replica(Client): ...

    @step
    async def which(tx: Transaction) -> str:
        return type(tx.resource(Client)).__name__

    assert await with_app(database, resources=[Replica(), Client()]).run(which) == "Client"
    with pytest.raises(SetupError, match="2 resources of the type Client"):
        await with_app(database, resources=[Client(), Client()]).run(which, saga_id="two")
