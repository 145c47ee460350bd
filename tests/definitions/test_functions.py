"""Any callable can be a step, an undo, an effect, a hook or a reducer."""

import asyncio
import concurrent.futures
import functools
import itertools
import operator
from datetime import timedelta
from typing import Annotated

import pytest
from pydantic import BaseModel, Field, validate_call
from sqlalchemy import text
from temporalio import activity, workflow
from temporalio.exceptions import ApplicationError

from stepwell import (
    Attempt,
    NotDone,
    Refused,
    Saga,
    StepwellError,
    SyncTransaction,
    Transaction,
    effect,
    step,
)
from tests.apps.ledger import add, lines
from tests.apps.wiring import harness_with, with_app

INSERT = text("INSERT INTO ledger (line) VALUES (:line)")


async def write(tx: Transaction, line: str, *_result) -> None:
    await tx.execute(INSERT, {"line": line})


def write_plainly(tx: SyncTransaction, line: str, *_result) -> None:
    tx.execute(INSERT, {"line": line})


def under_def(function):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args, **kwargs)

    return wrapper


def under_anonymous_def(function):
    return lambda *args: function(*args)


def under_async_def(function):
    @functools.wraps(function)
    async def wrapper(*args):
        result = function(*args)
        return await result if asyncio.iscoroutine(result) else result

    return wrapper


def on_a_thread(function):
    async def wrapper(*args):
        return await asyncio.to_thread(function, *args)

    return wrapper


def under_anonymous_async_def(function):
    async def wrapper(tx, line: str, *_result):
        return function(tx, line)

    return wrapper


def by_run_sync(function):
    @functools.wraps(function)
    async def wrapper(tx, *args):
        return await tx.run_sync(function, *args)

    return wrapper


class Writer:
    def __init__(self, function):
        self.function = function

    def __call__(self, tx, line: str, *result):
        return self.function(tx, line, *result)

    async def method(self, tx: Transaction, line: str, *result) -> None:
        await self.function(tx, line, *result)


async def with_extras(prefix, tx: Transaction, line: str, *result, suffix) -> None:
    await write(tx, prefix + line + suffix)


CALLABLES = {
    "def over async": under_def(write),
    "def over def": under_def(write_plainly),
    "def that hides async": under_anonymous_def(write),
    "def that hides def": under_anonymous_def(write_plainly),
    "async over def": under_async_def(write_plainly),
    "async that hides def": under_anonymous_async_def(write_plainly),
    "async over def over async": under_async_def(under_def(write)),
    "async that moves def to a thread": on_a_thread(write_plainly),
    "async that calls def by run_sync": by_run_sync(write_plainly),
    "partial": functools.partial(with_extras, "", suffix=""),
    "bound method": Writer(write).method,
    "object that returns a coroutine": Writer(write),
    "object": Writer(write_plainly),
}


async def test_any_callable_is_a_step_and_an_undo_and_runs_once(database):
    for kind, function in CALLABLES.items():
        writing = step(name="writing")(function)
        writing.undo(function)
        harness = with_app(database, steps=[writing])
        await harness.run(writing, kind, saga_id=kind)
        await harness.undo(kind)

    assert lines(database) == [kind for kind in CALLABLES for _ in range(2)]


async def test_any_callable_is_an_effect_and_each_of_its_parts(database):
    calls = []

    def part(name, error=None):
        async def call(attempt: Attempt, line: str, *_):
            calls.append(name)
            if error:
                raise error

        return under_def(call)

    sending = effect(name="sending", settling=timedelta(0))(part("call", ConnectionError()))
    sending.verify(part("verify"))
    sending.before(under_anonymous_def(write))
    sending.after(under_def(write))
    sending.undo(Writer(part("undo"))).after(under_async_def(write_plainly))
    harness = with_app(database, steps=[sending])
    await harness.run(sending, "a")
    await harness.undo()

    assert (calls, lines(database)) == (["call", "verify", "undo"], ["a"] * 3)


