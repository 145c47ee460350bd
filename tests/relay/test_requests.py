"""Requests and their replies, on the example in examples/checkout.py."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

import psycopg
import pytest
from temporalio import workflow
from temporalio.exceptions import CancelledError

from examples.checkout import ChangeStock, StockChanged, back, change_balance, front, together
from stepwell import Saga, StepwellError
from stepwell.execution import requests as sent_requests
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.messages import PlainEvent, RequestCall, SagaRef
from stepwell.relay import Route
from stepwell.relay.brokers import Address, open_source
from stepwell.relay.consumer import consume
from stepwell.relay.inbox import Inbox
from stepwell.testing import eventually
from tests.apps.counting import Recorder, is_drained
from tests.apps.ledger import create_tables, seal
from tests.apps.shop import UNTOUCHED, books, stock
from tests.conftest import command, failure_of, servers_of
from tests.faults import brokers
from tests.faults.temporal import has_event, reset, reset_points
from tests.guarantees.chain import whole_chain

PAID = (985, 98)


def cart(**changes):
    return {"account": "ada", "sku": "MUG", "quantity": 2, "total": "15"} | changes


@pytest.fixture
def stepwell_app():
    return together


@pytest.fixture
def shop(stepwell_worker):
    stock(stepwell_worker.database)
    return stepwell_worker


async def test_replies_resume_the_workflow_and_a_refusal_releases_the_stock(shop):
    async with shop.relay():
        assert (await failure_of(shop.run("Checkout", cart(account="poor"), id="poor"))).message == "insufficient_funds"
        assert books(shop.database) == UNTOUCHED
        assert await shop.run("Checkout", cart()) == await shop.run("Checkout", cart()) == "985"

    assert books(shop.database) == PAID
    assert whole_chain(shop.database, "poor")[-1].metadata["pending"] == []


async def test_a_request_that_times_out_is_never_carried_out(shop):
    failure = await failure_of(shop.run("Checkout", cart(timeout="PT0.2S")))
    async with shop.relay():
        await eventually(lambda: is_drained(shop.database))

    assert (failure.message.partition(":")[0], books(shop.database)) == ("timed_out", UNTOUCHED)


@pytest.mark.slow
async def test_a_request_that_is_being_carried_out_at_its_timeout_is_reported_as_done(shop):
    async with shop.relay():
        with psycopg.connect(shop.database.url) as other:
            other.execute("SELECT FROM accounts FOR UPDATE")
            handle = await shop.start("Checkout", cart(timeout="PT3S"))
            # The handler waits for the account, and the withdrawal for the handler.
            await eventually(lambda: shop.database.value("SELECT count(*) FROM pg_locks WHERE NOT granted") == 2)

        assert (await handle.result(), books(shop.database)) == ("985", PAID)


async def test_a_cancel_withdraws_the_request_that_is_open(shop):
    handle = await shop.start("Checkout", cart())
    await has_event(handle, "TIMER_STARTED")
    assert shop.database.status("test") == "waiting"
    await handle.signal("stepwell_answered", shop.database.value("SELECT id FROM stepwell.requests"))
    await handle.cancel()

    assert isinstance(await failure_of(handle), CancelledError)
    async with shop.relay():
        await eventually(lambda: is_drained(shop.database))
    assert (books(shop.database), shop.database.status("test")) == (UNTOUCHED, "undone")


async def test_a_reply_to_a_closed_workflow_is_kept_for_its_next_run(shop):
    handle = await shop.start("Checkout", cart())
    await has_event(handle, "TIMER_STARTED")
    await handle.terminate()
    async with shop.relay():
        await eventually(lambda: is_drained(shop.database))

        assert (await shop.run("Checkout", cart()), books(shop.database)) == ("985", PAID)


@pytest.mark.parametrize("account", ["ada", "poor"])
async def test_a_reset_to_any_point_sends_nothing_again(shop, account):
    async with shop.relay():
        first = await shop.start("Checkout", cart(account=account))
        [ending] = await asyncio.gather(first.result(), return_exceptions=True)
        events = shop.database.events()
        for event_id in await reset_points(first):
            again = await reset(shop, "test", event_id, run_id=first.first_execution_run_id, reapply=False)
            [repeated] = await asyncio.gather(again.result(), return_exceptions=True)
            assert str(getattr(repeated, "cause", repeated)) == str(getattr(ending, "cause", ending))

    assert (shop.database.events(), books(shop.database)) == (events, PAID if account == "ada" else UNTOUCHED)


async def test_an_undo_that_is_refused_needs_attention_and_a_later_run_asks_again(shop):
    shop.database.sql(
        "CREATE FUNCTION keep() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'stocktaking'; END $$;"
        "CREATE TRIGGER keep BEFORE UPDATE ON inventory FOR EACH ROW WHEN (NEW.available > OLD.available)"
        " EXECUTE FUNCTION keep()"
    )
    async with shop.relay():
        failure = await failure_of(shop.run("Checkout", cart(account="poor")))
        assert (failure.type, "stocktaking" in failure.message) == ("NeedsAttention", True)
        shop.database.sql("DROP TRIGGER keep ON inventory")

        assert (await failure_of(shop.run("Checkout", cart(account="poor")))).type == "Refused"
    assert (books(shop.database), shop.database.status("test")) == (UNTOUCHED, "undone")


@pytest.mark.slow
async def test_the_example_survives_a_crash_at_any_point(crash_test):
    def check(database, outcome):
        assert books(database) == (PAID if outcome.status == "completed" else UNTOUCHED)

    await crash_test(together, "Checkout", cart(), setup=stock, check=check, sample=4)


@pytest.fixture
def theirs(stepwell_postgres):
    with stepwell_postgres.clone(back) as database:
        stock(database)
        yield database


@asynccontextmanager
async def inbox_of(database):
    runtime = database.app.plugin(database.url).runtime
    yield Inbox(runtime)
    await runtime.database.close()


@pytest.mark.parametrize("stepwell_app", [front])
async def test_it_works_between_two_databases_by_way_of_a_broker(stepwell_worker, theirs, tmp_path):
    ours, service = stepwell_worker, replace(stepwell_worker, app=back, database=theirs)
    with brokers.valkey(tmp_path) as port:
        requests, replies = (f"redis://127.0.0.1:{port}?stream={name}" for name in ("requests", "replies"))
        async with (
            ours.relay(Route(requests, "ChangeStock,ChangeBalance")),
            service.relay(Route(replies, "StockChanged,BalanceNow")),
            inbox_of(ours.database) as our_inbox,
            inbox_of(theirs) as their_inbox,
        ):
            pairs = ((requests, their_inbox), (replies, our_inbox))
            consumers = [asyncio.create_task(consume(open_source(Address(url), "g"), inbox)) for url, inbox in pairs]
            refused = await failure_of(ours.run("Checkout", cart(account="poor"), id="poor"))
            assert (refused.message, await ours.run("Checkout", cart())) == ("insufficient_funds", "985")
            for consumer in consumers:
                consumer.cancel()
            await asyncio.wait(consumers)

    assert books(theirs) == PAID


@pytest.mark.parametrize("stepwell_app", [front])
@pytest.mark.parametrize("first", ["the withdrawal", "the request"])
async def test_across_databases_a_timeout_is_unknown_until_it_is_answered(stepwell_worker, theirs, first, monkeypatch):
    monkeypatch.setattr("stepwell.saga.request.OVERDUE_SECONDS", 0.2)
    ours, service = stepwell_worker, replace(stepwell_worker, app=back, database=theirs)
    sent, answered = Recorder(), Recorder()
    async with (
        ours.relay(Route(sent, "ChangeStock")),
        service.relay(Route(answered, "StockChanged")),
        inbox_of(ours.database) as our_inbox,
        inbox_of(theirs) as their_inbox,
    ):
        handle = await ours.start("Checkout", cart(timeout="PT0.2S"))
        await eventually(lambda: len(sent.messages) == 2 and ours.database.status("test") == "needs_attention")
        assert (await handle.describe()).status.name == "RUNNING"

        for message in (sent.messages if first == "the request" else sent.messages[::-1]) * 2:
            await their_inbox.receive(message)
        [reply] = await eventually(lambda: answered.messages)
        for _ in range(2):
            await our_inbox.receive(reply)

        if first == "the request":
            await eventually(lambda: "request:ChangeBalance.v1#1" in ours.database.journal("test"))
            assert books(theirs) == (1000, 98)
        else:
            assert (await failure_of(handle)).message.startswith("timed_out")
            assert (books(theirs), ours.database.status("test")) == (UNTOUCHED, "undone")


async def test_a_request_for_the_senders_own_database_is_not_carried_out_in_another(shop, theirs):
    sent = Recorder()
    async with shop.relay(Route(sent, "ChangeStock")), inbox_of(theirs) as their_inbox:
        await shop.start("Checkout", cart())
        await their_inbox.receive((await eventually(lambda: sent.messages))[0])

    assert books(theirs) == UNTOUCHED


@pytest.mark.parametrize("other", ["a step", "a request"])
async def test_declining_one_point_of_no_return_does_not_take_back_another(stepwell_database, other):
    database = stepwell_database
    create_tables(database)

    async def request(key, kind, *, give_up=False):
        call = RequestCall(SagaRef("test"), f"request:{key}", PlainEvent("x", kind, {}), None, None, True, give_up)
        async with database._caller("test") as caller:
            return await run_transaction(
                caller.database, lambda connection: sent_requests.advance(connection, caller, call)
            )

    await request("first", "ChangeStock.v1")
    await (database.run(seal) if other == "a step" else request("second", "Elsewhere.v1"))
    assert (await request("first", "ChangeStock.v1", give_up=True)).cause.reason == "timed_out"

    with pytest.raises(StepwellError, match="after its point of no return"):
        await database.undo()


@pytest.mark.parametrize("newer_has_started", [False, True])
async def test_a_relay_from_before_the_handler_existed_loses_no_request(shop, newer_has_started):
    database = shop.database
    async with replace(shop, app=replace(together, handlers=[change_balance], workflows=())).relay(Route(Recorder())):
        if newer_has_started:
            database.sql("UPDATE stepwell.sinks SET types = types || '{ChangeStock.v1}' WHERE name LIKE 'handlers%%'")
        handle = await shop.start("Checkout", cart())
        kept = "SELECT error FROM stepwell.lanes" if newer_has_started else "SELECT sink FROM stepwell.deliveries"
        await eventually(lambda: any("no " in str(row) for row in database.sql(kept)))

    async with shop.relay():
        assert (await handle.result(), books(database)) == ("985", PAID)


@pytest.mark.slow
async def test_a_request_that_an_operator_drops_fails_in_its_saga(shop):
    shop.database.sql("ALTER TABLE inventory RENAME available TO left_over")
    async with shop.relay() as relay:
        relay.tries = 1
        handle = await shop.start("Checkout", cart(timeout="P1D"))
        await eventually(lambda: shop.database.value("SELECT count(*) FROM stepwell.lanes WHERE due_at = 'infinity'"))
        await command("stepwell", "outbox", "drop", "--all", **servers_of(shop))

        assert (await failure_of(handle)).type == "RequestDropped"


@workflow.defn(sandboxed=False)
class TwoAtOnce:
    @workflow.run
    async def run(self) -> None:
        async with Saga() as saga:
            await asyncio.gather(*(saga.request(ChangeStock(sku="MUG", by=-n), reply=StockChanged) for n in (1, 2)))


@pytest.mark.parametrize("stepwell_app", [replace(together, workflows=[TwoAtOnce])])
async def test_a_reset_finds_the_answers_to_requests_that_were_sent_at_once(shop):
    handle = await shop.start("TwoAtOnce")

    async def both_are_sent():
        return len(await reset_points(handle)) == 2

    await eventually(both_are_sent)
    await handle.terminate()
    async with shop.relay():
        await eventually(lambda: is_drained(shop.database))

    await (await reset(shop, "test", (await reset_points(handle))[-1])).result()
    assert books(shop.database) == (1000, 97)
