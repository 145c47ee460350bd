"""Steps that open and close an order."""

from sqlalchemy import update
from sqlalchemy.dialects.postgresql import insert

from activities.events import OrderCancelled, OrderCompleted, OrderPlaced, OrderShipped
from activities.models import Order, Placement, Progress, Status
from activities.policy import ApprovalPolicy
from activities.status import GONE_OUT, advance, known_status, locked_status, require_not_shipped
from activities.tables import OrderRow
from stepwell import StepwellError, Transaction, step


@step
async def place_order(tx: Transaction, order: Order) -> Placement:
    """Record the order."""
    total, policy = order.total, tx.resource(ApprovalPolicy)
    ours = {"customer_id": order.customer_id, "total": total, "workflow_id": tx.saga_id}
    record = insert(OrderRow).values(id=order.order_id, **ours).on_conflict_do_nothing()
    if await tx.scalar(record.returning(OrderRow.id)):
        placement = Placement(status=Status.PENDING, is_new=True)
        tx.emit(OrderPlaced(order_id=order.order_id, customer_id=order.customer_id, total=total), key=order.order_id)
    else:
        placement = await _take_up(tx, order)
    if total > policy.above:
        placement.approve_within = policy.timeout
    tx.update(status=placement.status, total=total, reason=placement.reason)
    return placement


async def _take_up(tx: Transaction, order: Order) -> Placement:
    row = await tx.get_one(OrderRow, order.order_id, with_for_update=True)
    placement = Placement(status=known_status(row.id, row.status))
    if placement.status is Status.CANCELLED:
        placement.reason = row.reason or "cancelled_elsewhere"
    if placement.was_finished:
        return placement
    if row.workflow_id not in (None, tx.saga_id):
        raise StepwellError(f"order {row.id} is under way in the workflow {row.workflow_id}", type="OrderTaken")
    row.workflow_id = tx.saga_id
    row.customer_id = row.customer_id or order.customer_id
    row.total = order.total if row.total is None else row.total
    return placement


@place_order.undo
async def cancel_order(tx: Transaction, order: Order, placement: Placement) -> None:
    """Mark the order as cancelled."""
    if placement.was_finished:
        return
    status = await require_not_shipped(tx, order.order_id)
    # To whoever asks later, a cancel of this workflow is a cancel from elsewhere.
    reason = "cancelled_elsewhere" if tx.undo_reason == "cancelled" else tx.undo_reason
    await tx.execute(update(OrderRow).where(OrderRow.id == order.order_id).values(status="cancelled", reason=reason))
    if placement.is_new or status is not Status.CANCELLED:
        tx.emit(OrderCancelled(order_id=order.order_id, reason=tx.undo_reason), key=order.order_id)
    tx.update(status=Status.CANCELLED, reason=tx.undo_reason)


@step
async def has_shipped(tx: Transaction, order_id: str) -> bool:
    """Check that no other system shipped the order while it waited."""
    return await locked_status(tx, order_id) in GONE_OUT


@step(point_of_no_return=True)
async def ship(tx: Transaction, order_id: str) -> Progress:
    """Record the shipment: the point of no return."""
    progress = await advance(tx, order_id, Status.SHIPPED)
    if progress.done_here:
        tx.emit(OrderShipped(order_id=order_id), key=order_id)
    return progress


@step
async def complete_order(tx: Transaction, order_id: str) -> Progress:
    """Close the order."""
    progress = await advance(tx, order_id, Status.COMPLETED)
    if progress.done_here:
        tx.emit(OrderCompleted(order_id=order_id), key=order_id)
    return progress
