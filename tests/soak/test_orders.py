"""Minutes of orders under random faults, and then an audit of the books. `make soak` prints its figures."""

import asyncio
import base64
import os
import random
import signal
import statistics
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

import pytest
from temporalio.client import Client, WorkflowFailureError
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from stepwell.testing import Harness, eventually
from stepwell.testing.database import Databases
from stepwell.testing.servers import running_postgres, running_temporal
from tests.apps.shop import COMPLETED, PLACED, REFUNDED, RELEASED
from tests.faults.postgres import by_way_of, crash
from tests.faults.proxy import Proxy
from tests.guarantees.chain import whole_chain
from workers.main import app

ORDERS = int(os.environ.get("SOAK_ORDERS", 5000))
SEED = int(os.environ.get("SOAK_SEED", 1))
FAULTS = ORDERS // 48
IN_FLIGHT = 48
CUSTOMERS = PRODUCTS = 200
FUNDS, UNITS = Decimal(1_000_000), 1_000_000

EVENTS = {
    "completed": [COMPLETED],
    "insufficient_funds": [[*PLACED, "OrderCancelled.v1"]],
    "out_of_stock": [REFUNDED],
    "rejected": [RELEASED],
    "cancelled": [[], [*PLACED, "OrderCancelled.v1"], REFUNDED, RELEASED],
}


@dataclass
class Planned:
    order: dict
    total: Decimal
    action: str | None
    expected: str


def plan(number, rng):
    kind = rng.choices(["small", "approve", "reject", "cancel", "poor", "sold out"], [60, 12, 8, 8, 6, 6])[0]
    price = Decimal(rng.randrange(1, 800)) / 100 + (101 if kind in ("approve", "reject", "cancel") else 0)
    skus = [f"p{rng.randrange(PRODUCTS)}" for _ in range(rng.randint(1, 4))] + ["sold out"] * (kind == "sold out")
    items = [{"sku": sku, "quantity": rng.randint(1, 3), "unit_price": str(price)} for sku in skus]
    customer = "poor" if kind == "poor" else f"c{rng.randrange(CUSTOMERS)}"
    expected = {"reject": "rejected", "cancel": "cancelled", "poor": "insufficient_funds", "sold out": "out_of_stock"}
    return Planned(
        {"order_id": str(number), "customer_id": customer, "items": items},
        price * sum(item["quantity"] for item in items),
        kind if kind in ("approve", "reject", "cancel") else None,
        expected.get(kind, "completed"),
    )


async def persistently(call):
    """As a client must while the server restarts."""
    for _ in range(600):
        try:
            return await call()
        except RPCError as error:
            if error.status is RPCStatusCode.NOT_FOUND:
                return None  # a repeated signal, to a workflow that the first has ended
            await asyncio.sleep(0.2)
    raise AssertionError("Temporal did not come back")


async def place(client, planned):
    workflow_id = f"order-{planned.order['order_id']}"
    options = {"id": workflow_id, "task_queue": "shop", "id_reuse_policy": WorkflowIDReusePolicy.REJECT_DUPLICATE}
    with suppress(WorkflowAlreadyStartedError):
        await persistently(lambda: client.start_workflow("OrderWorkflow", planned.order, **options))
    handle = client.get_workflow_handle(workflow_id)
    if planned.action:
        await asyncio.sleep(random.random())  # so that it lands at any stage
        await persistently(handle.cancel if planned.action == "cancel" else lambda: handle.signal(planned.action))
    try:
        result = await persistently(handle.result)
    except WorkflowFailureError as failure:
        return "cancelled" if type(failure.cause).__name__ == "CancelledError" else repr(failure.cause)
    return result["reason"] or result["status"]