async def test_any_callable_is_a_reducer(database):
    class Highest:
        def __call__(self, left, right):
            return max(left, right)

    async def total(left, right):
        return left + right

    class Scores(BaseModel):
        by_partial: Annotated[int, functools.partial(operator.add)] = 0
        by_object: Annotated[int, Highest()] = 0
        by_coroutine: Annotated[int, total] = 0

    @step
    def score(tx: SyncTransaction, points: int) -> list[int]:
        tx.update(**dict.fromkeys(Scores.model_fields, points))
        return list(tx.state(Scores).model_dump().values())

    harness = with_app(database, states=[Scores])
    assert [await harness.run(score, points, state=Scores) for points in (5, 3, 0)][-1] == [8, 5, 8]


async def test_a_generator_is_refused_since_calling_it_runs_nothing(database):
    async def yields(tx, _result=None):
        yield await write(tx, "never")

    with pytest.raises(TypeError, match="has a `yield`"):
        step(yields)
    with pytest.raises(TypeError, match="returned a generator"):
        await database.run(step(under_def(yields)))
    assert database.journal("test") == []


@pytest.mark.parametrize("is_async", [False, True])
async def test_an_exception_that_asyncio_treats_specially_is_a_failure_that_names_its_class(database, is_async):
    errors = [asyncio.CancelledError(), concurrent.futures.CancelledError(), SystemExit(3)]
    for error in errors if is_async else [*errors, StopIteration("empty")]:

        def fail(_first, error=error):
            raise error

        function, name = under_async_def(fail) if is_async else fail, type(error).__name__
        with pytest.raises(Exception, match=name):
            await database.run(step(function), saga_id=f"step {error!r}")
        with pytest.raises(StepwellError, match=f"waits for a person: {name}"):
            await database.run(effect(function), saga_id=f"effect {type(error)}")


async def test_a_refusal_from_a_task_group_is_a_refusal(database):
    async def refuse():
        raise Refused("no")

    @step
    async def grouped(tx: Transaction) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(refuse())

    with pytest.raises(Refused, match="no"):
        await database.run(grouped)


class OutOfStock(Refused):
    def __init__(self, sku):
        super().__init__("out_of_stock")
        self.sku = sku


class Closed(ApplicationError):
    pass


@step
async def take(tx: Transaction, sku: str) -> None:
    raise OutOfStock(sku) if sku else Closed("on Sundays", {"opens": 9}, non_retryable=True)


@workflow.defn
class Catching:
    @workflow.run
    async def run(self) -> list:
        caught = []
        async with Saga() as saga:
            try:
                await saga.run(take, "mug")
            except OutOfStock as error:
                caught += [error.reason, error.sku]
            try:
                await saga.run(take, "")
            except Closed as error:
                caught += [*error.details, isinstance(error, StepwellError)]
        return caught


async def test_a_workflow_catches_the_class_that_its_step_raised_also_from_the_journal(empty_stage):
    harness = await harness_with(empty_stage, workflows=[Catching], steps=[take])
    async with harness.worker():
        assert [await harness.run("Catching") for _ in range(2)] == [["out_of_stock", "mug", {"opens": 9}, True]] * 2


@pytest.mark.parametrize("error", [ApplicationError("maybe", non_retryable=True), ExceptionGroup("", [NotDone()])])
async def test_an_effects_outcome_is_unknown_unless_it_says_otherwise(database, error):
    @effect
    async def send(attempt: Attempt) -> None:
        raise error

    with pytest.raises(StepwellError, match="waits for a person"):
        await database.run(send)
    assert database.status("test") == "needs_attention"


def charging(default):
    async def charge(tx: Transaction, amount: int, tip: int = default) -> str:
        return "receipt"

    return step(charge)


UNDOS = {
    "in the step's order": lambda tx, amount, tip, result: (amount, tip, result),
    "under other names": lambda tx, a, b, c: (a, b, c),
    "added last": lambda tx, amount, receipt, tip=0: (amount, tip, receipt),
    "added as a keyword": lambda tx, amount, receipt, *, tip=0: (amount, tip, receipt),
    "not added yet": lambda tx, amount, receipt: (amount, 2, receipt),
}


