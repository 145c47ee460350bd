"""The part of an order that pays by card. Another system may take payment for the same order at any moment."""

from temporalio import workflow

from activities.cards import charge_card, open_payment, return_duplicate, return_duplicate_by_hand
from activities.models import CardPayment, Order, OrderState, Status
from activities.payments import charge_nothing
from stepwell import Refused, Saga


async def pay_by_card(saga: Saga, order: Order, payment_method: str, status: Status) -> None:
    """Charge the card, unless the order is free or its `status` shows that it has been paid."""
    if not order.total:
        await saga.run(charge_nothing, order.order_id, order.customer_id)
        return
    if status is not Status.PENDING:
        return

    intent = await saga.run(open_payment, order.order_id, payment_method, order.total)
    payment = CardPayment(order_id=order.order_id, customer_id=order.customer_id, amount=order.total, intent=intent)
    try:
        await saga.run(charge_card, payment)
    except Refused as refusal:
        # If another system has taken payment meanwhile, the order goes on from there.
        if refusal.reason != "already_paid":
            raise
    if (await saga.state(OrderState)).paid_twice:
        await refund_duplicate(saga, payment)


async def refund_duplicate(saga: Saga, payment: CardPayment) -> None:
    """Refund a charge that raced with another system's payment. If the refund fails, a person pays it back."""
    try:
        await saga.run(return_duplicate, payment)
    except Refused as refusal:
        if not workflow.patched("shop-repay-by-hand"):
            raise
        await saga.run(return_duplicate_by_hand, payment, refusal.detail)
