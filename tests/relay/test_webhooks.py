"""Webhooks as Standard Webhooks specifies them. A test skips a long wait by making the event due in the database."""

import asyncio
import json
from contextlib import suppress
from datetime import timedelta

import pytest
from standardwebhooks.webhooks import Webhook, WebhookVerificationError

from stepwell import SetupError
from stepwell.relay import Message, Route, Unavailable
from stepwell.relay.brokers import Address, open_sink
from stepwell.testing import eventually
from tests.apps.counting import Recorder, by_key, emit_numbers, in_order, is_drained
from tests.conftest import command, servers_of
from tests.faults import brokers
from tests.faults.http import http_server

OLD, NEW = brokers.SECRET, "whsec_YW5vdGhlciBzZWNyZXQsIG9ubHkgZm9yIHRlc3Rz"
MESSAGE = Message("a", "/stepwell/test", "Test.v1", "k", None, "x")


@pytest.fixture
def service(stepwell_client):
    return stepwell_client


@pytest.fixture
def database(stepwell_database):
    return stepwell_database


class Receiver:
    """`answer(number)` gives the status, and perhaps headers, for the event with that number."""

    def __init__(self, answer):
        self.answer, self.requests, self.taken = answer, [], []

    def __call__(self, body):
        data = json.loads(body)["data"]
        self.requests.append(data["number"])
        if (answer := self.answer(data["number"]))[0] == 204:
            self.taken.append((data["key"], data["number"]))
        return answer


def outbox(service, *words):
    return command("stepwell", "outbox", *words, **servers_of(service))


async def wait_after(database, failures):
    """The seconds until the next try, once the event has failed this often. Infinite for a dead letter."""
    query = """
        SELECT (extract(epoch FROM due_at) - extract(epoch FROM now()))::float FROM stepwell.lanes
        WHERE failures = %s AND claim IS NULL
    """
    [(seconds,)] = await eventually(lambda: database.sql(query, failures), within=30)
    return seconds


def skip_the_wait(database, until_failures=1000):
    query = """
        WITH due AS (
            UPDATE stepwell.lanes SET due_at = now() WHERE claim IS NULL AND due_at <> 'infinity' AND failures < %s
            RETURNING 1
        )
        UPDATE stepwell.sinks SET paused_until = now() WHERE EXISTS (SELECT FROM due)
    """
    database.sql(query, until_failures)


async def skip_waits(database, until_failures):
    def has_failed_enough():
        skip_the_wait(database, until_failures)
        return database.value("SELECT count(*) FROM stepwell.lanes WHERE failures >= %s", until_failures)

    await eventually(has_failed_enough)


@pytest.mark.slow
async def test_a_410_disables_the_endpoint_until_it_is_enabled_and_no_event_is_lost(service, database):
    receiver, other = Receiver(lambda _: (410,)), Recorder()
    with brokers.webhook(receiver) as broker:
        routes = Route(broker.url, name="hook"), Route(other)
        async with service.relay(*routes):
            emit_numbers(database, 1, keys=3)
            await wait_after(database, 1)
        database.sql("UPDATE stepwell.lanes SET due_at = now()")
        async with service.relay(*routes):
            emit_numbers(database, 9, start=1, keys=3)
            await eventually(lambda: len(other.messages) >= 9)
            shown = await outbox(service, "--json")
            assert (receiver.requests, shown.returncode, "Disabled: hook." in shown.stderr) == ([0], 1, True)
            [hook] = [sink for sink in json.loads(shown.stdout) if sink["disabled"]]
            assert (hook["backlog"], hook["dead_letters"], hook["error"]) == (9, 0, "the receiver answered 410")

            receiver.answer = lambda _: (204,)
            done = await asyncio.gather(outbox(service, "enable", "hook"), outbox(service, "enable", "typo"))
            assert ([result.returncode for result in done], "no sink typo" in done[1].stderr) == ([0, 1], True)
            await eventually(lambda: is_drained(database))

    assert by_key(receiver.taken) == in_order(9, keys=3)


async def test_an_event_that_always_gets_a_500_is_tried_for_days_and_is_then_a_dead_letter(service, database):
    receiver, waits = Receiver(lambda number: (500 if number == 0 else 204,)), []
    with brokers.webhook(receiver) as broker:
        emit_numbers(database, 4, keys=2)
        async with service.relay(Route(broker.url)):
            await skip_waits(database, until_failures=3)  # The first waits could end before they are read.
            for failures in range(3, 13):
                waits.append(await wait_after(database, failures))
                skip_the_wait(database)

    *delays, last = waits
    assert (last, delays == sorted(delays), 3 < sum(delays) / 86400 < 4) == (float("inf"), True, True)
    assert (receiver.requests.count(0), by_key(receiver.taken)) == (12, {"k1": [1, 3]})


@pytest.mark.slow
async def test_an_outage_uses_none_of_an_events_retries_and_a_dead_letter_can_be_sent_again(service, database):
    statuses = [503, 404, 401, 500, 500, 500, 204, 204]
    receiver = Receiver(lambda _: (statuses.pop(0),))
    with brokers.webhook(receiver) as broker:
        async with service.relay(Route(f"{broker.url}&retries=1ms,1ms")):
            emit_numbers(database, 2)
            assert await wait_after(database, 6) == float("inf")
            await outbox(service, "retry", "--all")
            await eventually(lambda: is_drained(database))

    assert receiver.requests == [0] * 7 + [1]


