"""The step that reserves an order's stock, and its undo."""

from sqlalchemy import ARRAY, Integer, Text, any_, func, literal, select, update

from activities.events import InventoryReleased, InventoryReserved
from activities.models import Progress, Status
from activities.status import advance_status, revert_status
from activities.tables import Stock
from stepwell import Refused, StepwellError, Transaction, step

_MAX_SKUS_SHOWN = 10


@step
async def reserve_stock(tx: Transaction, order_id: str, units: dict[str, int]) -> Progress:
    """Take every line from stock, or none."""
    progress = await advance_status(tx, order_id, Status.INVENTORY_RESERVED)
    if progress.done_here:
        available = await _lock_stock(tx, list(units))
        if short := [sku for sku, wanted in units.items() if available.get(sku, 0) < wanted]:
            raise Refused("out_of_stock", _format_skus(short))
        await _add_to_stock(tx, {sku: -wanted for sku, wanted in units.items()})
        tx.emit(InventoryReserved(order_id=order_id, units=units), key=order_id)
    return progress


@reserve_stock.undo
async def release_stock(tx: Transaction, order_id: str, units: dict[str, int], progress: Progress) -> None:
    """Put the stock back."""
    if progress.done_here:
        await revert_status(tx, order_id, Status.INVENTORY_RESERVED)
        if missing := sorted(units.keys() - await _lock_stock(tx, list(units))):
            raise StepwellError(f"the inventory no longer lists {_format_skus(missing)}")
        await _add_to_stock(tx, units)
        tx.emit(InventoryReleased(order_id=order_id, units=units), key=order_id)


async def _lock_stock(tx: Transaction, skus: list[str]) -> dict[str, int]:
    """Lock the stock of these SKUs, and return the available units of each that exists."""
    # Lock in SKU order, or two orders that share products deadlock.
    query = select(Stock.sku, Stock.available).where(Stock.sku == any_(literal(skus, ARRAY(Text))))
    return dict((await tx.execute(query.order_by(Stock.sku).with_for_update())).all())


async def _add_to_stock(tx: Transaction, units: dict[str, int]) -> None:
    """Change the stock of every SKU in one statement. A negative count takes units away."""
    arrays = literal(list(units), ARRAY(Text)), literal(list(units.values()), ARRAY(Integer))
    lines = func.unnest(*arrays).table_valued("sku", "units").render_derived()
    change = update(Stock).where(Stock.sku == lines.c.sku).values(available=Stock.available + lines.c.units)
    await tx.execute(change, execution_options={"synchronize_session": False})


def _format_skus(skus: list[str]) -> str:
    more = f" and {len(skus) - _MAX_SKUS_SHOWN} more" if len(skus) > _MAX_SKUS_SHOWN else ""
    return ", ".join(skus[:_MAX_SKUS_SHOWN]) + more
