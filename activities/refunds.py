"""Steps and effects that refund part of an order. A language model may choose the items, but never the amount."""

from collections import Counter
from datetime import timedelta
from decimal import ROUND_HALF_UP, Decimal, localcontext

from sqlalchemy import delete, select, update

from activities.cards import KEY_LIFETIME
from activities.events import RefundIssued
from activities.fields import CENT
from activities.payments import add_to_balance
from activities.policy import ApprovalPolicy, ModelChoice
from activities.refund_models import Refund, RefundRequest, Reservation
from activities.status import SHIPPED_STATUSES
from activities.stripe_gateway import StripeAccount
from activities.stripe_refunds import refund_amount, request_manual_repayment, verify_amount
from activities.tables import Account, CrmRecord, OrderRow, RefundRow
from stepwell import Attempt, Refused, Transaction, effect, step


@step
async def review_order(tx: Transaction, request: RefundRequest) -> dict[str, int]:
    """Check that the order is the customer's, and can be refunded.

    Return the units that were bought, by SKU.
    """
    if request.message:
        tx.resource(ModelChoice).require("a refund with a message")
    order = await _lock_refundable_order(tx, request.order_id, request.customer_id)
    return {sku: units for sku, (units, _) in (order.lines or {}).items()}


@step
async def reserve_refund(tx: Transaction, order_id: str, customer_id: str, units: dict[str, int]) -> Reservation:
    """Work out the amount, and set it aside."""
    # The lock makes refunds of one order take turns.
    order = await _lock_refundable_order(tx, order_id, customer_id)
    assert order.lines and order.total is not None
    earlier = (await tx.scalars(select(RefundRow).where(RefundRow.order_id == order_id))).all()
    returned = sum((Counter(refund.units) for refund in earlier), Counter(units))
    if not units:
        raise Refused("no_items")
    for sku in units:
        if sku not in order.lines:
            raise Refused("unknown_item", sku)
        if returned[sku] > order.lines[sku][0]:
            raise Refused("more_than_bought", sku)

    # Price everything returned so far and subtract the earlier refunds, so that the refunds add up to the exact total.
    with localcontext(prec=60):
        lines = order.lines
        subtotal = sum((Decimal(lines[sku][1]) * count / lines[sku][0] for sku, count in returned.items()), Decimal(0))
        due = min(subtotal.quantize(CENT, ROUND_HALF_UP), order.total) - sum(refund.amount for refund in earlier)
    amount = max(due, Decimal(0)).quantize(CENT)

    tx.add(RefundRow(workflow_id=tx.saga_id, order_id=order_id, units=units, amount=amount))
    tx.update(status="reserved", amount=amount)
    policy = tx.resource(ApprovalPolicy)
    return Reservation(
        refund=Refund(
            order_id=order_id, customer_id=customer_id, units=units, amount=amount, intent=order.payment_intent
        ),
        approve_within=policy.timeout if amount > policy.above else None,
        email=await tx.scalar(select(Account.email).where(Account.id == customer_id)),
        approval_timeout=policy.timeout,
    )


@reserve_refund.undo
async def release_refund(
    tx: Transaction, order_id: str, customer_id: str, units: dict[str, int], _: Reservation
) -> None:
    """Let these items be refunded by another request."""
    await tx.execute(delete(RefundRow).where(RefundRow.workflow_id == tx.saga_id))
    tx.update(status="refused")


async def _lock_refundable_order(tx: Transaction, order_id: str, customer_id: str) -> OrderRow:
    order = await tx.get(OrderRow, order_id, with_for_update=True)
    if order is None:
        raise Refused("unknown_order")
    if order.customer_id != customer_id:
        raise Refused("not_owner")
    if order.status not in SHIPPED_STATUSES:
        # An order that has not shipped is refunded in full by undoing it.
        raise Refused("not_refundable", f"the order is {order.status}")
    if not (order.paid_by and order.lines):
        raise Refused("not_refundable", "another system took its payment")
    if order.payment_intent:
        tx.resource(StripeAccount).require()
    return order


@step(point_of_no_return=True)
async def credit_account(tx: Transaction, refund: Refund) -> None:
    """Credit the customer's account."""
    await require_reserved(tx, refund)
    if refund.amount and not await tx.scalar(add_to_balance(refund.customer_id, refund.amount).returning(Account.id)):
        raise Refused("unknown_customer")
    await _mark_issued(tx, refund)


@effect(point_of_no_return=True, key_lifetime=KEY_LIFETIME)
def credit_card(attempt: Attempt, refund: Refund) -> str:
    """Refund the amount to the card."""
    assert refund.intent
    return refund_amount(attempt, refund.intent, refund.amount)


@credit_card.verify
def find_card_credit(attempt: Attempt, refund: Refund) -> str:
    """Look up the refund to the card."""
    assert refund.intent
    return verify_amount(attempt, refund.intent, refund.amount)


@credit_card.before
async def require_reserved(tx: Transaction, _refund: Refund) -> None:
    """Refuse unless this workflow has reserved a refund."""
    # A fork inherits the result of `reserve_refund`, but not the money that it set aside.
    if await tx.scalar(select(RefundRow.status).where(RefundRow.workflow_id == tx.saga_id)) != "reserved":
        raise Refused("not_refundable", "this workflow has set no money aside")


@credit_card.after
async def record_card_credit(tx: Transaction, refund: Refund, _id: str) -> None:
    await _mark_issued(tx, refund)


@effect(point_of_no_return=True, settling=timedelta(0))
def credit_by_hand(_attempt: Attempt, refund: Refund, why: str) -> None:
    """Wait for a person to pay the amount back, since the refund to the card failed."""
    request_manual_repayment(refund.amount, why)


@credit_by_hand.before
async def require_still_reserved(tx: Transaction, refund: Refund, _why: str) -> None:
    await require_reserved(tx, refund)


@credit_by_hand.after
async def record_credit_by_hand(tx: Transaction, refund: Refund, _why: str, _: None) -> None:
    await _mark_issued(tx, refund)


async def _mark_issued(tx: Transaction, refund: Refund) -> None:
    await tx.execute(update(RefundRow).where(RefundRow.workflow_id == tx.saga_id).values(status="issued"))
    tx.emit(RefundIssued(**refund.model_dump()), key=refund.order_id)
    tx.update(status="refunded")


@step
async def note_refund(tx: Transaction, refund: Refund) -> None:
    """Note the refund in the CRM."""
    note = f"Refunded {refund.amount} for order {refund.order_id}."
    tx.add(CrmRecord(workflow_id=tx.saga_id, contact=refund.customer_id, kind="refund", note=note))
