"""An order, from placing it to closing it."""

from datetime import timedelta

from temporalio import workflow

from activities.cards import charge_card, open_payment, return_duplicate, return_duplicate_by_hand
from activities.inventory import reserve_stock
from activities.models import CardPayment, Order, OrderResult, OrderStanding, OrderState, Status
from activities.orders import complete_order, has_shipped, place_order, ship
from activities.payments import charge, charge_nothing
from stepwell import Refused, Saga


@workflow.defn
class OrderWorkflow:
    def __init__(self) -> None:
        self.order_id = ""
        self.reached = Status.PENDING
        self.saga = Saga()

    @workflow.run
    async def run(self, order: Order) -> OrderResult:
        self.order_id, self.saga = order.order_id, Saga(order, state=OrderState)
        try:
            async with self.saga:
                result = await self.fulfil(order)
        except Refused as refusal:
            result = OrderResult(order_id=order.order_id, status=Status.CANCELLED, reason=refusal.reason)
        finally:
            if self.saga.status == "undone":
                self.reached = Status.CANCELLED
        return result

    async def fulfil(self, order: Order) -> OrderResult:
        saga, order_id = self.saga, order.order_id
        placement = await saga.run(place_order, order)
        self.reached = placement.status
        if placement.was_finished:
            return OrderResult(order_id=order_id, status=placement.status, reason=placement.reason)

        await self.take_payment(order)
        self.reached = (await saga.run(reserve_stock, order_id, order.units)).status
        if placement.approve_within is not None and self.reached is Status.INVENTORY_RESERVED:
            await self.get_approval(order, placement.approve_within)
        self.reached = (await saga.run(ship, order_id)).status
        self.reached = (await saga.run(complete_order, order_id, last=True)).status
        return OrderResult(order_id=order_id, status=Status.COMPLETED)

    async def take_payment(self, order: Order) -> None:
        saga, order_id, customer_id, total = self.saga, order.order_id, order.customer_id, order.total
        if not order.payment_method:
            self.reached = (await saga.run(charge, order_id, customer_id, total)).status
        elif not total:
            self.reached = (await saga.run(charge_nothing, order_id, customer_id)).status
        elif self.reached is Status.PENDING:
            intent = await saga.run(open_payment, order_id, order.payment_method, total)
            payment = CardPayment(order_id=order_id, customer_id=customer_id, amount=total, intent=intent)
            try:
                await saga.run(charge_card, payment)
            except Refused as refusal:
                if refusal.reason != "already_paid":  # by another system, so the order goes on from there
                    raise
            if (await saga.state(OrderState)).paid_twice:
                await self.refund_duplicate(payment)
            self.reached = Status.PAYMENT_PROCESSED

    async def refund_duplicate(self, payment: CardPayment) -> None:
        try:
            await self.saga.run(return_duplicate, payment)
        except Refused as refusal:
            if not workflow.patched("shop-repay-by-hand"):
                raise
            await self.saga.run(return_duplicate_by_hand, payment, refusal.detail)

    async def get_approval(self, order: Order, timeout: timedelta) -> None:
        try:
            await self.saga.approval("shipment", about={"order": order, "total": order.total}, timeout=timeout)
        except Refused:
            # Days may have passed. If another system has shipped the order since, a "no" comes too late.
            if not await self.saga.run(has_shipped, order.order_id):
                raise

    @workflow.query
    def status(self) -> OrderStanding:
        """Where the order stands."""
        saga = self.saga
        undoing = saga.status == "undoing"
        return OrderStanding(order_id=self.order_id, status=self.reached, waiting_for=saga.waiting_for, undoing=undoing)
