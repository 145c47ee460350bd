"""Each sink, through its real client, while three relays are killed and the sink goes down and up."""

import json
import random
from contextlib import ExitStack
from functools import partial

import pytest
from opentelemetry.sdk.trace import TracerProvider
from sqlalchemy import text

from stepwell import SetupError
from stepwell.relay import Message, Route, Unavailable, Undeliverable, emit, first_delivery
from stepwell.relay.brokers import Address, open_sink
from stepwell.store.database import sync_engine
from stepwell.testing import eventually
from tests.apps import counting
from tests.apps.counting import Counted, by_key, emit_numbers, handled, in_order, is_drained
from tests.conftest import servers_of
from tests.faults import brokers
from tests.faults.http import http_server
from tests.faults.postgres import by_way_of, port_of
from tests.faults.proxy import Proxy
from tests.faults.temporal import events_of

SIZES = [(400, 20, 2), pytest.param(10_000, 100, 10, marks=pytest.mark.soak)]


async def under_faults(database, start_relay, broker, count, keys, rounds):
    """Each round's kill and outage happen while its events are being delivered."""
    rng, relays = random.Random(1), [start_relay() for _ in range(3)]
    waiting = "SELECT (SELECT count(*) FROM stepwell.unrouted) + (SELECT count(*) FROM stepwell.deliveries)"
    each = count // rounds
    for start in range(0, count, each):
        emit_numbers(database, start + each, start=start, keys=keys)
        await eventually(lambda: not database.value("SELECT count(*) FROM stepwell.unrouted"))
        relays.pop(rng.randrange(3)).kill()
        relays.append(start_relay())
        await eventually(lambda: database.value(waiting) < each, within=200)
        if start // each % 2 == 0:
            refused = broker.turned_away()
            broker.down()
            emit_numbers(database, 1, prefix=f"probe{start}-")
            await eventually(lambda refused=refused: broker.turned_away() > refused + 2 or failing(database))
            broker.up()
        await eventually(lambda: database.value(waiting) < each / 2, within=200)
    await eventually(lambda: is_drained(database), within=200)
    for relay in relays:
        relay.kill()


def failing(database):
    return database.value("SELECT count(*) FROM stepwell.lanes WHERE failures > 0")


def without_probes(found):
    return {key: numbers for key, numbers in found.items() if not key.startswith("probe")}


@pytest.mark.slow
@pytest.mark.parametrize(("count", "keys", "rounds"), SIZES)
@pytest.mark.parametrize("kind", ["redis", "kafka", "sqs", "webhook"])
async def test_every_event_arrives_in_order_and_is_handled_once(
    stepwell_client, stepwell_postgres, fork, tmp_path, kind, count, keys, rounds
):
    with ExitStack() as stack:
        consumer_database = stack.enter_context(stepwell_postgres.clone(counting.app))
        consumer_database.sql(counting.TABLE)
        if kind == "webhook":
            engine = sync_engine(consumer_database.url)
            stack.callback(engine.dispose)
            broker = stack.enter_context(brokers.webhook(partial(receive_webhook, engine)))
        else:
            broker = stack.enter_context(getattr(brokers, kind)(tmp_path))
            source = broker.url.replace("message.timeout.ms=2000", "session.timeout.ms=6000&heartbeat.interval.ms=500")
            consume = partial(
                fork, "consume", source, "--app", "tests.apps.counting:app", DATABASE_URL=consumer_database.url
            )
            consumer = consume()
        words = ["relay", "--app", "tests.apps.counting:bare", "--sink", broker.url]

        await under_faults(
            stepwell_client.database, partial(fork, *words, **servers_of(stepwell_client)), broker, count, keys, rounds
        )
        if kind != "webhook":
            await eventually(lambda: consumer_database.value("SELECT count(*) FROM handled"))
            consumer.kill()
            consumer = consume()
            stack.callback(consumer.kill)
        everything = "SELECT count(*) >= %s FROM handled WHERE key LIKE 'k%%'"
        await eventually(lambda: consumer_database.value(everything, count), within=60 + count / 10)

        assert without_probes(handled(consumer_database)) == in_order(count, keys)


def receive_webhook(engine, body):
    """As a service with no Temporal would write it."""
    message = Message.parse(body)
    with engine.begin() as connection:
        if first_delivery(connection, "receiver", message):
            insert = text("INSERT INTO handled (key, number) VALUES (:key, :number)")
            connection.execute(insert, message.read(Counted).model_dump())
    return (204,)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "keys", "rounds"), SIZES)
async def test_handlers_that_the_relay_feeds_get_every_event_once_in_order(stepwell_client, fork, count, keys, rounds):
    database = stepwell_client.database
    database.sql(counting.TABLE)
    with Proxy(port_of(database.url)) as proxy:
        broker = brokers.behind(proxy)
        start = partial(
            fork, "relay", "--app", "tests.apps.counting:app", DATABASE_URL=by_way_of(database.url, proxy.port)
        )
        await under_faults(database, start, broker, count, keys, rounds)

    assert without_probes(handled(database)) == in_order(count, keys)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "keys", "rounds"), SIZES)
