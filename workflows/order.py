"""An order, from placing it to completing it."""

from datetime import timedelta

from temporalio import workflow

from activities.inventory import reserve_stock
from activities.models import Order, OrderResult, OrderState, OrderStatusReport, Status
from activities.orders import complete_order, has_shipped, place_order, ship
from activities.payments import charge
from stepwell import Refused, Saga
from workflows.card_payment import pay_by_card


@workflow.defn
class OrderWorkflow:
    """Places an order, takes payment, reserves stock, waits for approval if it is large, ships it and completes it."""

    @workflow.run
    async def run(self, order: Order) -> OrderResult:
        self.order_id = order.order_id
        self.saga = Saga(order, state=OrderState, watch=["status"])
        self.result: OrderResult | None = None
        try:
            async with self.saga:
                self.result = await self.fulfil(self.saga, order)
        except Refused as refusal:
            return OrderResult(order_id=order.order_id, status=Status.CANCELLED, reason=refusal.reason)
        return self.result

    async def fulfil(self, saga: Saga, order: Order) -> OrderResult:
        placement = await saga.run(place_order, order)
        if placement.was_finished:
            return OrderResult(order_id=order.order_id, status=placement.status, reason=placement.reason)

        if order.payment_method:
            await pay_by_card(saga, order, order.payment_method, placement.status)
        else:
            await saga.run(charge, order.order_id, order.customer_id, order.total)
        reserved = await saga.run(reserve_stock, order.order_id, order.units)
        if placement.approve_within is not None and reserved.status is Status.INVENTORY_RESERVED:
            await self.get_approval(saga, order, placement.approve_within)
        await saga.run(ship, order.order_id)
        await saga.run(complete_order, order.order_id, last=True)
        return OrderResult(order_id=order.order_id, status=Status.COMPLETED)

    async def get_approval(self, saga: Saga, order: Order, timeout: timedelta) -> None:
        try:
            await saga.approval("shipment", about={"order": order, "total": order.total}, timeout=timeout)
        except Refused:
            # Days may have passed. If another system has shipped the order since, a rejection comes too late.
            if not await saga.run(has_shipped, order.order_id):
                raise

    @workflow.query
    def status(self) -> OrderStatusReport:
        """Return the order's status, and the approvals that it waits for."""
        saga = self.saga
        # The first three cases do not use the watched channel, which earlier versions' histories lack.
        if saga.status == "undone":
            status = Status.CANCELLED
        elif self.result:
            status = self.result.status
        elif saga.waiting_for:
            status = Status.INVENTORY_RESERVED
        else:
            status = saga.watched("status") or Status.PENDING
        undoing = saga.status == "undoing"
        return OrderStatusReport(order_id=self.order_id, status=status, waiting_for=saga.waiting_for, undoing=undoing)
