"""The order's row is the truth, and other writers are welcome."""

import asyncio
from decimal import Decimal

import psycopg
import pytest

from stepwell.testing import eventually
from tests.apps.shop import COMPLETED, RELEASED, RESERVED, UNTOUCHED, books, large_order, order, status, stock
from tests.conftest import failure_of
from workers.settings import Settings


@pytest.mark.slow
async def test_an_order_that_another_system_put_there_is_taken_up_from_where_it_stands(shop):
    expected = {
        "pending": COMPLETED[1:],
        "payment_processed": COMPLETED[2:],
        "inventory_reserved": COMPLETED[3:],
        "shipped": COMPLETED[4:],
        "completed": [],
    }
    for stands, events in expected.items():
        shop.database.sql("INSERT INTO orders (id, status) VALUES (%s, %s)", stands, stands)

        assert (await shop.run("OrderWorkflow", order(stands), id=f"w-{stands}"))["status"] == "completed"
        assert (shop.database.events(stands), status(shop.database, stands)) == (events, "completed")
    assert books(shop.database) == (985, 96)


@pytest.mark.slow
async def test_a_payment_that_another_system_took_is_not_refunded_here(shop):
    shop.database.sql("INSERT INTO orders (id, status) VALUES ('1', 'payment_processed')")

    assert (await shop.run("OrderWorkflow", order(sku="LAMP")))["reason"] == "out_of_stock"
    assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, ["OrderCancelled.v1"])


@pytest.mark.slow
async def test_an_order_shipped_elsewhere_while_it_waits_is_not_refunded_by_a_rejection(shop):
    handle = await shop.start("OrderWorkflow", large_order())
    await shop.waiting()
    shop.database.sql("UPDATE orders SET status = 'shipped'")
    await handle.signal("reject")

    assert (await handle.result())["status"] == "completed"
    assert (books(shop.database), shop.database.events("1")) == ((850, 80), [*RESERVED, "OrderCompleted.v1"])


@pytest.mark.slow
async def test_an_order_shipped_elsewhere_while_it_waits_needs_a_person_by_a_cancel(shop):
    handle = await shop.start("OrderWorkflow", large_order())
    await shop.waiting()
    shop.database.sql("UPDATE orders SET status = 'shipped'")
    await handle.cancel()

    assert "another system has shipped order 1" in (await failure_of(handle)).message
    assert (books(shop.database), status(shop.database)) == ((850, 80), "shipped")
    assert shop.database.status("test") == "needs_attention"


@pytest.mark.slow
async def test_a_status_that_the_shop_does_not_know_fails_and_changes_nothing(shop):
    shop.database.sql("INSERT INTO orders (id, status) VALUES ('1', 'on_hold')")

    assert "'on_hold'" in (await failure_of(shop.run("OrderWorkflow", order()))).message
    assert (books(shop.database), status(shop.database)) == (UNTOUCHED, "on_hold")


@pytest.mark.slow
async def test_a_second_workflow_names_the_first_and_later_gets_its_outcome(shop):
    first = await shop.start("OrderWorkflow", large_order(), id="first")
    await shop.waiting("first")

    failure = await failure_of(shop.run("OrderWorkflow", large_order(), id="second"))
    assert "under way in the workflow first" in failure.message
    assert shop.database.events("1") == RESERVED

    await first.signal("reject")
    assert await first.result() == await shop.run("OrderWorkflow", large_order(), id="third")
    assert (books(shop.database), shop.database.events("1")) == (UNTOUCHED, RELEASED)


@pytest.mark.slow
async def test_workflows_that_race_for_one_order_charge_it_once(shop):
    runs = [shop.run("OrderWorkflow", order(), id=f"racer-{number}") for number in range(6)]
    endings = await asyncio.gather(*runs, return_exceptions=True)

    assert {"order_id": "1", "status": "completed", "reason": None} in endings
    assert all("under way in" in ending.cause.message for ending in endings if isinstance(ending, Exception))
    assert (books(shop.database), shop.database.events("1")) == ((985, 98), COMPLETED)


@pytest.mark.slow
async def test_orders_that_race_for_the_last_stock_never_oversell(shop):
    runs = [shop.run("OrderWorkflow", order(str(n), quantity=30, unit_price=1), id=f"o{n}") for n in range(6)]

    assert sorted(str(result["reason"]) for result in await asyncio.gather(*runs)) == 3 * ["None"] + 3 * [
        "out_of_stock"
    ]
    assert books(shop.database) == (910, 10)


@pytest.mark.slow
async def test_an_order_takes_all_of_its_lines_or_none(shop):
    both = order() | {"items": order()["items"] + order(sku="LAMP")["items"]}
    too_many = order("2") | {"items": order(quantity=51, unit_price=0)["items"] * 2}

    assert (await shop.run("OrderWorkflow", both, id="a"))["reason"] == "out_of_stock"
    assert (await shop.run("OrderWorkflow", too_many, id="b"))["reason"] == "out_of_stock"
    assert books(shop.database) == UNTOUCHED


async def test_totals_of_zero_and_of_exactly_the_threshold_need_no_approval(shop):
    assert (await shop.run("OrderWorkflow", order("1", unit_price=0), id="a"))["status"] == "completed"
    assert (await shop.run("OrderWorkflow", order("2", unit_price="50.002"), id="b"))["status"] == "completed"
    assert books(shop.database) == (900, 96)


