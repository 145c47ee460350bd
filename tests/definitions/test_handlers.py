"""An event reaches every handler that wants it, and a request is answered or refused."""

from contextlib import asynccontextmanager
from contextvars import ContextVar
from datetime import timedelta
from functools import partial

import pytest
from sqlalchemy import create_engine, text
from temporalio import workflow

from stepwell import App, Event, Saga, SetupError, Stepwell, Transaction, handler, step
from stepwell.relay import Route, emit
from stepwell.testing import eventually
from tests.apps.counting import Recorder, is_drained
from tests.apps.ledger import lines
from tests.apps.wiring import harness_with, with_app
from tests.conftest import command, failure_of


def placed(version=1, **options):
    class Placed(Event, version=version, **options):
        number: int

    return Placed


Placed, PlacedAgain = placed(), placed(2)


def writing(name, event=Placed, line=None):
    async def write(tx: Transaction, event: event) -> None:
        if name == "broken":
            raise KeyError("region")
        await tx.execute(text("INSERT INTO ledger (line) VALUES (:line)"), {"line": f"{line or name} {event.number}"})

    return handler(name=name)(write)


def send(database, *events):
    engine = create_engine(database.url.replace("postgresql", "postgresql+psycopg"))
    with engine.begin() as connection:
        for event in events:
            emit(connection, event, key="one")
    engine.dispose()


@pytest.fixture
def relay(empty_stage):
    @asynccontextmanager
    async def running(*handlers, task_queue="ours"):
        app = App(task_queue=task_queue, handlers=handlers)
        plugin = app.plugin(empty_stage.database.url)
        relay = app.relay(plugin, empty_stage.client)
        relay.tries = 1
        try:
            async with relay:
                yield
        finally:
            await plugin.runtime.database.close()

    return running


@pytest.fixture
def outbox(database):
    return partial(command, "stepwell", "outbox", DATABASE_URL=database.url)


@pytest.mark.slow
async def test_a_failing_handler_is_named_and_the_other_handlers_still_get_the_event(database, relay, outbox):
    async with relay(writing("broken"), writing("invoice")):
        send(database, Placed(number=1))
        await eventually(lambda: database.value("SELECT error FROM stepwell.lanes WHERE due_at = 'infinity'"))
        assert "broken: KeyError" in (await outbox("dead", "--json")).stdout
        assert (await outbox("drop", "--all")).returncode == 0

    assert lines(database) == ["invoice 1"]


@pytest.mark.slow
@pytest.mark.parametrize(("taken", "other"), [(Placed, PlacedAgain), (PlacedAgain, Placed)])
async def test_another_version_is_kept_until_the_handler_takes_it(database, relay, outbox, taken, other):
    async with relay(writing("invoice", taken)):
        send(database, other(number=1), taken(number=2))
        await eventually(lambda: lines(database) == ["invoice 2"])
    shown = await outbox("--max-lag", "0")
    assert shown.returncode == 1 and f"handlers of ours: invoice of {other.__event_type__}" in shown.stderr

    async with relay(writing("invoice", taken), writing("invoice", other)):
        await eventually(lambda: is_drained(database))
    assert lines(database) == ["invoice 2", "invoice 1"]


async def test_two_apps_with_one_task_queue_each_get_every_event_in_order(database, relay):
    billing, shipping = writing("billing"), writing("shipping")
    async with relay(shipping):
        pass
    async with relay(billing):
        send(database, *(Placed(number=number) for number in range(3)))
        await eventually(lambda: len(lines(database)) == 3)
        async with relay(shipping):
            send(database, *(Placed(number=number) for number in range(3, 6)))
            await eventually(lambda: is_drained(database))

    for name in ("billing", "shipping"):
        assert [line for line in lines(database) if name in line] == [f"{name} {number}" for number in range(6)]


@pytest.mark.slow
async def test_events_are_kept_for_a_removed_handler_until_it_is_forgotten(database, relay, outbox):
    async with relay(writing("old"), writing("invoice")):
        pass
    async with relay(writing("invoice")):
        send(database, Placed(number=1))
        await eventually(lambda: lines(database))
        assert "1 events" in (await outbox("forget", "handlers of ours: old of Placed.v1", "--yes")).stdout
        send(database, Placed(number=2))
        await eventually(lambda: is_drained(database))

    assert lines(database) == ["invoice 1", "invoice 2"]


