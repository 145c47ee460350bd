"""Steps that move an order's stock."""

from sqlalchemy import ARRAY, Integer, Text, any_, func, literal, select, update

from activities.events import InventoryReleased, InventoryReserved
from activities.models import Progress, Status
from activities.status import advance, retreat
from activities.tables import Stock
from stepwell import Refused, StepwellError, Transaction, step

_SKUS_NAMED = 10


@step
async def reserve_stock(tx: Transaction, order_id: str, units: dict[str, int]) -> Progress:
    """Take every line from stock, or none."""
    progress = await advance(tx, order_id, Status.INVENTORY_RESERVED)
    if progress.done_here:
        available = await _lock(tx, list(units))
        if short := [sku for sku, wanted in units.items() if available.get(sku, 0) < wanted]:
            raise Refused("out_of_stock", _some_of(short))
        await _add(tx, {sku: -wanted for sku, wanted in units.items()})
        tx.emit(InventoryReserved(order_id=order_id, units=units), key=order_id)
    return progress


@reserve_stock.undo
async def release_stock(tx: Transaction, order_id: str, units: dict[str, int], progress: Progress) -> None:
    """Put the stock back."""
    if progress.done_here:
        await retreat(tx, order_id, Status.INVENTORY_RESERVED)
        if gone := sorted(units.keys() - await _lock(tx, list(units))):
            raise StepwellError(f"the inventory no longer lists {_some_of(gone)}")
        await _add(tx, units)
        tx.emit(InventoryReleased(order_id=order_id, units=units), key=order_id)


async def _lock(tx: Transaction, skus: list[str]) -> dict[str, int]:
    # Lock in SKU order, or two orders that share products deadlock.
    wanted = select(Stock.sku, Stock.available).where(Stock.sku == any_(literal(skus, ARRAY(Text))))
    return dict((await tx.execute(wanted.order_by(Stock.sku).with_for_update())).all())


async def _add(tx: Transaction, units: dict[str, int]) -> None:
    arrays = literal(list(units), ARRAY(Text)), literal(list(units.values()), ARRAY(Integer))
    lines = func.unnest(*arrays).table_valued("sku", "units").render_derived()
    change = update(Stock).where(Stock.sku == lines.c.sku).values(available=Stock.available + lines.c.units)
    await tx.execute(change, execution_options={"synchronize_session": False})


def _some_of(skus: list[str]) -> str:
    more = f" and {len(skus) - _SKUS_NAMED} more" if len(skus) > _SKUS_NAMED else ""
    return ", ".join(skus[:_SKUS_NAMED]) + more
