"""The order's row is the truth: other systems move it too, so every change of status is conditional."""

from sqlalchemy import select, update

from activities.models import Progress, Status
from activities.tables import OrderRow
from stepwell import Refused, StepwellError, Transaction

FORWARD = [Status.PENDING, Status.PAYMENT_PROCESSED, Status.INVENTORY_RESERVED, Status.SHIPPED, Status.COMPLETED]
GONE_OUT = (Status.SHIPPED, Status.COMPLETED)


async def advance(tx: Transaction, order_id: str, to: Status, **also: object) -> Progress:
    """Move the order on by one status, unless another system has taken it that far already."""
    before = FORWARD[FORWARD.index(to) - 1]
    moved = await move(tx, order_id, before, to, **also)
    status = to if moved else await locked_status(tx, order_id)
    if status is Status.CANCELLED:
        raise Refused("cancelled_elsewhere")
    if FORWARD.index(status) < FORWARD.index(to):
        raise StepwellError(f"another system moved order {order_id} back to {status}, so it cannot become {to}")
    tx.update(status=status)
    return Progress(status=status, done_here=moved)


async def retreat(tx: Transaction, order_id: str, source: Status) -> None:
    """Take back one status, so that no other system ships what has been refunded or released."""
    before = FORWARD[FORWARD.index(source) - 1]
    await require_not_shipped(tx, order_id)
    if await move(tx, order_id, source, before):
        tx.update(status=before)


async def require_not_shipped(tx: Transaction, order_id: str) -> Status:
    status = await locked_status(tx, order_id)
    if status in GONE_OUT:
        raise StepwellError(f"another system has shipped order {order_id}, so it must not be undone")
    return status


async def locked_status(tx: Transaction, order_id: str) -> Status:
    """An order whose row was deleted counts as cancelled."""
    status = await tx.scalar(select(OrderRow.status).where(OrderRow.id == order_id).with_for_update())
    return Status.CANCELLED if status is None else known_status(order_id, status)


def known_status(order_id: str, status: str) -> Status:
    try:
        return Status(status)
    except ValueError:
        raise StepwellError(f"order {order_id} has the status {status!r}, which this shop does not know") from None


async def move(tx: Transaction, order_id: str, source: Status, target: Status, **also: object) -> bool:
    change = update(OrderRow).where(OrderRow.id == order_id, OrderRow.status == source.value)
    return await tx.scalar(change.values(status=target.value, **also).returning(OrderRow.id)) is not None
