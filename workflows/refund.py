"""A refund of some of an order's items."""

import json
from contextlib import suppress
from datetime import timedelta

from temporalio import workflow

from activities.agents import refund_reader
from activities.mail import Email, send_email
from activities.refund_models import Refund, RefundRequest, RefundResult, Reservation, units_of
from activities.refunds import credit_account, credit_by_hand, credit_card, note_refund, reserve_refund, review_order
from activities.stripe_refunds import NOT_DELIVERED
from stepwell import Refused, Saga


@workflow.defn
class RefundWorkflow:
    """Refunds items of an order, after approval if the amount is large or a model chose them."""

    @workflow.run
    async def run(self, request: RefundRequest) -> RefundResult:
        try:
            async with Saga(request) as saga:
                refund = await self.refund(saga, request)
        except Refused as refusal:
            return RefundResult(order_id=request.order_id, status="refused", reason=refusal.reason)
        return RefundResult(order_id=request.order_id, status="refunded", amount=refund.amount)

    async def refund(self, saga: Saga, request: RefundRequest) -> Refund:
        bought = await saga.run(review_order, request)
        items = request.items
        if items is None:
            prompt = json.dumps({"bought": bought, "message": request.message}, ensure_ascii=False)
            items = (await refund_reader.run(saga, prompt)).items

        reserved = await saga.run(reserve_refund, request.order_id, request.customer_id, units_of(items))
        refund = reserved.refund
        if (timeout := approval_timeout(request, reserved)) is not None:
            about = {"refund": refund, "message": request.message}
            await saga.approval("refund", about=about, timeout=timeout, require_id=not request.items)

        destination = await self.pay_back(saga, refund)
        if reserved.email:
            with suppress(Refused):  # The money has gone back, whether or not the customer can be told.
                await saga.run(send_email, confirmation_email(reserved.email, refund, destination))
        await saga.run(note_refund, refund)
        return refund

    async def pay_back(self, saga: Saga, refund: Refund) -> str:
        """Pay the refund, and return where the money went, in the words of the confirmation email."""
        if not (refund.intent and refund.amount):
            await saga.run(credit_account, refund)
            return "your card" if refund.intent else "your account"
        try:
            await saga.run(credit_card, refund)
        except Refused as refusal:
            if refusal.reason != NOT_DELIVERED or not workflow.patched("shop-repay-by-hand"):
                raise
            await saga.run(credit_by_hand, refund, refusal.detail)
            return "you by other means, as your card could not take it"
        return "your card"


def approval_timeout(request: RefundRequest, reserved: Reservation) -> timedelta | None:
    """Return how long the refund may wait for approval, or `None` if it needs none."""
    if request.items or reserved.approve_within is not None:
        return reserved.approve_within
    # A reservation without the timeout is from before this rule, and may have been paid. After a reset or a restart
    # the patch alone would ask for approval of money that has gone.
    if reserved.approval_timeout is not None and workflow.patched("shop-approve-model-refund"):
        return reserved.approval_timeout
    return None


def confirmation_email(address: str, refund: Refund, destination: str) -> Email:
    body = f"We have refunded {refund.amount} to {destination}."
    return Email(to=[address], subject=f"Your refund for order {refund.order_id}", body=body)
