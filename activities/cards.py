"""Effects that charge an order to a card, and refund it.

A payment is opened first and confirmed second. Opening moves no money, and returns the id by which the charge can
always be looked up. That matters because Stripe's search lags, and its idempotency keys last only a day.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from sqlalchemy import update

from activities.events import PaymentProcessed, PaymentRefunded
from activities.models import CardPayment, OrderState, Status
from activities.status import change_status, locked_status, revert_status
from activities.stripe_amounts import TOO_LARGE, TOO_SMALL, cents, require_chargeable
from activities.stripe_gateway import StripeAccount, outcome_unknown_on_error, still_pending, stripe_client
from activities.stripe_refunds import (
    list_refunds,
    refund_remainder,
    refunded_cents,
    request_manual_repayment,
    verify_remainder,
)
from activities.tables import OrderRow, RefundRow
from stepwell import Attempt, NotDone, Refused, StepwellError, Transaction, effect

if TYPE_CHECKING:
    from stripe import PaymentIntent

# Stripe keeps an idempotency key for at least this long.
KEY_LIFETIME = timedelta(hours=24)
_UNUSABLE_CARD_CODES = (
    "invalid_payment_method",
    "payment_intent_incompatible_payment_method",
    "payment_method_unexpected_state",
)


@effect(repeatable=True)
def open_payment(attempt: Attempt, order_id: str, payment_method: str, amount: Decimal) -> str:
    """Prepare a card payment."""
    currency = attempt.resource(StripeAccount).currency
    require_chargeable(amount, currency)
    with _refuse_invalid_order(), stripe_client(attempt) as stripe:
        try:
            customer = stripe.v1.payment_methods.retrieve(payment_method).customer
        except Exception as error:
            if getattr(error, "http_status", None) == 404:
                raise Refused("card_declined", f"Stripe knows no payment method {payment_method}") from None
            raise
        payment: Any = {
            "amount": cents(amount),
            "currency": currency,
            "customer": customer,
            "payment_method": payment_method,
            "payment_method_types": ["card"],
            "metadata": {"order_id": order_id},
        }
        # No idempotency key is sent, because Stripe would replay a stored error for a day. A duplicate is harmless,
        # because a payment that is never confirmed costs nothing.
        return stripe.v1.payment_intents.create(payment).id


@effect(key_lifetime=KEY_LIFETIME)
def charge_card(attempt: Attempt, payment: CardPayment) -> Decimal:
    """Charge the card."""
    try:
        with _refuse_invalid_order(), stripe_client(attempt) as stripe:
            # `off_session` tells the bank that the customer is not there to authenticate, so it can waive its check.
            intent = stripe.v1.payment_intents.confirm(
                payment.intent, {"off_session": True}, options={"idempotency_key": attempt.key}
            )
        if intent.status == "succeeded":
            return payment.amount
    except StepwellError as error:
        # This error code means that the payment was already confirmed, under an earlier idempotency key.
        if error.type != "payment_intent_unexpected_state":
            raise
    # A response that Stripe replays has the status from the first request, so read the current status.
    with outcome_unknown_on_error():
        _require_paid(_read_intent(attempt, payment))
    return payment.amount


@charge_card.verify
def find_charge(attempt: Attempt, payment: CardPayment) -> Decimal:
    """Look up the charge, and return it less any refunds, so that a recovery notices a refund that was made by hand."""
    intent = _read_intent(attempt, payment)
    if intent.status == "requires_confirmation":
        raise NotDone
    _require_paid(intent)
    return payment.amount - Decimal(refunded_cents(list_refunds(attempt, payment.intent))) / 100


def _read_intent(attempt: Attempt, payment: CardPayment) -> "PaymentIntent":
    with stripe_client(attempt) as stripe:
        return stripe.v1.payment_intents.retrieve(payment.intent)


def _require_paid(intent: "PaymentIntent") -> None:
    if intent.status in ("requires_payment_method", "requires_action", "canceled"):
        # The customer is not there to pass the bank's check, and nobody else has the secret that would complete it.
        raise Refused("card_declined", f"the payment {intent.status.replace('_', ' ')}")
    if intent.status != "succeeded":
        raise still_pending(f"Stripe has the payment {intent.id} as {intent.status}", intent)


@contextmanager
def _refuse_invalid_order() -> Iterator[None]:
    """Turn Stripe's errors about the amount or the card into refusals: the order is at fault, not the shop."""
    try:
        yield
    except StepwellError as error:
        if error.type in (TOO_SMALL, TOO_LARGE):
            raise Refused(error.type, error.message) from None
        if error.type in _UNUSABLE_CARD_CODES:
            raise Refused("card_declined", error.message) from None
        raise


