"""An awkward value is stored faithfully, or refused at once, before the commit, with the cause."""

import math
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import pytest
from langgraph.checkpoint.postgres import PostgresSaver
from pydantic import BaseModel, SecretStr
from sqlalchemy import text
from temporalio import workflow

from stepwell import App, Saga, StepwellError, Transaction, step
from tests.apps.ledger import Written, lines, write
from tests.conftest import failure_of


class Bag(BaseModel):
    text: str = ""
    number: float | None = None
    count: int = 0
    money: Decimal = Decimal(0)
    when: datetime | None = None
    names: set[str] = set()
    anything: Any = None


def nested(depth):
    return [nested(depth - 1)] if depth else 0


FAITHFUL = {
    "NUL": Bag(text="a\0b", anything={"k\0": ["\0"]}),
    "huge integer": Bag(count=10**200),
    "Decimal": Bag(money=Decimal("12345678901234567890.123456789012345678900")),
    "floats": Bag(number=1e300, anything=[0.1, 1.0, 5e-324]),
    "other text": Bag(
        text="'; %s %(x)s :name \\u0000 😀" * 20, when=datetime(2026, 1, 1, tzinfo=UTC), names={"b", "a"}
    ),
}
REFUSED = {
    "lone surrogate": (Bag.model_construct(text="\ud800"), "surrogate|unicode"),
    "NaN": (Bag(number=math.nan), "holds nan"),
    "infinity": (Bag(anything={"deep": [math.inf]}), "holds inf"),
    "vast integer": (Bag(count=10**5000), "more than 1,000 digits"),
    "untyped secret": (Bag(anything=SecretStr("hunter2")), "read back as something else"),
    "deep": (Bag(anything=nested(100)), "nested more than 64 deep"),
    "large": (Bag(text="x" * 2_500_000), "the limit is 1,048,576"),
    "not data": (Bag(anything=object()), "Unable to serialize"),
}


def bag_for(case):
    return FAITHFUL[case] if case in FAITHFUL else REFUSED[case][0]


@step
async def returns(tx: Transaction, case: str) -> Bag:
    await write_line(tx)
    return bag_for(case)


@returns.undo
async def check_returned(tx: Transaction, case: str, bag: Bag) -> None:
    if repr(bag.money) != repr(FAITHFUL[case].money) or bag != FAITHFUL[case]:
        raise StepwellError("the undo was given something else")


@step
async def remembers(tx: Transaction, case: str) -> None:
    await write_line(tx)
    tx.update(**dict(bag_for(case)))


@step
async def takes(tx: Transaction, bag: Bag) -> Bag:
    return bag


async def write_line(tx):
    await tx.execute(text("INSERT INTO ledger (line) VALUES ('+')"))


@workflow.defn(sandboxed=False)
class RoundTrip:
    @workflow.run
    async def run(self, case: str) -> bool:
        async with Saga(case) as saga:
            return await saga.run(takes, bag_for(case)) == await saga.run(returns, case) == bag_for(case)


@step
async def repeats(tx: Transaction, value: Any) -> Any:
    return value


@workflow.defn(sandboxed=False)
class Repeat:
    @workflow.run
    async def run(self, values: list) -> list:
        async with Saga(values) as saga:
            return [await saga.run(repeats, value) for value in values]


@pytest.fixture
def stepwell_app():
    steps = [returns, remembers, takes, repeats]
    return App(task_queue="values", workflows=[RoundTrip, Repeat], steps=steps, states=[Bag])


async def test_results_that_look_like_nothing_stay_what_they_are(stage):
    values = [False, None, 0, 0.0, "", [], {}]

    assert repr(await stage.run(Repeat.run, values)) == repr(values)


async def test_awkward_values_come_back_as_they_went_in(stage):
    database = stage.database
    for case, bag in FAITHFUL.items():
        assert await stage.run(RoundTrip.run, case, id=f"through Temporal: {case}")

        await database.run(returns, case, saga_id=case, state=Bag)
        await database.run(remembers, case, saga_id=case, state=Bag)
        await database.undo(case, state=Bag)
        with PostgresSaver.from_conn_string(database.url) as saver:
            channels = saver.get({"configurable": {"thread_id": case}})["channel_values"]
        assert (Bag(**channels), channels["money"]) == (bag, str(bag.money))
        assert type(channels["number"]) is type(bag.number)


@pytest.mark.parametrize("holder", [returns, remembers], ids=["result", "state"])
async def test_what_cannot_come_back_is_refused_before_the_commit(database, holder):
    for case, (_, words) in REFUSED.items():
        with pytest.raises(StepwellError, match=f"Step {holder.name} failed: .*({words})"):
            await database.run(holder, case, saga_id=case, state=Bag)
    assert lines(database) == []


async def test_an_argument_that_cannot_be_sent_fails_the_workflow_with_the_cause(stage):
    for case in ("NaN", "large", "lone surrogate"):
        failure = await failure_of(stage.run(RoundTrip.run, case, id=case))
        assert failure.message.startswith("An argument of step takes cannot be stored")


async def test_what_the_outbox_or_langgraph_cannot_hold_is_refused(database):
    @step
    async def emits_nul(tx: Transaction) -> None:
        tx.emit(Written(line="a\0"))

    @step
    async def nests_a_huge_integer(tx: Transaction) -> None:
        tx.update(numbers=[2**70])

    @step
    async def writes_nul(tx: Transaction) -> None:
        await write(tx, "a\0")

    for failing, words in ((emits_nul, "holds NUL"), (nests_a_huge_integer, "channel numbers"), (writes_nul, "NUL")):
        with pytest.raises(StepwellError, match=words):
            await database.run(failing)


async def test_an_argument_that_would_arrive_changed_is_refused(database):
    @step
    async def logs_in(tx: Transaction, password: SecretStr) -> None: ...

    with pytest.raises(StepwellError, match="read back as something else"):
        await database.run(logs_in, SecretStr("hunter2"))
