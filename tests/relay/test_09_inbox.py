"""Behind the inbox, each event is handled once."""

import asyncio
from contextlib import suppress

import pytest
from redis import Redis
from sqlalchemy import text
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine

from stepwell import App, Event, Refused, SyncTransaction, handler
from stepwell.relay import Message, Undeliverable, emit, first_delivery
from stepwell.relay.brokers import Address, open_source
from stepwell.relay.consumer import consume
from stepwell.relay.inbox import Inbox
from stepwell.testing import eventually
from tests.apps import counting
from tests.apps.counting import Counted, handled, write_down
from tests.faults import brokers


class Echoed(Event):
    number: int


@handler
def echo(tx: SyncTransaction, event: Counted) -> None:
    tx.execute(text("INSERT INTO handled (key, number) VALUES ('echo', :number)"), {"number": event.number})
    tx.emit(Echoed(number=event.number))
    if event.number == 13:
        raise Refused("unlucky")
    if event.number == 66:
        raise KeyError("a bug")
    if event.number == 99:
        tx.execute(text("COMMIT"))


@pytest.fixture
def stepwell_app():
    return App(handlers=[write_down, echo])


@pytest.fixture
def database(stepwell_database):
    stepwell_database.sql(counting.TABLE)
    return stepwell_database


@pytest.fixture
async def inbox(database):
    runtime = database.app.plugin(database.url).runtime
    yield Inbox(runtime)
    await runtime.database.close()


def counted(number, source="/stepwell/count", **headers):
    return Message(f"id-{number}", source, "Counted.v1", "k", None, {"key": "k", "number": number, "new": 1}, headers)


async def test_racing_duplicates_run_each_handler_once_and_emit_once(inbox, database):
    trace = "00-" + "a" * 32 + "-" + "b" * 16 + "-01"
    await asyncio.gather(*(inbox.receive(counted(1, traceparent=trace)) for _ in range(15)))

    assert handled(database) == {"k": [1], "echo": [1]}
    assert database.sql("SELECT aggregateid, headers->>'traceparent' FROM stepwell.outbox") == [("k", trace)]


async def test_the_same_id_from_two_other_sources_is_two_events(inbox, database):
    for source in ("/one", "/two", "/one"):
        await inbox.receive(counted(1, source))

    assert handled(database)["k"] == [1, 1]


async def test_a_refusal_is_final_and_leaves_no_writes(inbox, database):
    assert await inbox.send([counted(13)]) is None

    assert (handled(database), database.events()) == ({"k": [13]}, [])
    assert database.value("SELECT outcome FROM stepwell.inbox WHERE consumer = 'handler:echo'") == "refused"


@pytest.mark.parametrize(("number", "expected"), [(66, "a bug"), (99, "cannot commit")])
async def test_a_handler_that_fails_commits_nothing_and_the_others_are_not_repeated(inbox, database, number, expected):
    for _ in range(2):
        [error] = (await inbox.send([counted(number)])).values()
        assert isinstance(error, Undeliverable) and expected in str(error)

    assert (handled(database), database.events()) == ({"k": [number]}, [])


async def test_a_consumer_acknowledges_only_after_the_commit_and_can_be_told_to_skip(inbox, database, tmp_path, caplog):
    with brokers.valkey(tmp_path) as port, Redis(port=port, host="127.0.0.1") as redis:
        for body in (
            counted(1).body,
            b"not json",
            b'{"time": "9999-12-31T24:00:00Z"}',
            b'{"type": "t", "source": "s"}',
            counted(66).body,
            counted(2).body,
        ):
            redis.xadd("events", {"event": body})

        async def consuming(until, skip=()):
            source = open_source(Address(f"redis://127.0.0.1:{port}?stream=events"), "group")
            task = asyncio.create_task(consume(source, inbox, skip))
            await eventually(until)
            task.cancel()
            await asyncio.wait([task])

        await consuming(lambda: "'id-66' is not handled" in caplog.text)
        assert (redis.xpending("events", "group")["pending"], handled(database)["echo"]) == (6, [1])
        await consuming(lambda: redis.xpending("events", "group")["pending"] == 0, skip={"id-66"})

    assert handled(database)["echo"] == [1, 2]
    assert "it has no id" in caplog.text


async def test_a_service_with_no_temporal_emits_and_receives_in_its_own_transaction(database):
    engine = create_async_engine(database.url.replace("postgresql", "postgresql+psycopg"))

    async def handle(*, fail):
        async with AsyncSession(engine) as session, session.begin():
            if await session.run_sync(first_delivery, "billing", counted(1)):
                await session.run_sync(emit, Echoed(number=1), key=7)
            if fail:
                raise ZeroDivisionError

    with suppress(ZeroDivisionError):
        await handle(fail=True)
    assert database.events() == []
    await handle(fail=False)
    await handle(fail=False)
    await engine.dispose()

    assert database.events("7") == ["Echoed.v1"]
