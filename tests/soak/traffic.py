"""Random orders, their customers and their operator, and an audit of the books afterwards."""

import asyncio
import random
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal

from temporalio.client import WorkflowFailureError
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from stepwell import Operations, SetupError
from tests.apps.shop import COMPLETED, PLACED, REFUNDED, RELEASED
from tests.guarantees.chain import whole_chain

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

    @property
    def id(self):
        return f"order-{self.order['order_id']}"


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


def open_shop(database):
    database.sql("INSERT INTO accounts SELECT 'c' || n, %s FROM generate_series(0, %s) n", FUNDS, CUSTOMERS)
    database.sql("INSERT INTO inventory SELECT 'p' || n, %s FROM generate_series(0, %s) n", UNITS, PRODUCTS)
    database.sql("INSERT INTO accounts VALUES ('poor', 0); INSERT INTO inventory VALUES ('sold out', 0)")


async def place(client, planned):
    options = {"id": planned.id, "task_queue": "shop", "id_reuse_policy": WorkflowIDReusePolicy.REJECT_DUPLICATE}
    with suppress(WorkflowAlreadyStartedError):
        await persistently(lambda: client.start_workflow("OrderWorkflow", planned.order, **options))
    if planned.action:
        await asyncio.sleep(random.random())  # so that it lands at any stage
    await act_on(client, planned)
    return await outcome_of(client, planned)


async def act_on(client, planned):
    handle = client.get_workflow_handle(planned.id)
    if planned.action:
        await persistently(handle.cancel if planned.action == "cancel" else lambda: handle.signal(planned.action))


async def outcome_of(client, planned):
    try:
        result = await persistently(client.get_workflow_handle(planned.id).result)
    except SetupError as error:  # A failover has lost the key of its result.
        return repr(error)
    except WorkflowFailureError as failure:
        cause = failure.cause
        if getattr(cause, "type", None) == "SagaUndone" and " was undone: " in cause.message:  # by a recovery
            return re.search(r" was undone: (\w+)", cause.message)[1]
        return "cancelled" if type(cause).__name__ == "CancelledError" else repr(cause)
    return result["reason"] or result["status"]


async def follow_runbook(client, orders):
    """What the runbook says to do after a failover. Gives the ids of the sagas that were ahead of the database."""
    operations, by_id = Operations(client), {planned.id: planned for planned in orders}

    async def recover(planned):
        if await operations.is_running(planned.id):
            await persistently(client.get_workflow_handle(planned.id).terminate)
        recovery = await operations.recover(planned.id)
        if recovery.outcome == "handed_over":
            action = "undo" if recovery.plan.facts.status == "undoing" else "resume"
            recovery = await operations.recover(planned.id, action)
        if recovery.outcome == "handed_over":
            assert "start the same workflow id" in recovery.detail, recovery
            await client.start_workflow("OrderWorkflow", planned.order, id=planned.id, task_queue="shop")
        if recovery.outcome != "undone":
            await act_on(client, planned)

    await operations.reconcile("shop")
    ahead = [saga.id for saga in await operations.needing_attention() if "lost" in saga.attention]
    for start in range(0, len(ahead), 8):
        await asyncio.gather(*(recover(by_id[saga_id]) for saga_id in ahead[start : start + 8]))
    return set(ahead)


async def all_are_listed(client, orders):
    """Temporal's list lags a little, and `reconcile` goes by it."""
    closed = client.list_workflows("WorkflowType = 'OrderWorkflow' AND CloseTime IS NOT NULL")
    return len({run.id async for run in closed}) >= len(orders)


def audit(database, orders, outcomes, serde, recovered=()):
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
        # A recovery undoes only as much as the database kept.
        allowed = EVENTS["cancelled" if planned.id in recovered and status != "completed" else planned.expected]
        if (outcome, statuses.get(order_id)) != (planned.expected, status) or emitted not in allowed:
            problems.append(
                f"order {order_id} should be {planned.expected}: {outcome}, {statuses.get(order_id)}, {emitted}"
            )
        chain = whole_chain(database, f"order-{order_id}", serde)
        if emitted and chain[-1].checkpoint["channel_values"]["status"] != status:
            problems.append(f"order {order_id}: its latest checkpoint is not {status}")
        if planned.expected == "completed":
            balances[planned.order["customer_id"]] += 0 if "payment_method" in planned.order else planned.total
            for item in planned.order["items"]:
                stock[item["sku"]] += item["quantity"]
    for name, balance in database.sql("SELECT id, balance FROM accounts"):
        if balance != (0 if name == "poor" else FUNDS - balances[name]):
            problems.append(f"account {name} has {balance}")
    for sku, available in database.sql("SELECT sku, available FROM inventory"):
        if available != (0 if sku == "sold out" else UNITS - stock[sku]):
            problems.append(f"product {sku} has {available}")
    left = database.sql(
        "SELECT id, status FROM stepwell.saga_summaries"
        " WHERE status NOT IN ('completed', 'undone') AND workflow_type <> 'StepwellRecovery'"
    )
    return problems + [f"{saga_id} is still {status}" for saga_id, status in left]