@charge_card.before
async def require_unpaid(tx: Transaction, payment: CardPayment) -> None:
    """Refuse to charge the card if another system has cancelled the order or taken its payment."""
    status = await locked_status(tx, payment.order_id)
    if status is Status.CANCELLED:
        raise Refused("cancelled_elsewhere")
    if status is not Status.PENDING:
        raise Refused("already_paid")


@charge_card.after
async def record_charge(tx: Transaction, payment: CardPayment, _charged: Decimal) -> None:
    """Mark the order as paid, or record that it has now been paid twice."""
    # The money has moved, whatever has happened to the order. If the order was cancelled, the next step refuses.
    moved = await change_status(tx, payment.order_id, Status.PENDING, Status.PAYMENT_PROCESSED)
    status = await locked_status(tx, payment.order_id)
    paid_twice = not moved and status is not Status.CANCELLED
    tx.update(status=status, paid_twice=paid_twice)
    if not paid_twice:
        order_update = update(OrderRow).where(OrderRow.id == payment.order_id)
        await tx.execute(order_update.values(payment_intent=payment.intent, paid_by="card"))
        tx.emit(PaymentProcessed(**payment.model_dump(exclude={"intent"})), key=payment.order_id)


@effect(key_lifetime=KEY_LIFETIME)
def return_duplicate(attempt: Attempt, payment: CardPayment) -> None:
    """Refund the card, since another system was paid while it was being charged."""
    refund_remainder(attempt, payment.intent, payment.amount)


@return_duplicate.verify
def find_returned_duplicate(attempt: Attempt, payment: CardPayment) -> None:
    """Look up the refund of a duplicate charge."""
    verify_remainder(attempt, payment.intent, payment.amount)


@effect(settling=timedelta(0))
def return_duplicate_by_hand(_attempt: Attempt, payment: CardPayment, why: str) -> None:
    """Wait for a person to pay back a duplicate charge, since its refund failed."""
    request_manual_repayment(payment.amount, why)


@return_duplicate_by_hand.after
async def record_repayment(tx: Transaction, payment: CardPayment, _why: str, _: None) -> None:
    """Record that a person paid the duplicate charge back."""
    tx.add(
        RefundRow(workflow_id=tx.saga_id, order_id=payment.order_id, status="issued", units={}, amount=payment.amount)
    )


@charge_card.undo
def refund_card(attempt: Attempt, payment: CardPayment, _charged: Decimal) -> None:
    """Refund the card."""
    refund_remainder(attempt, payment.intent, payment.amount)


@refund_card.verify
def find_card_refund(attempt: Attempt, payment: CardPayment, _charged: Decimal) -> None:
    """Look up the refund of the card."""
    verify_remainder(attempt, payment.intent, payment.amount)


@refund_card.before
async def take_back_status(tx: Transaction, payment: CardPayment, _charged: Decimal) -> None:
    """Mark the order as unpaid before its card is refunded."""
    if await tx.get(RefundRow, tx.saga_id):
        # Stripe does not know about a manual repayment, and would refund the charge a second time.
        raise StepwellError("the charge was paid back by hand. Mark this undo as done with `stepwell resolve`")
    if not tx.state(OrderState).paid_twice:
        await revert_status(tx, payment.order_id, Status.PAYMENT_PROCESSED)


@refund_card.after
async def record_refund(tx: Transaction, payment: CardPayment, _charged: Decimal, _: None) -> None:
    """Publish the refund, unless it was for a duplicate charge, which was never published."""
    if not tx.state(OrderState).paid_twice:
        tx.emit(PaymentRefunded(**payment.model_dump(exclude={"intent"})), key=payment.order_id)
