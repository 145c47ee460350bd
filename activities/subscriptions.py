"""Steps that open, change and close a subscription."""

from datetime import datetime
from decimal import Decimal

from sqlalchemy import func, select
from sqlalchemy.dialects.postgresql import insert

from activities.events import (
    PlanChanged,
    RenewalDeclined,
    SubscriptionCancelled,
    SubscriptionEnded,
    SubscriptionStarted,
    SubscriptionSuspended,
)
from activities.intervals import add_intervals
from activities.subscription_models import (
    OPEN_STATUSES,
    Plan,
    Subscription,
    SubscriptionReport,
    SubscriptionResult,
    SubscriptionStatus,
)
from activities.tables import Account, SubscriptionRow
from stepwell import Refused, StepwellError, Transaction, step


@step
async def open_subscription(tx: Transaction, subscription: Subscription) -> SubscriptionResult | None:
    """Record the subscription.

    If it is on record already and has finished, change nothing and return its outcome.
    """
    key, fields = subscription.subscription_id, subscription.model_dump(include={"customer_id", "plan", "price"})
    record = insert(SubscriptionRow).values(id=key, workflow_id=tx.saga_id, every=subscription.every, **fields)
    is_new = await tx.scalar(record.on_conflict_do_nothing().returning(SubscriptionRow.id))
    row = await tx.get_one(SubscriptionRow, key)
    update_report(tx, row)
    if not is_new:
        if row.status in OPEN_STATUSES:
            problem = f"subscription {key} is under way in the workflow {row.workflow_id}"
            raise StepwellError(problem, type="SubscriptionTaken")
        return _result(row)
    if await tx.get(Account, subscription.customer_id) is None:
        raise Refused("unknown_customer")
    tx.emit(SubscriptionStarted(subscription_id=key, **fields), key=key)
    return None


@open_subscription.undo
async def cancel_subscription(tx: Transaction, subscription: Subscription, earlier: SubscriptionResult | None) -> None:
    """Mark the subscription as cancelled."""
    if earlier:
        return
    row = await locked_subscription(tx, subscription.subscription_id)
    if row.status != SubscriptionStatus.CANCELLED:
        row.status, row.reason = SubscriptionStatus.CANCELLED, tx.undo_reason
    tx.emit(SubscriptionCancelled(subscription_id=row.id, reason=tx.undo_reason), key=row.id)
    update_report(tx, row)


@step
async def switch_plan(tx: Transaction, subscription_id: str, plan: Plan) -> tuple[str, Decimal]:
    """Put the subscription on another plan.

    The result is the name and the price of the plan that it was on.
    """
    row = await require_open(tx, subscription_id)
    previous = row.plan, row.price
    _set_plan(tx, row, plan.plan, plan.price)
    return previous


@switch_plan.undo
async def switch_back(tx: Transaction, subscription_id: str, _plan: Plan, previous: tuple[str, Decimal]) -> None:
    """Put the subscription back on its previous plan."""
    _set_plan(tx, await locked_subscription(tx, subscription_id), *previous)


def _set_plan(tx: Transaction, row: SubscriptionRow, plan: str, price: Decimal) -> None:
    if (row.plan, row.price) != (plan, price):
        row.plan, row.price = plan, price
        tx.emit(PlanChanged(subscription_id=row.id, plan=plan, price=price), key=row.id)
    update_report(tx, row)


@step
async def record_decline(tx: Transaction, subscription: Subscription, attempt: int, reason: str) -> datetime:
    """Mark the subscription as past due, and return when to try again."""
    row = await require_open(tx, subscription.subscription_id)
    row.status, row.reason = SubscriptionStatus.PAST_DUE, reason
    planned = add_intervals(end_of_period(row, row.periods_paid), subscription.retry_every, attempt)
    # Or an outage would use up all the retries at once, and leave the customer no time to pay.
    retry_at = max(planned, add_intervals(await database_time(tx), subscription.retry_every, 1))
    period = row.periods_paid + 1
    tx.emit(RenewalDeclined(subscription_id=row.id, period=period, reason=reason, retry_at=retry_at), key=row.id)
    update_report(tx, row)
    return retry_at


@step(point_of_no_return=True)
async def suspend_subscription(tx: Transaction, subscription_id: str, reason: str) -> SubscriptionResult:
    """Suspend the subscription, because its last retry was declined."""
    row = await require_open(tx, subscription_id)
    row.status, row.reason = SubscriptionStatus.SUSPENDED, reason
    tx.emit(SubscriptionSuspended(subscription_id=row.id, reason=reason), key=row.id)
    update_report(tx, row)
    return _result(row)


@step(point_of_no_return=True)
async def end_subscription(tx: Transaction, subscription_id: str) -> SubscriptionResult:
    """End the subscription, because its last period is over."""
    row = await require_open(tx, subscription_id)
    row.status = SubscriptionStatus.ENDED
    tx.emit(SubscriptionEnded(subscription_id=row.id), key=row.id)
    update_report(tx, row)
    return _result(row)


async def locked_subscription(tx: Transaction, subscription_id: str) -> SubscriptionRow:
    """Lock and return the subscription's row, which must be this workflow's."""
    row = await tx.get(SubscriptionRow, subscription_id, with_for_update=True)
    if row is None or row.workflow_id != tx.saga_id:
        advice = "Start a subscription with one argument."
        raise StepwellError(f"subscription {subscription_id} is not on record for this workflow. {advice}")
    return row


async def require_open(tx: Transaction, subscription_id: str) -> SubscriptionRow:
    """Lock and return the subscription's row, or refuse if the subscription has finished."""
    row = await locked_subscription(tx, subscription_id)
    if row.status == SubscriptionStatus.CANCELLED:
        raise Refused("cancelled_elsewhere")
    if row.status not in OPEN_STATUSES:
        raise Refused("subscription_finished", f"subscription {row.id} is {row.status}")
    return row


def end_of_period(row: SubscriptionRow, period: int) -> datetime:
    """Return when a period ends. It is counted from the start, so that a short month or a late payment moves none."""
    return add_intervals(row.started_at, row.every, period)


async def database_time(tx: Transaction) -> datetime:
    """Return the time by the database's clock."""
    return (await tx.execute(select(func.now()))).scalar_one()


def update_report(tx: Transaction, row: SubscriptionRow) -> None:
    """Copy the row to the saga's state, where the `status` query finds it."""
    report = SubscriptionReport(
        subscription_id=row.id,
        status=SubscriptionStatus(row.status),
        plan=row.plan,
        price=row.price,
        periods_paid=row.periods_paid,
        paid_until=end_of_period(row, row.periods_paid) if row.periods_paid else None,
    )
    tx.update(report=report)


def _result(row: SubscriptionRow) -> SubscriptionResult:
    return SubscriptionResult(subscription_id=row.id, status=SubscriptionStatus(row.status), reason=row.reason)