class Saboteur:
    def __init__(self, shop, postgres, temporal, proxies, spawn, rng):
        self.shop, self.postgres, self.temporal, self.proxies, self.rng = shop, postgres, temporal, proxies, rng
        url, address = by_way_of(shop.database.url, proxies[0].port), f"127.0.0.1:{proxies[1].port}"
        self.spawn = lambda: spawn(shop, database_url=url, address=address, relay=False)
        self.workers = [self.spawn(), self.spawn()]
        self.struck = Counter()
        self.kills = []

    async def strike(self):
        faults = {self.kill_a_worker: 10, self.freeze_a_worker: 2, self.crash_postgres: 2, self.cut_postgres: 2}
        faults |= {self.lose_acknowledgements: 2, self.cut_temporal: 1, self.restart_temporal: 1}
        [fault] = self.rng.choices(list(faults), list(faults.values()))
        self.struck[fault.__name__] += 1
        await fault()

    async def kill_a_worker(self):
        victim = self.workers.pop(self.rng.randrange(2))
        victim.kill()
        killed_at = self.shop.database.value("SELECT clock_timestamp()")
        # The orders that it was in the middle of.
        ids = {point.rpartition(" in ")[2] for point in victim.trail()[-200:]}
        query = "SELECT id, seq FROM stepwell.saga_summaries JOIN stepwell.sagas USING (id) WHERE id = ANY(%s)"
        rows = self.shop.database.sql(query + " AND saga_summaries.status IN ('running', 'undoing')", list(ids))
        self.kills += [(saga_id, seq, killed_at) for saga_id, seq in rows]
        self.workers.append(self.spawn())

    async def freeze_a_worker(self):
        victim = self.rng.choice(self.workers)
        os.kill(victim.pid, signal.SIGSTOP)
        await asyncio.sleep(self.rng.choice([1, 3, 12]))
        os.kill(victim.pid, signal.SIGCONT)

    async def crash_postgres(self):
        await crash(self.postgres)

    async def cut_postgres(self):
        await self._cut(self.proxies[0])

    async def cut_temporal(self):
        await self._cut(self.proxies[1])

    async def lose_acknowledgements(self):
        self.proxies[0].lose_acknowledgements += 5

    async def restart_temporal(self):
        self.temporal.process.stop(signal.SIGKILL)
        self.temporal.start()

    async def _cut(self, proxy):
        self.rng.choice([proxy.cut, proxy.go_silent])()
        await asyncio.sleep(self.rng.uniform(0.5, 3))
        proxy.restore()

    def replace_the_dead(self):
        """A worker that starts while Temporal is away exits, and its supervisor starts another."""
        self.workers = [worker if worker.exit_code is None else self.spawn() for worker in self.workers]

    def seconds_to_move_again(self):
        query = "SELECT extract(epoch FROM at - %s)::float FROM stepwell.journal WHERE saga_id = %s AND seq = %s"
        return [self.shop.database.value(query, at, saga_id, seq + 1) for saga_id, seq, at in self.kills]


def audit(database, orders, outcomes, serde):
    problems = []
    balances, stock = Counter(), Counter()
    statuses = dict(database.sql("SELECT id, status FROM orders"))
    events = dict(
        database.sql(
            "SELECT aggregateid, array_agg(type ORDER BY position) FROM stepwell.outbox"
            " WHERE aggregatetype = 'order' GROUP BY 1"
        )
    )
    for planned, outcome in zip(orders, outcomes, strict=True):
        order_id, emitted = planned.order["order_id"], events.get(planned.order["order_id"], [])
        status = "completed" if planned.expected == "completed" else "cancelled" if emitted else None
        if (outcome, statuses.get(order_id)) != (planned.expected, status) or emitted not in EVENTS[planned.expected]:
            problems.append(
                f"order {order_id} should be {planned.expected}: {outcome}, {statuses.get(order_id)}, {emitted}"
            )
        chain = whole_chain(database, f"order-{order_id}", serde)
        if emitted and chain[-1].checkpoint["channel_values"]["status"] != status:
            problems.append(f"order {order_id}: its latest checkpoint is not {status}")
        if planned.expected == "completed":
            balances[planned.order["customer_id"]] += planned.total
            for item in planned.order["items"]:
                stock[item["sku"]] += item["quantity"]
    for name, balance in database.sql("SELECT id, balance FROM accounts"):
        if balance != (0 if name == "poor" else FUNDS - balances[name]):
            problems.append(f"account {name} has {balance}")
    for sku, available in database.sql("SELECT sku, available FROM inventory"):
        if available != (0 if sku == "sold out" else UNITS - stock[sku]):
            problems.append(f"product {sku} has {available}")
    left = database.sql("SELECT id, status FROM stepwell.saga_summaries WHERE status NOT IN ('completed', 'undone')")
    return problems + [f"{saga_id} is still {status}" for saga_id, status in left]


