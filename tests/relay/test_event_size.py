"""Events leave as UTF-8, and the limit on their size is on what is sent."""

import json
from dataclasses import replace

import pytest
from temporalio import workflow

from stepwell import App, Event, Saga, StepwellError, Subtask, Transaction, step
from stepwell.relay import Message, Route, emit
from stepwell.relay.brokers import Address, open_sink, open_source
from stepwell.store.database import sync_engine
from stepwell.testing import eventually
from tests.apps.counting import Recorder
from tests.conftest import failure_of
from tests.faults import brokers
from tests.faults.temporal import events_of

LIMIT = 1024 * 1024


class Written(Event, aggregate="letter"):
    text: str = ""
    numbers: list[float] = []


@step
async def write(tx: Transaction, size: int) -> None:
    tx.emit(Written(text="x" * size))


@pytest.fixture
def encrypted(monkeypatch):
    monkeypatch.setenv("STEPWELL_MASTER_KEYS", "ab" * 32)


def emitted(database, event, key="k"):
    engine = sync_engine(database.url)
    try:
        with engine.begin() as connection:
            emit(connection, event, key=key)
    finally:
        engine.dispose()


def message(text):
    return Message("a", "/stepwell/letter", "Written.v1", "clé", None, {"text": text})


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda count: Written(text="é" * count), "k"),
        (lambda count: Written(text='😀\x01"\uffff' * count), "k"),
        (lambda count: Written(text="x" * count), "é" * 100_000),
        (lambda count: Written(numbers=[1e300] * count), "k"),
    ],
    ids=["accents", "escapes", "a long key", "numbers that Postgres spells out"],
)
async def test_an_event_is_refused_or_is_sent_within_the_limit(stepwell_client, make, key):
    database, sink = stepwell_client.database, Recorder()
    async with stepwell_client.relay(Route(sink)):
        for count in (0, 1):
            emitted(database, make(count), key)
        await eventually(lambda: len(sink.messages) == 2)
        empty, one = (len(replace(sent, time=None).body) for sent in sink.messages)
        each = one - empty + bool(make(1).numbers)  # with a comma

        with pytest.raises(StepwellError, match="the limit is 1,048,576"):
            emitted(database, make((LIMIT - empty) // each + 1), key)
        emitted(database, largest := make((LIMIT - empty - 50) // each), key)
        await eventually(lambda: len(sink.messages) == 3)

    assert LIMIT - 400 < len(sink.messages[2].body) <= LIMIT
    assert Message.parse(sink.messages[2].body).read(Written) == largest


async def test_a_step_whose_event_is_too_large_with_its_envelope_fails_and_emits_nothing(stepwell_database):
    database = replace(stepwell_database, app=App(steps=[write]))

    with pytest.raises(StepwellError, match=r"Written\.v1 cannot be stored: it is 1,048,\d+ bytes as it is sent"):
        await database.run(write, LIMIT - 100)

    assert database.events() == []


@pytest.mark.parametrize("kind", ["kafka", "sqs"])
@pytest.mark.server
async def test_a_broker_takes_a_large_event_in_any_alphabet(kind, tmp_path):
    sent = message("é😀" * 165_000 + "\ufffe\\\uffff\x7f\x1f")
    with getattr(brokers, kind)(tmp_path) as broker:
        address = Address(broker.url.replace("=2000", "=20000"))
        sink = open_sink(address, None)
        assert await sink.send([sent]) == {}
        await sink.close()
        if kind == "sqs":
            [received] = await open_source(address, "group").receive()
            assert Message.parse(received.body).data == sent.data


async def test_a_webhook_gets_utf8_under_a_valid_signature():
    bodies = []
    with brokers.webhook(lambda body: (bodies.append(body) or 204,)) as broker:
        sink = open_sink(Address(broker.url), None)
        assert not await sink.send([message("é😀")])
        await sink.close()

    assert '"é😀"'.encode() in bodies[0]


async def test_a_workflow_is_started_with_a_large_event_in_accented_letters(stepwell_client):
    async def connect():
        return stepwell_client.client

    sink = open_sink(Address("temporal:///start/Read?task_queue=q"), connect)
    assert not await sink.send([sent := message("é" * 520_000)])

    [started] = await events_of(stepwell_client.client.get_workflow_handle("a"), "WORKFLOW_EXECUTION_STARTED")
    [payload] = started.workflow_execution_started_event_attributes.input.payloads
    assert (json.loads(payload.data)["data"], len(payload.data) <= LIMIT) == (sent.data, True)


@pytest.mark.parametrize("data", [b"\xff\x00", None, "\ud800", [1.5, {"é": None}]], ids=ascii)
def test_a_message_from_elsewhere_is_written_as_it_was_read(data):
    assert Message.parse(replace(message(""), data=data).body).data == data


@workflow.defn(sandboxed=False)
class Asks:
    @workflow.run
    async def run(self, kind: str) -> None:
        large, small = Written(text="x" * (LIMIT - 100)), Written()
        async with Saga(kind) as saga:
            if kind == "subtask":
                await saga.delegate(Subtask("sub", Asks.run, "x" * 900_000))
            else:
                event, undo = (large, small) if kind == "request" else (small, large)
                await saga.request(event, reply=Written, undo=undo)


@pytest.mark.parametrize("kind", ["request", "undo", "subtask"])
@pytest.mark.parametrize("stepwell_app", [App(workflows=[Asks])])
async def test_a_request_is_not_sent_if_it_or_its_undo_would_be_too_large(encrypted, stepwell_worker, kind):
    failure = await failure_of(stepwell_worker.run("Asks", kind))

    assert "as it is sent" in failure.message
    assert (stepwell_worker.database.events(), stepwell_worker.database.status("test")) == ([], "undone")
