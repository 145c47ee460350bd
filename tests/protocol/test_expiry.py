"""What was valid when it was recorded stays readable, and a default factory has one value for a saga."""

import itertools
from typing import Annotated

import pytest
from pydantic import AfterValidator, BaseModel, Field
from temporalio import workflow
from temporalio.worker import Replayer

from stepwell import Saga, StepwellError, Transaction, step
from tests.apps.ledger import lines, write
from tests.apps.wiring import harness_with, with_app
from tests.conftest import failure_of

EXPIRED = set()


def unexpired(code):
    if code in EXPIRED:
        raise ValueError("has expired")
    return code


Code = Annotated[str, AfterValidator(unexpired)]


class Offer(BaseModel):
    code: Code


class Deal(BaseModel):
    offer: Offer | None = None
    stage: str = "new"


@step
async def accept(tx: Transaction, offer: Offer, code: Code) -> Offer:
    tx.update(offer=offer)
    return offer


@accept.undo
async def withdraw(tx: Transaction, offer: Offer, code: Code, accepted: Offer) -> None:
    tx.update(stage="withdrawn")
    await write_line(tx, f"{offer.code} {code} {accepted.code} {tx.state(Deal).offer.code}")


async def write_line(tx, line):
    connection = await tx.connection()
    await connection.exec_driver_sql("INSERT INTO ledger (line) VALUES (%s)", (line,))


@workflow.defn(sandboxed=False)
class Reserve:
    @workflow.run
    async def run(self, offer: Offer) -> None:
        async with Saga(offer, state=Deal) as saga:
            await saga.run(accept, offer, offer.code)
            await saga.approval("accept")


@pytest.fixture
async def harness(empty_stage):
    EXPIRED.clear()
    return await harness_with(empty_stage, workflows=[Reserve], steps=[accept], states=[Deal])


async def test_input_arguments_results_and_state_outlive_their_validators(harness):
    async with harness.worker(max_cached_workflows=0):
        handle = await harness.start("Reserve", {"code": "a"})
        await harness.waiting()
        EXPIRED.add("a")
        await handle.signal("reject")
        assert (await failure_of(handle)).type == "Refused"

    assert (lines(harness.database), harness.database.status("test")) == (["a a a a"], "undone")


async def test_input_that_has_expired_before_the_start_fails_and_so_does_its_replay(harness):
    EXPIRED.add("a")
    async with harness.worker():
        handle = await harness.start("Reserve", {"code": "a"})
        assert "code: has expired" in (await failure_of(handle)).message

    replayer = Replayer(workflows=[Reserve], plugins=[harness.app.plugin(harness.database.url)])
    await replayer.replay_workflow(await handle.fetch_history())


async def test_a_new_value_for_a_channel_is_still_validated(harness):
    @step
    async def again(tx: Transaction) -> None:
        tx.update(offer={"code": "a"})

    await harness.database.run(accept, Offer(code="a"), "a", state=Deal)
    EXPIRED.add("a")
    with pytest.raises(StepwellError, match="has expired"):
        await harness.database.run(again, state=Deal)


async def test_an_undo_gets_what_its_step_ran_with_though_a_validator_would_now_change_it(database):
    cap, seen = [1000], []

    @step
    async def lend(tx: Transaction, amount: Annotated[int, AfterValidator(lambda amount: min(amount, *cap))]) -> None:
        cap.append(500)

    lend.undo(lambda tx, amount, result: seen.append(amount))
    harness = with_app(database, steps=[lend])
    await harness.run(lend, 800)
    await harness.undo()
    assert seen == [800]


NUMBERS = itertools.count(1)


class Booking(BaseModel):
    reference: int = Field(default_factory=lambda: next(NUMBERS))
    last: str = ""
    lines: int = 0


@step
async def look(tx: Transaction) -> list[int]:
    first = tx.state(Booking).reference
    await write(tx, "+")
    await tx.rollback()
    return [first, tx.state(Booking).reference]


@workflow.defn(sandboxed=False)
class Book:
    @workflow.run
    async def run(self, first: str, has_model: bool) -> list[int]:
        async with Saga(state=Booking if has_model else None) as saga:
            seen = [(await saga.state(Booking)).reference] if first == "workflow" else []
            seen += [*await saga.run(look), *await saga.run(look)]
            return [*seen, (await saga.state(Booking)).reference]


@pytest.mark.parametrize(("first", "has_model"), [("step", True), ("workflow", True), ("step", False)])
async def test_a_default_factory_is_called_once_for_a_saga(empty_stage, first, has_model):
    before = next(NUMBERS)
    harness = await harness_with(empty_stage, workflows=[Book], steps=[look], states=[Booking])
    async with harness.worker():
        assert set(await harness.run("Book", first, has_model)) == {before + 1}
    assert next(NUMBERS) == before + 2