async def test_two_apps_cannot_share_a_handlers_name_until_one_is_forgotten(relay, outbox):
    async with relay(writing("on_placed"), task_queue="billing"):
        pass
    with pytest.raises(SetupError, match="task queue billing has a handler on_placed"):
        async with relay(writing("on_placed"), task_queue="renamed"):
            pass
    await outbox("forget", "handlers of billing")
    async with relay(writing("on_placed"), task_queue="renamed"):
        pass


async def test_two_events_of_one_name_in_one_app_are_refused_unless_named_as_one(database):
    with pytest.raises(SetupError, match=r"both have the event type Placed\.v1"):
        Stepwell(database.url, handlers=[writing("one"), writing("other", placed())])
    Stepwell(database.url, handlers=[writing("one"), writing("other", placed(name="Placed"))])

    @step
    async def announce(tx: Transaction) -> None:
        tx.emit(placed()(number=1))

    with pytest.raises(SetupError, match="both have the event type"):
        await with_app(database, handlers=[writing("one")]).run(announce)
    assert database.events() == []


async def test_another_apps_event_of_the_same_name_is_a_dead_letter(database, relay):
    async with relay(writing("invoice", placed(aggregate="order"))):
        send(database, placed(aggregate="order")(number=1), placed(aggregate="bet")(number=2))
        why = await eventually(lambda: database.value("SELECT error FROM stepwell.lanes WHERE due_at = 'infinity'"))

    assert (lines(database), "another aggregate" in why) == (["invoice 1"], True)


ACTOR = ContextVar("actor", default="nobody")


async def test_a_context_variable_that_one_handler_sets_reaches_no_other(database, relay):
    seen = []

    async def acting(tx: Transaction, event: Placed) -> None:
        seen.append(ACTOR.get())
        ACTOR.set("ada")

    send(database, Placed(number=1), Placed(number=2))
    async with relay(handler(name="one")(acting), handler(name="other")(acting)):
        await eventually(lambda: is_drained(database))
    assert seen == ["nobody"] * 4


class Done(Event):
    number: int


@workflow.defn(sandboxed=False)
class Ask:
    @workflow.run
    async def run(self, version: int, seconds: int = 600) -> None:
        async with Saga() as saga:
            event = (Placed if version == 1 else PlacedAgain)(number=1)
            await saga.request(event, reply=Done, timeout=timedelta(seconds=seconds))


@handler
async def unannotated(tx: Transaction, event: Placed):
    await tx.execute(text("INSERT INTO ledger (line) VALUES ('carried out')"))
    return Done(number=1)


@handler
async def answering(tx: Transaction, event: Placed) -> Done:
    return Done(number=1)


@pytest.mark.parametrize("only", [unannotated, writing("listening")])
async def test_a_request_that_no_handler_can_answer_is_refused_and_not_carried_out(empty_stage, only):
    harness = await harness_with(empty_stage, workflows=[Ask], handlers=[only])
    async with harness.worker(), harness.relay():
        assert (await failure_of(harness.run("Ask", 1))).type == "RequestUnanswerable"
    assert lines(harness.database) == []


async def test_a_reply_that_would_never_be_sent_rolls_its_handler_back(empty_stage):
    harness = await harness_with(empty_stage, workflows=[Ask], handlers=[unannotated])
    async with harness.worker(), harness.relay(Route(Recorder())):
        await harness.start("Ask", 1)
        why = await eventually(lambda: harness.database.value("SELECT max(error) FROM stepwell.lanes"))
    assert ("annotated: -> Done" in why, lines(harness.database)) == (True, [])


async def test_a_request_of_a_version_that_no_handler_accepts_still_times_out(empty_stage):
    harness = await harness_with(empty_stage, workflows=[Ask], handlers=[answering])
    async with harness.worker(), harness.relay():
        assert (await failure_of(harness.run("Ask", 2, 1))).message.startswith("timed_out")


@pytest.mark.slow
async def test_a_request_that_is_dropped_with_its_handler_fails_in_its_saga(empty_stage, outbox):
    harness = await harness_with(empty_stage, workflows=[Ask], handlers=[answering])
    async with harness.worker(), harness.relay():
        handle, only = await harness.start("Ask", 2), "SELECT array_agg(sink) FROM stepwell.deliveries"
        kept = "handlers of stepwell: answering of Placed.v2"
        await eventually(lambda: harness.database.value(only) == [kept])
        await outbox("forget", kept, "--yes")
        assert (await failure_of(handle)).type == "RequestDropped"
