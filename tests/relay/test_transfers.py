"""`TransferWorkflow`."""

import asyncio
import random
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from decimal import Decimal
from functools import partial

import pytest
from temporalio.exceptions import CancelledError

from stepwell.testing import eventually
from tests.apps.counting import is_drained
from tests.apps.shop import stock
from tests.conftest import failure_of, servers_of
from tests.faults.postgres import by_way_of, port_of
from tests.faults.proxy import Proxy
from tests.faults.temporal import has_event
from workers.main import app


@pytest.fixture
def stepwell_app():
    return app


@pytest.fixture
def shop(stepwell_worker):
    stock(stepwell_worker.database)
    return stepwell_worker


def transfer(reference="r", source="ada", target="poor", amount="10", **more):
    return {"reference": reference, "from_account": source, "to_account": target, "amount": amount, **more}


def balances(database):
    return dict(database.sql("SELECT id, balance FROM accounts"))


@pytest.mark.slow
async def test_the_money_moves_once_for_each_reference_and_each_failure_has_its_reason(shop):
    failures = {
        "reference_conflict": transfer(amount=11),
        "insufficient_funds": transfer("big", amount="990.01"),
        "unknown_account": transfer("lost", target="nobody"),
    }
    async with shop.relay():
        results = await asyncio.gather(*(shop.run("TransferWorkflow", transfer(), id=f"same-{n}") for n in range(3)))
        for reason, failing in failures.items():
            result = await shop.run("TransferWorkflow", failing, id=reason)
            assert (result["status"], result["reason"], result["transfer_id"]) == ("failed", reason, None)

    transfer_id = shop.database.value("SELECT id::text FROM transfers")
    assert results == [{"reference": "r", "status": "completed", "transfer_id": transfer_id, "reason": None}] * 3
    assert balances(shop.database) == {"ada": 990, "poor": 11}
    for field, bad in (("amount", transfer(amount=0)), ("to_account", transfer(target="ada"))):
        assert field in (await failure_of(shop.run("TransferWorkflow", bad, id=field))).message


@pytest.mark.slow
async def test_with_no_relay_a_transfer_times_out_or_is_cancelled_and_never_moves(shop):
    cancelled = await shop.start("TransferWorkflow", transfer("cancelled"), id="cancelled")
    assert (await shop.run("TransferWorkflow", transfer(timeout_seconds=1)))["reason"] == "timed_out"
    await cancelled.cancel()
    assert isinstance(await failure_of(cancelled), CancelledError)

    async with shop.relay():
        await eventually(lambda: is_drained(shop.database))
    assert balances(shop.database) == {"ada": 1000, "poor": 1}


@pytest.mark.slow
async def test_a_cancel_after_the_money_has_moved_reports_that_it_moved(shop):
    handle = await shop.start("TransferWorkflow", transfer())
    await has_event(handle, "TIMER_STARTED")
    async with replace(shop, app=replace(app, workflows=())).relay():  # which wakes no saga
        await eventually(lambda: "RequestAnswered.v1" in shop.database.events())
    await handle.cancel()

    assert (await asyncio.wait_for(handle.result(), 60))["status"] == "completed"
    assert balances(shop.database) == {"ada": 990, "poor": 11}


@pytest.mark.slow
async def test_a_transfer_survives_a_crash_at_any_point(crash_test):
    def check(database, outcome):
        assert (outcome.result["status"], balances(database)) == ("completed", {"ada": 990, "poor": 11})

    await crash_test(app, "TransferWorkflow", transfer(), setup=stock, check=check, sample=2)


@pytest.mark.slow
@pytest.mark.parametrize("count", [30, pytest.param(500, marks=pytest.mark.soak)])
async def test_crossing_transfers_under_faults_conserve_the_total_and_match_the_books(
    stepwell_client, stepwell_temporal, spawn, fork, count
):
    shop, rng, names = stepwell_client, random.Random(1), "abcd"
    database = shop.database
    database.sql("INSERT INTO accounts (id, balance) SELECT unnest(%s::text[]), 100", list(names))
    # Some have a timeout so short that it races their handler.
    transfers = [
        transfer(
            str(n),
            *rng.sample(names, 2),
            str(Decimal(rng.randrange(1, 9000)) / 100),
            timeout_seconds=rng.choice([1, 3, 300]),
        )
        for n in range(count)
    ]
    window, finished = asyncio.Semaphore(20), []

    async def run_transfer(planned):
        async with window:
            result = await shop.run(
                "TransferWorkflow", planned, id=planned["reference"], task_timeout=timedelta(seconds=4)
            )
        finished.append(result)
        return result

    with Proxy(port_of(database.url)) as to_postgres, Proxy(int(stepwell_temporal.rpartition(":")[2])) as to_temporal:
        through_proxies = {
            "DATABASE_URL": by_way_of(database.url, to_postgres.port),
            "TEMPORAL_ADDRESS": f"127.0.0.1:{to_temporal.port}",
        }
        start_relay = partial(fork, "relay", **servers_of(shop) | through_proxies)
        relays, worker = [start_relay() for _ in range(3)], spawn(shop, relay=False)
        running = asyncio.gather(*map(run_transfer, transfers))
        for number, progress in enumerate(range(5, count - 15, 25)):
            await eventually(lambda progress=progress: len(finished) >= progress)
            relays.pop(rng.randrange(3)).kill()
            relays.append(start_relay())
            proxy = to_temporal if number % 2 else to_postgres
            proxy.cut()
            await asyncio.sleep(1)  # the length of the outage
            proxy.restore()
            if number % 4 == 3:
                worker.kill()
                worker = spawn(shop, relay=False)
        results = await running
        await eventually(lambda: is_drained(database))

    expected = Counter(dict.fromkeys(names, Decimal(100)))
    for planned, result in zip(transfers, results, strict=True):
        if result["status"] == "completed":
            expected[planned["from_account"]] -= Decimal(planned["amount"])
            expected[planned["to_account"]] += Decimal(planned["amount"])
    print(Counter(result["reason"] or "completed" for result in results))
    assert (balances(database), sum(expected.values()), min(expected.values()) >= 0) == (dict(expected), 400, True)
    on_record = dict(database.sql("SELECT reference, id::text FROM transfers"))
    assert on_record and on_record == {r["reference"]: r["transfer_id"] for r in results if r["status"] == "completed"}
    assert database.value("SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()") == 0