@pytest.mark.parametrize("undo", UNDOS)
async def test_an_undo_gets_what_its_step_ran_with_though_the_default_has_changed(database, undo):
    seen, before, after = [], charging(2), charging(9)

    @functools.wraps(UNDOS[undo])
    def record(*args, **kwargs):
        seen.append(UNDOS[undo](*args, **kwargs))

    before.undo(record), after.undo(record)
    await with_app(database, steps=[before]).run(before, 30)
    await with_app(database, steps=[after]).undo()

    assert seen == [(30, 2, "receipt")]


def test_an_undo_whose_result_cannot_be_told_from_its_other_parameters_is_refused():
    for undo in (lambda tx, amount, tip: None, lambda tx, amount, receipt, note="": None):
        with pytest.raises(TypeError, match=r"must take \(tx, amount, tip, result\)"):
            charging(0).undo(undo)


async def test_a_decorator_sees_the_call_that_was_made_and_can_fill_in_a_default(database):
    def injecting(function):
        return functools.wraps(function)(lambda *args: function(*args, rate=2))

    @validate_call(config={"arbitrary_types_allowed": True})
    def checked(tx: SyncTransaction, amount: int, tip: int = Field(default=7)) -> int:
        return amount + tip

    @injecting
    def injected(tx: SyncTransaction, amount: int, rate: int = 0) -> int:
        return amount * rate

    assert [await database.run(step(function), 1) for function in (checked, injected)] == [8, 2]


@step(local=False)
def beating(tx: SyncTransaction) -> str:
    activity.heartbeat()
    return "beaten"


@workflow.defn(sandboxed=False)
class StartedByASignal:
    def __init__(self):
        self.saga, self.result = Saga(), None

    @workflow.run
    async def run(self) -> str:
        async with self.saga:
            await workflow.wait_condition(lambda: self.result is not None)
        return self.result

    @workflow.signal
    async def beat(self) -> None:
        self.result = await self.saga.run(beating)


async def test_a_start_signals_handler_waits_for_the_saga_and_a_sync_step_can_heartbeat(empty_stage):
    harness = await harness_with(empty_stage, workflows=[StartedByASignal], steps=[beating])
    async with harness.worker():
        assert await harness.run(StartedByASignal.run, start_signal="beat") == "beaten"


def test_an_undo_that_skips_a_parameter_is_refused():
    with pytest.raises(TypeError, match=r"must take \(tx, fee, amount, result\)"):
        step(name="pay")(lambda tx, fee=0, amount=1: None).undo(lambda tx, amount, result: None)


async def test_an_undo_gets_what_a_factory_made_for_its_step_and_its_own_decorators_default(database):
    numbers, seen = itertools.count(), []

    @step
    def draw(tx: SyncTransaction, number: int = Field(default_factory=lambda: next(numbers)), rate: int = 0) -> None:
        seen.append(number)

    def put_back(tx, number, result, rate=0):
        seen.append((number, rate))

    draw.undo(functools.wraps(put_back)(lambda *args, **kwargs: put_back(*args, **{"rate": 20} | kwargs)))
    harness = with_app(database, steps=[draw])
    await harness.run(draw)
    await harness.undo()
    assert seen == [0, (0, 20)]


async def test_a_copy_with_other_timing_has_an_undo_that_is_declared_later(database):
    undone, buy = [], effect(name="buy")(lambda attempt: None)
    quick = buy.using(timeout=timedelta(seconds=5))
    buy.undo(lambda attempt, result: undone.append(attempt.seconds_left <= 5))
    harness = with_app(database, steps=[quick])
    await harness.run(buy)
    await harness.undo()
    assert undone == [True]


def test_calling_a_step_directly_says_what_to_do_instead():
    with pytest.raises(TypeError, match=r"saga\.run\(add, .* add\.function"):
        add(None, "a")
