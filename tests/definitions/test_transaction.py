"""What a step can do with its transaction."""

import asyncio
import threading
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import pytest
from pydantic import BaseModel, Field
from sqlalchemy import create_engine, select, text
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column
from temporalio import workflow
from temporalio.exceptions import ApplicationError

from stepwell import App, Event, Refused, Saga, SetupError, Stepwell, StepwellError, SyncTransaction, Transaction, step
from tests.apps.ledger import Written, lines, write
from tests.conftest import failure_of
from tests.faults.temporal import worker_of


class Table(DeclarativeBase):
    pass


class Line(Table):
    __tablename__ = "ledger"
    id: Mapped[int] = mapped_column(primary_key=True)
    line: Mapped[str]


@step
def plain(tx: SyncTransaction, name: str) -> str:
    tx.add(Line(line=f"+{name}"))
    tx.emit(Written(line=name))
    tx.update(last=name)
    if name == "refused":
        tx.flush()
        raise Refused("no")
    return threading.current_thread().name


@plain.undo
def plain_undo(tx: SyncTransaction, name: str, _thread: str) -> None:
    tx.add(Line(line=f"-{name} for {tx.undo_reason} in {tx.saga_id}"))


@workflow.defn(sandboxed=False)
class Plain:
    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            assert (await saga.run(plain, "a")).startswith("stepwell")
            await saga.run(plain, "refused")


@pytest.mark.parametrize("own_engine", [False, True])
async def test_plain_functions_are_steps_too_and_run_on_a_thread(empty_stage, own_engine):
    database = empty_stage.database
    engine = create_engine(database.url.replace("postgresql", "postgresql+psycopg"))
    app = App(task_queue="play", workflows=[Plain], steps=[plain])
    async with worker_of(empty_stage, app, database=engine if own_engine else None):
        assert (await failure_of(empty_stage.run("Plain"))).message == "no"

    assert (lines(database), database.events()) == (["+a", "-a for no in test"], ["Written.v1"])
    assert bool(engine.pool.checkedin()) == own_engine
    engine.dispose()


def test_an_engine_of_the_wrong_kind_is_refused_at_once():
    with pytest.raises(SetupError, match="plain needs an Engine"):
        Stepwell(create_async_engine("postgresql+psycopg://"), steps=[plain])
    with pytest.raises(SetupError, match="postgresql\\+psycopg"):
        Stepwell(create_engine("sqlite://"))


async def test_orm_objects_are_flushed_and_a_failed_flush_can_become_a_refusal(database):
    @step
    async def insert(tx: Transaction, number: int) -> int:
        tx.add(Line(id=number, line="orm"))
        try:
            return len((await tx.scalars(select(Line))).all())
        except IntegrityError:
            raise Refused("duplicate") from None

    assert await database.run(insert, 1) == 1
    with pytest.raises(Refused, match="duplicate"):
        await database.run(insert, 1)
    assert database.journal("test") == ["insert#1", "insert#2 refused"]


async def test_a_rollback_takes_its_events_and_updates_with_it(database):
    @step
    async def hesitant(tx: Transaction) -> None:
        await write(tx, "all rolled back")
        await tx.rollback()
        await write(tx, "kept")
        with suppress(ZeroDivisionError):
            async with tx.begin_nested():
                await write(tx, "savepoint rolled back")
                raise ZeroDivisionError
        async with tx.begin_nested():
            await write(tx, "savepoint kept")

    await database.run(hesitant)

    events = [line for (line,) in database.sql("SELECT payload->>'line' FROM stepwell.outbox ORDER BY position")]
    assert lines(database) == events == ["kept", "savepoint kept"]


async def test_a_deadlock_runs_the_transaction_again(database):
    database.sql("INSERT INTO switches VALUES ('x', ''), ('y', '')")
    both_hold_one, attempts = asyncio.Barrier(2), []

    @step
    async def lock_both(tx: Transaction, first: str, second: str) -> None:
        attempts.append(first)
        await tx.execute(text("SET LOCAL deadlock_timeout = '50ms'"))
        await write(tx, f"+{first}{second}")
        await tx.execute(text("SELECT FROM switches WHERE line = :line FOR UPDATE"), {"line": first})
        if len(attempts) <= 2:
            await both_hold_one.wait()
        await tx.execute(text("SELECT FROM switches WHERE line = :line FOR UPDATE"), {"line": second})

    await asyncio.gather(database.run(lock_both, "x", "y", saga_id="1"), database.run(lock_both, "y", "x", saga_id="2"))

    assert (len(attempts) > 2, sorted(lines(database))) == (True, ["+xy", "+yx"])


async def test_a_serialization_failure_runs_the_transaction_again(database):
    name = database.url.rpartition("/")[2]
    database.sql(f"ALTER DATABASE {name} SET default_transaction_isolation = 'repeatable read'")
    database.sql("INSERT INTO switches VALUES ('x', '')")
    attempts = []

    @step
    async def append(tx: Transaction) -> None:
        attempts.append(1)
        if len(attempts) == 1:
            database.sql("UPDATE switches SET action = 'theirs,'")
        await tx.execute(text("UPDATE switches SET action = action || 'ours'"))

    await database.run(append)

    assert (len(attempts), database.value("SELECT action FROM switches")) == (2, "theirs,ours")


async def test_a_deferred_constraint_fails_the_step_for_good(database):
    database.sql("ALTER TABLE ledger ADD CONSTRAINT one_each UNIQUE (line) DEFERRABLE INITIALLY DEFERRED")

    @step
    async def twice(tx: Transaction) -> None:
        await write(tx, "same")
        await write(tx, "same")

    with pytest.raises(StepwellError, match="one_each"):
        await database.run(twice)
    assert (database.journal("test"), database.events()) == (["twice#1 failed"], [])


async def test_a_steps_own_final_error_keeps_its_type(database):
    @step
    async def fussy(tx: Transaction) -> None:
        raise ApplicationError("not\0 today", type="Closed", non_retryable=True)

    with pytest.raises(StepwellError) as caught:
        await database.run(fussy)
    assert (caught.value.type, caught.value.message) == ("Closed", r"Step fussy failed: not\x00 today")


async def test_an_attempt_that_outruns_its_timeout_is_rolled_back_and_counted(database):
    @step(timeout=timedelta(seconds=1))
    async def endless(tx: Transaction) -> None:
        await write(tx, "+")
        await asyncio.Future()

    with pytest.raises(TimeoutError, match="timeout of 1 s"):
        await database.run(endless)
    assert (lines(database), database.value("SELECT count FROM stepwell.failures")) == ([], 1)


async def test_events_are_named_for_their_class_and_version(database):
    class Renamed(Event, aggregate="thing", name="Moved", version=3):
        to_place: str = Field(serialization_alias="toPlace")

    class AnyModel(BaseModel):
        pass

    @step
    async def announce(tx: Transaction) -> None:
        tx.emit(Renamed(to_place="here"), key=7)
        tx.emit(AnyModel())

    await database.run(announce)

    rows = database.sql("SELECT aggregatetype, aggregateid, type, payload FROM stepwell.outbox ORDER BY position")
    assert rows == [("thing", "7", "Moved.v3", {"toPlace": "here"}), ("event", "test", "AnyModel.v1", {})]


async def test_resources_are_found_by_type(database):
    @step
    async def rate(tx: Transaction) -> float:
        return tx.resource(float)

    assert await replace(database, app=replace(database.app, resources=["other", 1.5])).run(rate) == 1.5
    with pytest.raises(SetupError, match="no float"):
        await database.run(rate, saga_id="other")
