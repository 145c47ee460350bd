"""The shop's public contract, as a person meets it: through the real `temporal` command."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest

from stepwell.testing import eventually
from tests.apps.shop import COMPLETED, PLACED, REFUNDED, RELEASED, UNTOUCHED, books, large_order, order, status
from tests.conftest import command, servers_of
from workers.main import create_app
from workers.settings import Settings


class Cli:
    def __init__(self, shop):
        self.servers = servers_of(shop)

    async def __call__(self, *words, workflow_id):
        return await command("temporal", "workflow", *words, "--workflow-id", workflow_id, "-o", "json", **self.servers)

    async def ok(self, *words, workflow_id="order-1"):
        done = await self(*words, workflow_id=workflow_id)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if done.stdout.startswith("{") else done.stdout

    async def start(self, *inputs, workflow_id="order-1", workflow="OrderWorkflow"):
        texts = [one if isinstance(one, str) else json.dumps(one) for one in inputs]
        flags = [word for text in texts for word in ("--input", text)]
        await self.ok("start", "--type", workflow, "--task-queue", "shop", *flags, workflow_id=workflow_id)

    async def signal(self, name, *texts, workflow_id="order-1"):
        await self.ok(
            "signal", "--name", name, *(w for text in texts for w in ("--input", text)), workflow_id=workflow_id
        )

    async def ending(self, workflow_id="order-1"):
        return json.loads((await self("result", workflow_id=workflow_id)).stdout)

    async def result(self, workflow_id="order-1"):
        ending = await self.ending(workflow_id)
        assert ending["status"] == "COMPLETED", ending
        return ending["result"]

    async def status(self):
        return (await self.ok("query", "--name", "status"))["queryResult"][0]


@pytest.fixture
def cli(shop):
    return Cli(shop)


def cancelled(reason, order_id="1"):
    return {"order_id": order_id, "status": "cancelled", "reason": reason}


@pytest.mark.slow
async def test_a_large_order_waits_says_so_and_completes_once_approved(shop, cli):
    await cli.start(large_order())
    approval_id = (await shop.waiting("order-1"))["shipment"]

    async def waiting():
        status = await cli.status()
        return status["waiting_for"] and status

    assert await eventually(waiting) == {
        "order_id": "1",
        "status": "inventory_reserved",
        "waiting_for": {approval_id: "shipment"},
        "undoing": False,
    }
    details = json.dumps(await cli.ok("metadata"))
    assert "temporal workflow signal --workflow-id order-1 --name approve" in details
    assert approval_id in details

    await cli.signal("approve", '{"by": "ops"}')

    assert await cli.result() == {"order_id": "1", "status": "completed", "reason": None}
    assert (await cli.status())["status"] == "completed"
    assert books(shop.database) == (850, 80)
    assert shop.database.events("1") == COMPLETED
    assert shop.database.events("order-1") == ["ApprovalRequested.v1", "ApprovalDecided.v1"]
    query = "SELECT outcome, decided_by, decided_at >= requested_at FROM stepwell.approvals"
    assert shop.database.sql(query) == [("approved", "ops", True)]


@pytest.mark.slow
async def test_each_refusal_cancels_the_order_with_its_reason(shop, cli):
    cases = {
        "poor": (order("poor", customer_id="poor"), "insufficient_funds", [*PLACED, "OrderCancelled.v1"]),
        "nobody": (order("nobody", customer_id="nobody"), "unknown_customer", [*PLACED, "OrderCancelled.v1"]),
        "lamp": (order("lamp", sku="LAMP"), "out_of_stock", REFUNDED),
        "unheard": (order("unheard", sku="UNHEARD"), "out_of_stock", REFUNDED),
    }
    for name, (placed, reason, events) in cases.items():
        await cli.start(placed, workflow_id=name)

        assert await cli.result(name) == cancelled(reason, name)
        assert shop.database.events(name) == events
        assert status(shop.database, name) == "cancelled"
    assert books(shop.database) == UNTOUCHED


async def test_a_rejection_with_no_input_undoes_the_order(shop, cli):
    await cli.start(large_order())
    await cli.signal("reject")

    assert await cli.result() == cancelled("rejected")
    assert (await cli.status())["status"] == "cancelled"
    assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, RELEASED)


@pytest.mark.parametrize("stepwell_app", [create_app(Settings(SHOP_APPROVAL_TIMEOUT=timedelta(milliseconds=200)))])
async def test_an_order_that_nobody_approves_expires(shop, cli):
    await cli.start(large_order())

    assert await cli.result() == cancelled("approval_expired")
    assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, RELEASED)


@pytest.mark.slow
async def test_an_order_that_another_system_cancelled_is_not_shipped(shop, cli):
    await cli.start(large_order())
    await shop.waiting("order-1")
    shop.database.sql("UPDATE orders SET status = 'cancelled'")
    await cli.signal("approve")

    assert await cli.result() == cancelled("cancelled_elsewhere")
    assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, RELEASED)


@pytest.mark.slow
async def test_a_cancel_undoes_the_order_and_ends_as_canceled(shop, cli):
    await cli.start(large_order())
    await shop.waiting("order-1")
    await cli.ok("cancel")

    assert (await cli.ending())["status"] == "CANCELED"
    assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, RELEASED)
    assert status(shop.database) == "cancelled"
    assert shop.database.value("SELECT outcome FROM stepwell.approvals") == "withdrawn"


@pytest.mark.slow
async def test_signals_of_the_wrong_shape_decide_nothing_and_odd_characters_are_escaped(shop, cli, caplog):
    await cli.start(large_order())
    wrong = [['"ops"'], ["[]"], ["7"], ['{"by": 7}'], ['{"who": "ops"}'], ["{}", "{}"]]
    for texts in wrong:
        await cli.signal("reject", *texts)
    await cli.signal("reject", '{"id": "not-this-one"}')
    await cli.signal("approve", r'{"by": "o\u0000ps\ud800", "reason": "fine\u001b[2J\nZoë"}')

    assert (await cli.result())["status"] == "completed"
    recorded = shop.database.sql("SELECT decided_by, reason FROM stepwell.approvals")
    assert recorded == [(r"o\x00ps\ud800", r"fine\x1b[2J\nZoë")]
    assert caplog.text.count("A signal decided nothing") == len(wrong)


@pytest.mark.slow
async def test_the_update_answers_or_refuses_with_a_reason(shop, cli):
    async def decide(text):
        return await cli("update", "execute", "--name", "decide", "--input", text, workflow_id="order-1")

    await cli.start(large_order())
    approval_id = (await shop.waiting("order-1"))["shipment"]

    assert '"approved": true or' in (await decide('{"by": "ops"}')).stderr
    assert f"Waiting: {approval_id}" in (await decide('{"approved": true, "id": "other"}')).stderr
    answer = json.loads((await decide('{"approved": false, "by": "ops", "reason": "fraud"}')).stdout)["result"]

    assert answer | {"at": None} == {
        "id": approval_id,
        "outcome": "rejected",
        "by": "ops",
        "reason": "fraud",
        "at": None,
    }
    assert await cli.result() == cancelled("rejected")


async def test_input_works_as_people_type_it(shop, cli):
    shop.database.sql("INSERT INTO accounts (id, balance) VALUES ('17850', 10)")
    shop.database.sql("INSERT INTO inventory (sku, available) VALUES ('71053', 5)")
    lines = (
        '{"sku": 71053, "quantity": "2", "unit_price": 1.0025}, {"sku": " 71053", "quantity": 3.0, "unit_price": "0"}'
    )
    await cli.start(f'{{"order_id": 7, "customer_id": 17850, "items": [{lines}]}}')

    assert await cli.result() == {"order_id": "7", "status": "completed", "reason": None}
    assert shop.database.value("SELECT balance FROM accounts WHERE id = '17850'") == Decimal("7.99")
    assert shop.database.value("SELECT available FROM inventory WHERE sku = '71053'") == 0


@pytest.mark.slow
async def test_bad_input_fails_the_workflow_names_the_field_and_writes_nothing(shop, cli, tmp_path):
    cases = [
        ([], "no arguments"),
        ([order(), order()], "2 arguments"),
        (['"an order"'], "should be an object"),
        (["[]"], "should be an object"),
        (["null"], "object"),
        ([{"order_id": "1", "items": order()["items"]}], "customer_id: Field required"),
        ([order() | {"coupon": "X"}], "coupon"),
        ([order() | {"items": []}], "items: List should have at least 1"),
        ([order(quantity=0)], "items[0].quantity"),
        ([order(quantity=1.5)], "items[0].quantity"),
        ([order(quantity=True)], "items[0].quantity"),
        ([order(quantity=10**30)], "items[0].quantity"),
        ([order(unit_price="-0.01")], "items[0].unit_price"),
        ([order(unit_price="NaN")], "items[0].unit_price: must be a number"),
        ([order(unit_price="7,50")], "items[0].unit_price: must be a number; a comma is ambiguous"),
        ([order(unit_price="1e13")], "items[0].unit_price"),
        ([order(unit_price="1e12", quantity=2)], "items: the total"),
        ([order("a\0b")], "order_id: must not hold NUL"),
        ([order(customer_id="x" * 101)], "customer_id"),
    ]
    for number, (inputs, _) in enumerate(cases):
        await cli.start(*inputs, workflow_id=f"bad-{number}")
    too_long = tmp_path / "order.json"
    too_long.write_text(json.dumps(order() | {"items": order()["items"] * 5001}))
    await cli.ok(
        "start", "--type", "OrderWorkflow", "--task-queue", "shop", "--input-file", too_long, workflow_id="long"
    )

    expected = {f"bad-{number}": words for number, (_, words) in enumerate(cases)} | {"long": "items: List should"}
    for workflow_id, words in expected.items():
        ending = await cli.ending(workflow_id)
        assert ending["status"] == "FAILED"
        assert words in ending["closeEvent"]["workflowExecutionFailedEventAttributes"]["failure"]["message"]
    for table in ("orders", "stepwell.sagas", "stepwell.outbox", "checkpoints"):
        assert shop.database.value(f"SELECT count(*) FROM {table}") == 0


@pytest.mark.slow
async def test_each_result_of_a_balance_change(shop, cli):
    cases = [
        ({"account_id": 42, "amount": 10.5}, ("applied", "10.50", 1)),
        ({"account_id": "42", "amount": "-0.50", "expected_version": 1}, ("applied", "10.00", 2)),
        ({"account_id": "42", "amount": "-1", "expected_version": "1"}, ("version_conflict", "10.00", 2)),
        ({"account_id": "42", "amount": "-10.01"}, ("insufficient_funds", "10.00", 2)),
        ({"account_id": "missing", "amount": "-1"}, ("insufficient_funds", "0.00", 0)),
    ]
    for number, (change, expected) in enumerate(cases):
        await cli.start(change, workflow="BalanceWorkflow", workflow_id=f"b{number}")
        result = await cli.result(f"b{number}")
        assert (result["status"], result["balance"], result["version"]) == expected

    await cli.start({"account_id": "42", "amount": "1.234"}, workflow="BalanceWorkflow", workflow_id="odd")
    assert (
        "amount: must be in whole cents"
        in (await cli.ending("odd"))["closeEvent"]["workflowExecutionFailedEventAttributes"]["failure"]["message"]
    )
    assert shop.database.sql("SELECT id, balance FROM accounts WHERE id IN ('42', 'missing')") == [("42", 10)]