async def test_workflows_get_every_event_once_as_a_signal_in_order(
    stepwell_client, stepwell_temporal, fork, count, keys, rounds
):
    service = stepwell_client
    handles = [await service.start("Listener", id=f"for-k{number}") for number in range(keys)]
    for start in range(0, count, count // rounds):
        await service.start("Listener", id=f"for-probe{start}-0")
    with Proxy(int(stepwell_temporal.rpartition(":")[2])) as proxy:
        words = [
            "relay",
            "--app",
            "tests.apps.counting:bare",
            "--sink",
            "temporal:///signal/counted?workflow_id=for-{key}",
        ]
        start_relay = partial(fork, *words, **servers_of(service) | {"TEMPORAL_ADDRESS": f"127.0.0.1:{proxy.port}"})
        await under_faults(service.database, start_relay, brokers.behind(proxy), count, keys, rounds)

    signals = [event for handle in handles for event in await events_of(handle, "WORKFLOW_EXECUTION_SIGNALED")]
    messages = [Message.parse(s.workflow_execution_signaled_event_attributes.input.payloads[0].data) for s in signals]
    assert by_key((message.key, message.data["number"]) for message in messages) == in_order(count, keys)


def message(event_id="a", key="k", data="x"):
    return Message(event_id, "/stepwell/test", "Test.v1", key, None, data)


async def test_an_event_starts_its_workflow_once_and_a_signal_to_none_is_rejected(stepwell_client):
    async def connect():
        return stepwell_client.client

    start = open_sink(Address("temporal:///start/Ship?task_queue=q&argument=data"), connect)
    assert not await start.send([message()])
    handle = stepwell_client.client.get_workflow_handle("a")
    await handle.terminate()
    assert not await start.send([message()])

    assert (await handle.describe()).status.name == "TERMINATED"
    errors = await open_sink(Address("temporal:///signal/s"), connect).send([message()])
    assert isinstance(errors["a"], Undeliverable)


async def test_a_message_is_a_cloudevent_with_the_trace_that_emitted_it(stepwell_client):
    bodies, engine = [], sync_engine(stepwell_client.database.url)
    with TracerProvider().get_tracer("test").start_as_current_span("work") as span, engine.begin() as connection:
        emit(connection, Counted(key="é", number=1), key="é")
    engine.dispose()

    with brokers.webhook(lambda body: (bodies.append(body) or 200,)) as broker:
        async with stepwell_client.relay(Route(broker.url)):
            [event] = map(json.loads, await eventually(lambda: bodies))

    assert f"{span.get_span_context().trace_id:032x}" in event.pop("traceparent")
    assert event | {"time": None} == {
        "specversion": "1.0",
        "id": stepwell_client.database.value("SELECT id::text FROM stepwell.outbox"),
        "source": "/stepwell/count",
        "type": "Counted.v1",
        "subject": "é",
        "partitionkey": "é",
        "time": None,
        "datacontenttype": "application/json",
        "data": {"key": "é", "number": 1},
    }


@pytest.mark.parametrize(("status", "kind"), [(422, Undeliverable), (500, Unavailable), (302, Unavailable)])
async def test_a_webhooks_answer_says_whether_the_event_is_to_blame(status, kind):
    with brokers.webhook(lambda _: (status, {"location": "/elsewhere"})) as broker:
        sink = open_sink(Address(broker.url), None)
        assert type((await sink.send([message()]))["a"]) is kind
        await sink.close()


async def test_an_sqs_batch_that_fails_in_part_fails_only_those_events(monkeypatch):
    # A scripted server, since moto fails no entry on demand.
    failed = [{"Id": "b", "Code": "InternalError", "SenderFault": False}, {"Id": "c", "Code": "InvalidMessageContents"}]
    answer, requests = json.dumps({"Successful": [{"Id": "a"}], "Failed": failed}).encode(), []
    for name, value in brokers.AWS.items():
        monkeypatch.setenv(name, value)
    with http_server(lambda body, _: (requests.append(json.loads(body)) or 200, {}, answer)) as port:
        sink = open_sink(Address(f"sqs+http://127.0.0.1:{port}/1/q.fifo?region=us-east-1"), None)
        errors = await sink.send([message("a"), message("b", "has spaces"), message("c", "é" * 200)])

    assert {name: type(error) for name, error in errors.items()} == {"b": Unavailable, "c": Undeliverable}
    assert [len(entry["MessageGroupId"]) for entry in requests[0]["Entries"]] == [1, 64, 64]


@pytest.mark.server
async def test_an_event_too_large_for_kafka_is_rejected_alone(tmp_path):
    with brokers.kafka(tmp_path) as broker:
        sink = open_sink(Address(broker.url.replace("=2000", "=20000")), None)
        errors = await sink.send([message("a", "one"), message("b", "two", "x" * 1_040_000)])
        await sink.close()

    assert {name: type(error) for name, error in errors.items()} == {"b": Undeliverable}


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("amqp://u:secret@127.0.0.1", "no sink for 'amqp'"),
        ("redis://u:secret@127.0.0.1", "stream=events"),
        ("kafka://127.0.0.1:1", "kafka://host:9092/topic"),
        ("sqs+http://127.0.0.1:1/1/plain", "Only a FIFO queue"),
        ("http://127.0.0.1:1/secret?token=secret", "needs a secret to sign"),
        ("temporal:///start/Ship", "task_queue=name"),
        ("redis://127.0.0.1?stream=s#typo=1", "only these can be set"),
    ],
)
def test_a_bad_url_is_refused_at_once_and_shows_no_credential(url, words):
    with pytest.raises(SetupError, match=words) as caught:
        Route(url).open(None)
    assert ":secret" not in str(caught.value) and "/secret" not in str(caught.value)
