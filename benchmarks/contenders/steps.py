"""The order's stages as Stepwell's steps."""

from decimal import Decimal

from pydantic import BaseModel

from benchmarks.business import STAGES, Order, Stage
from stepwell import Event, Step, Transaction, step


class OrderState(BaseModel):
    status: str = "new"


class OrderMoved(Event, aggregate="order"):
    order_id: str
    status: str
    total: Decimal


def step_for(name: str, stage: Stage) -> Step[Order, str]:
    @step(name=name)
    async def move(tx: Transaction, order: Order) -> str:
        await tx.execute(stage.write, vars(order))
        tx.emit(OrderMoved(order_id=order.order_id, status=stage.status, total=order.total), key=order.order_id)
        tx.update(status=stage.status)
        return stage.status

    return move


STEPS = [step_for(name, stage) for name, stage in STAGES.items()]
