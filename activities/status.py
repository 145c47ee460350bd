"""Changes to an order's status. Other systems update the order's row too, so every change is conditional."""

from sqlalchemy import select, update

from activities.models import Progress, Status
from activities.tables import OrderRow
from stepwell import Refused, StepwellError, Transaction

STATUS_SEQUENCE = [
    Status.PENDING,
    Status.PAYMENT_PROCESSED,
    Status.INVENTORY_RESERVED,
    Status.SHIPPED,
    Status.COMPLETED,
]
SHIPPED_STATUSES = (Status.SHIPPED, Status.COMPLETED)


async def advance_status(tx: Transaction, order_id: str, to: Status, **columns: object) -> Progress:
    """Move the order to its next status, `to`, unless another system has already taken it that far."""
    before = STATUS_SEQUENCE[STATUS_SEQUENCE.index(to) - 1]
    moved = await change_status(tx, order_id, before, to, **columns)
    status = to if moved else await locked_status(tx, order_id)
    if status is Status.CANCELLED:
        raise Refused("cancelled_elsewhere")
    if STATUS_SEQUENCE.index(status) < STATUS_SEQUENCE.index(to):
        raise StepwellError(f"another system moved order {order_id} back to {status}, so it cannot become {to}")
    tx.update(status=status)
    return Progress(status=status, done_here=moved)


async def revert_status(tx: Transaction, order_id: str, source: Status) -> None:
    """Move the order back from `source`, so that no other system ships what has been refunded or released."""
    before = STATUS_SEQUENCE[STATUS_SEQUENCE.index(source) - 1]
    await require_not_shipped(tx, order_id)
    if await change_status(tx, order_id, source, before):
        tx.update(status=before)


async def require_not_shipped(tx: Transaction, order_id: str) -> Status:
    """Lock the order and return its status. Fail if it has shipped, because it must not be undone then."""
    status = await locked_status(tx, order_id)
    if status in SHIPPED_STATUSES:
        raise StepwellError(f"another system has shipped order {order_id}, so it must not be undone")
    return status


async def locked_status(tx: Transaction, order_id: str) -> Status:
    """Lock the order's row and return its status. An order whose row was deleted counts as cancelled."""
    status = await tx.scalar(select(OrderRow.status).where(OrderRow.id == order_id).with_for_update())
    return Status.CANCELLED if status is None else parse_status(order_id, status)


def parse_status(order_id: str, status: str) -> Status:
    """Convert a stored status to a `Status`. Fail if another system wrote one that the shop does not know."""
    try:
        return Status(status)
    except ValueError:
        raise StepwellError(f"order {order_id} has the status {status!r}, which this shop does not know") from None


async def change_status(tx: Transaction, order_id: str, source: Status, target: Status, **columns: object) -> bool:
    """Set the order's status and `columns` if its status is `source`, and return whether it was."""
    change = update(OrderRow).where(OrderRow.id == order_id, OrderRow.status == source.value)
    return await tx.scalar(change.values(status=target.value, **columns).returning(OrderRow.id)) is not None