@pytest.mark.soak
@pytest.mark.parametrize("encrypted", [False, True], ids=["clear", "encrypted"])
async def test_the_books_are_right_after_thousands_of_orders_under_faults(spawn, monkeypatch, encrypted):
    if encrypted:
        monkeypatch.setenv("STEPWELL_MASTER_KEYS", base64.b64encode(os.urandom(32)).decode())
    rng = random.Random(SEED)
    orders = [plan(number, rng) for number in range(ORDERS)]
    with (
        running_postgres(fsync="on") as postgres,
        running_temporal() as temporal,
        Databases(postgres).clone(app) as database,
        Proxy(postgres.port) as to_postgres,
        Proxy(temporal.port) as to_temporal,
    ):
        database.sql("INSERT INTO accounts SELECT 'c' || n, %s FROM generate_series(0, %s) n", FUNDS, CUSTOMERS)
        database.sql("INSERT INTO inventory SELECT 'p' || n, %s FROM generate_series(0, %s) n", UNITS, PRODUCTS)
        database.sql("INSERT INTO accounts VALUES ('poor', 0); INSERT INTO inventory VALUES ('sold out', 0)")
        plugin = app.plugin(database.url)
        client = await Client.connect(temporal.address, plugins=[plugin] * encrypted)
        saboteur = Saboteur(Harness(app, database, client), postgres, temporal, [to_postgres, to_temporal], spawn, rng)
        window, started, finished = asyncio.Semaphore(IN_FLIGHT), time.monotonic(), []

        async def one(planned):
            async with window:
                outcome = await place(client, planned)
            finished.append(outcome)
            return outcome

        def has_finished(count):
            saboteur.replace_the_dead()
            return len(finished) >= count

        placing = asyncio.gather(*map(one, orders))
        try:
            # By progress and not by the clock, so that each fault meets orders in flight.
            for number in range(1, FAULTS + 1):
                await eventually(partial(has_finished, number * ORDERS // (FAULTS + 3)), within=180)
                await saboteur.strike()
            await eventually(partial(has_finished, ORDERS), within=300)
            outcomes, seconds = await placing, time.monotonic() - started
        finally:
            placing.cancel()
            for worker in saboteur.workers:
                worker.kill()
        problems = audit(database, orders, outcomes, plugin.serializer() if encrypted else None)
        assert database.value("SELECT count(*) FROM stepwell.keys") == ORDERS * encrypted
        await plugin.runtime.database.close()
        delays = sorted(delay for delay in saboteur.seconds_to_move_again() if delay is not None)

    print(f"\n{ORDERS} orders and {FAULTS} faults in {seconds:.0f} s, seed {SEED}: {len(problems)} discrepancies")
    print(f"outcomes: {dict(Counter(outcomes))}\nfaults: {dict(saboteur.struck)}")
    if len(delays) > 1:
        median, p95 = statistics.median(delays), statistics.quantiles(delays, n=20)[-1]
        print(f"kill to next commit ({len(delays)}): median {median:.1f} s, p95 {p95:.1f} s, most {delays[-1]:.1f} s")
    assert problems == []
