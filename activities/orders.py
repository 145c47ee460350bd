"""Steps that place, ship and close an order."""

from sqlalchemy import update
from sqlalchemy.dialects.postgresql import insert

from activities.events import OrderCancelled, OrderCompleted, OrderPlaced, OrderShipped
from activities.models import CANCELLATION_REASONS, Order, Placement, Progress, Status
from activities.policy import ApprovalPolicy
from activities.status import SHIPPED_STATUSES, advance_status, locked_status, parse_status, require_not_shipped
from activities.stripe_gateway import StripeAccount
from activities.tables import OrderRow
from stepwell import Refused, StepwellError, Transaction, step


@step
async def place_order(tx: Transaction, order: Order) -> Placement:
    """Record the order."""
    if order.payment_method:
        tx.resource(StripeAccount).require()
    total, policy = order.total, tx.resource(ApprovalPolicy)
    columns = {"customer_id": order.customer_id, "total": total, "workflow_id": tx.saga_id, "lines": order.lines}
    record = insert(OrderRow).values(id=order.order_id, **columns).on_conflict_do_nothing()
    if await tx.scalar(record.returning(OrderRow.id)):
        placement = Placement(status=Status.PENDING, is_new=True)
        tx.emit(OrderPlaced(order_id=order.order_id, customer_id=order.customer_id, total=total), key=order.order_id)
    else:
        placement = await _adopt_existing_order(tx, order)
    if total > policy.above:
        placement.approve_within = policy.timeout
    tx.update(status=placement.status, total=total, reason=placement.reason)
    return placement


async def _adopt_existing_order(tx: Transaction, order: Order) -> Placement:
    """Take on an order whose row already exists, unless it is finished or another workflow has it."""
    row = await tx.get_one(OrderRow, order.order_id, with_for_update=True)
    placement = Placement(status=parse_status(row.id, row.status))
    if placement.status is Status.CANCELLED:
        placement.reason = row.reason if row.reason in CANCELLATION_REASONS else "cancelled_elsewhere"
    if placement.was_finished:
        return placement
    if row.workflow_id not in (None, tx.saga_id):
        raise StepwellError(f"order {row.id} is under way in the workflow {row.workflow_id}", type="OrderTaken")
    if row.customer_id not in (None, order.customer_id) or row.total not in (None, order.total):
        raise StepwellError(f"order {row.id} is on record with another customer_id or total", type="OrderDiffers")
    row.workflow_id, row.customer_id, row.total = tx.saga_id, order.customer_id, order.total
    row.lines = order.lines
    return placement


@place_order.undo
async def cancel_order(tx: Transaction, order: Order, placement: Placement) -> None:
    """Mark the order as cancelled."""
    if placement.was_finished:
        return
    status = await require_not_shipped(tx, order.order_id)
    if status is not Status.CANCELLED:
        cancel = update(OrderRow).where(OrderRow.id == order.order_id)
        await tx.execute(cancel.values(status="cancelled", reason=tx.undo_reason))
    if placement.is_new or status is not Status.CANCELLED:
        tx.emit(OrderCancelled(order_id=order.order_id, reason=tx.undo_reason), key=order.order_id)
    tx.update(status=Status.CANCELLED, reason=tx.undo_reason)


@step
async def has_shipped(tx: Transaction, order_id: str) -> bool:
    """Check whether another system shipped or cancelled the order while it waited."""
    status = await locked_status(tx, order_id)
    if status is Status.CANCELLED:
        raise Refused("cancelled_elsewhere")
    return status in SHIPPED_STATUSES


@step(point_of_no_return=True)
async def ship(tx: Transaction, order_id: str) -> Progress:
    """Record the shipment: the point of no return."""
    progress = await advance_status(tx, order_id, Status.SHIPPED)
    if progress.done_here:
        tx.emit(OrderShipped(order_id=order_id), key=order_id)
    return progress


@step
async def complete_order(tx: Transaction, order_id: str) -> Progress:
    """Close the order."""
    try:
        progress = await advance_status(tx, order_id, Status.COMPLETED)
    except Refused:
        # A refusal would be final. Past the point of no return a failure is retried, so the order completes once
        # someone corrects its row.
        raise StepwellError(f"another system cancelled order {order_id} after it had shipped") from None
    if progress.done_here:
        tx.emit(OrderCompleted(order_id=order_id), key=order_id)
    return progress