@pytest.mark.slow
async def test_retry_after_outlasts_the_schedule_and_enable_ends_the_wait(service, database):
    receiver = Receiver(lambda _: (500, {"retry-after": 6 * 3600}))
    with brokers.webhook(receiver) as broker:
        async with service.relay(Route(broker.url, name="hook")):
            emit_numbers(database, 1)
            assert await wait_after(database, 1) > 5.9 * 3600
            receiver.answer = lambda _: (204,)
            await outbox(service, "enable", "hook")
            await eventually(lambda: is_drained(database))

    assert receiver.requests == [0, 0]


async def test_an_endpoint_that_stays_down_is_tried_minutes_apart_and_makes_no_dead_letter(service, database):
    with brokers.webhook(lambda _: (504,)) as broker:
        async with service.relay(Route(broker.url)):
            emit_numbers(database, 1)
            await skip_waits(database, until_failures=14)
            assert 600 < await wait_after(database, 14) < 3602

    assert database.value("SELECT paused_until - now() FROM stepwell.sinks") > timedelta(minutes=2)


@pytest.mark.parametrize(
    ("status", "retry_after", "seconds"),
    [(429, "", 1), (502, "", 1), (504, "", 1), (504, "120", 120), (503, "7", 7), (429, "soon", 1)],
)
async def test_an_overloaded_receiver_pauses_the_whole_sink(status, retry_after, seconds):
    with brokers.webhook(lambda _: (status, {"retry-after": retry_after})) as broker:
        sink = open_sink(Address(broker.url), None)
        with pytest.raises(Unavailable) as caught:
            await sink.send([MESSAGE])
        await sink.close()

    assert caught.value.retry_after == seconds


async def test_a_pause_stops_the_keys_in_flight_and_sending_then_starts_slowly(service, database):
    in_flight, paused, most_at_once, calls = asyncio.Barrier(8), asyncio.Event(), [], set()

    async def overloaded_once(message):
        if paused.is_set():
            calls.add(message.id)
            most_at_once.append(len(calls))
            await asyncio.sleep(0)
            calls.discard(message.id)
        elif message.key == "k0":
            await in_flight.wait()
            raise Unavailable("busy", retry_after=3600)
        else:
            await in_flight.wait()
            await paused.wait()

    sink = Recorder(overloaded_once)
    emit_numbers(database, 24, keys=8)
    async with service.relay(Route(sink)):
        await eventually(lambda: database.value("SELECT error FROM stepwell.sinks"))
        paused.set()
        await eventually(lambda: not database.value("SELECT count(claim) FROM stepwell.lanes"))
        assert len(sink.messages) == 7
        skip_the_wait(database)
        await eventually(lambda: is_drained(database))

    assert (sink.first_deliveries, most_at_once[0], 1 < max(most_at_once) <= 4) == (in_order(24, keys=8), 1, True)


@pytest.mark.parametrize(
    ("fragment", "variable", "valid"),
    [
        (f"#secret={NEW},{OLD}", "", [OLD, NEW]),
        (f"#secret={NEW}&secret={OLD}", "", [OLD, NEW]),
        ("", f"{NEW}, {OLD}\n", [OLD, NEW]),
        ("", f"{NEW} {OLD}", [OLD, NEW]),
        ("", f"{NEW[:20]}\n{NEW[20:]}", [NEW]),
        (f"#secret={NEW}", OLD, [NEW]),
    ],
    ids=["a list", "given twice", "commas", "spaces", "one that is wrapped", "the URL wins"],
)
async def test_during_a_rotation_a_receiver_with_either_secret_accepts_an_event(monkeypatch, fragment, variable, valid):
    monkeypatch.setenv("STEPWELL_WEBHOOK_SECRET", variable)
    accepted = []

    def verify(body, headers):
        for secret in (OLD, NEW):
            with suppress(WebhookVerificationError):
                Webhook(secret).verify(body, headers)
                accepted.append(secret)
        return (204,)

    with http_server(verify) as port:
        sink = open_sink(Address(f"http://127.0.0.1:{port}/hook{fragment}"), None)
        await sink.send([MESSAGE])
        await sink.close()

    assert accepted == valid


@pytest.mark.parametrize(
    ("url", "words"),
    [
        (f"http://127.0.0.1:1#secret={OLD},whsec_", "needs a secret"),
        (f"http://127.0.0.1:1#secret={OLD}&retries=soon", "retries=5s,5m,2h"),
        (f"http://127.0.0.1:1#secret={OLD}&retries=", "retries=5s,5m,2h"),
        ("redis://127.0.0.1:1?stream=s#retries=5s", "only for a webhook"),
    ],
    ids=["an empty secret", "no length of time", "no retries", "not a webhook"],
)
def test_a_bad_setting_is_refused_at_once_and_shows_no_secret(url, words):
    with pytest.raises(SetupError, match=words) as caught:
        Route(url).open(None)

    assert OLD not in str(caught.value)