@pytest.mark.slow
async def test_an_order_of_the_most_lines_allowed_completes(shop):
    shop.database.sql("INSERT INTO inventory SELECT 'SKU-' || n, 1 FROM generate_series(1, 5000) AS n")
    items = [{"sku": f"SKU-{n}", "quantity": 1, "unit_price": "0.03"} for n in range(1, 5001)]
    handle = await shop.start("OrderWorkflow", order() | {"items": items})
    await handle.signal("approve")

    assert (await handle.result())["status"] == "completed"
    assert books(shop.database)[0] == 850
    assert shop.database.value("SELECT sum(available) FROM inventory WHERE sku LIKE 'SKU-%%'") == 0


@pytest.mark.slow
async def test_no_input_from_a_python_client_fails_the_workflow(shop):
    assert "order_id, customer_id, items" in (await failure_of(shop.run("OrderWorkflow", None))).message


async def test_the_default_wait_is_three_days(stepwell_time_skipping, stepwell_clock):
    shop = stepwell_time_skipping
    stock(shop.database)
    started = await stepwell_clock.get_current_time()

    assert (await shop.run("OrderWorkflow", large_order()))["reason"] == "approval_expired"
    assert round(((await stepwell_clock.get_current_time()) - started).total_seconds() / 3600) == 72
    assert books(shop.database) == UNTOUCHED


@pytest.mark.slow
async def test_balance_changes_that_race_lose_no_update(shop):
    change = {"account_id": "new", "amount": "0.10"}
    results = await asyncio.gather(*(shop.run("BalanceWorkflow", change, id=f"b{n}") for n in range(12)))

    assert sorted(result["version"] for result in results) == list(range(1, 13))
    assert shop.database.sql("SELECT balance, version FROM accounts WHERE id = 'new'") == [(Decimal("1.20"), 12)]


@pytest.mark.slow
async def test_of_changes_that_expect_one_version_only_one_applies(shop):
    change = {"account_id": "ada", "amount": "-1", "expected_version": 1}
    results = await asyncio.gather(*(shop.run("BalanceWorkflow", change, id=f"b{n}") for n in range(5)))

    assert sorted(result["status"] for result in results) == ["applied"] + 4 * ["version_conflict"]
    assert books(shop.database)[0] == 999


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("90", 90),
        ("2s", 2),
        ("1h30m", 5400),
        ("3 days", 259200),
        ("1 Day, 2 hours", 93600),
        ("PT5M", 300),
        ("0:10:00", 600),
    ],
)
def test_the_timeout_is_read_as_people_write_it(monkeypatch, text, seconds):
    monkeypatch.setenv("SHOP_APPROVAL_TIMEOUT", text)
    assert Settings().shop_approval_timeout.total_seconds() == seconds


@pytest.mark.slow
async def test_a_balance_change_keeps_the_write_of_a_system_that_ignores_versions(shop):
    with psycopg.connect(shop.database.url) as other:
        other.execute("UPDATE accounts SET balance = balance - 400 WHERE id = 'ada'")
        handle = await shop.start("BalanceWorkflow", {"account_id": "ada", "amount": 1})
        await eventually(lambda: shop.database.value("SELECT count(*) FROM pg_locks WHERE NOT granted"))

    assert (await handle.result())["balance"] == "601.00"


@pytest.mark.slow
async def test_an_order_cancelled_elsewhere_says_so_even_if_rejected_and_keeps_their_reason(shop):
    handle = await shop.start("OrderWorkflow", large_order())
    await shop.waiting()
    shop.database.sql("UPDATE orders SET status = 'cancelled', reason = 'fraud'")
    await handle.signal("reject")

    assert (await handle.result())["reason"] == "cancelled_elsewhere"
    assert (await shop.run("OrderWorkflow", large_order(), id="again"))["reason"] == "cancelled_elsewhere"
    assert (books(shop.database), shop.database.value("SELECT reason FROM orders")) == (UNTOUCHED, "fraud")


@pytest.mark.slow
async def test_an_order_cancelled_after_shipping_completes_once_its_row_is_put_right(shop):
    shop.database.sql(
        "CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.status := 'cancelled';"
        " RETURN NEW; END $$; CREATE TRIGGER meddle BEFORE UPDATE ON orders FOR EACH ROW"
        " WHEN (OLD.status = 'inventory_reserved') EXECUTE FUNCTION meddle()"
    )
    handle = await shop.start("OrderWorkflow", order())
    await eventually(lambda: shop.database.value("SELECT count(*) FROM stepwell.failures"))
    shop.database.sql("UPDATE orders SET status = 'shipped'")

    assert ((await handle.result())["status"], shop.database.events("1")) == ("completed", COMPLETED)


@pytest.mark.slow
async def test_an_order_that_is_on_record_for_someone_else_charges_nobody(shop):
    shop.database.sql("INSERT INTO orders (id, customer_id) VALUES ('1', 'poor')")

    assert "another customer_id" in (await failure_of(shop.run("OrderWorkflow", order()))).message
    assert (books(shop.database), status(shop.database)) == (UNTOUCHED, "pending")


@pytest.mark.slow
async def test_an_order_of_too_many_bytes_names_its_field(shop):
    wide = order() | {"items": order(sku="é" * 100)["items"] * 4500}

    assert "items: the order must be at most" in (await failure_of(shop.run("OrderWorkflow", wide))).message
