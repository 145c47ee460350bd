"""Effects that take an order's money from a card, and give it back.

A payment is opened first and confirmed second. Opening moves no money, and it gives the id by which the charge can
always be looked up: Stripe's search lags, and its idempotency keys last only a day.
"""

from datetime import timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from sqlalchemy import update
from temporalio.exceptions import ApplicationError

from activities.events import PaymentProcessed, PaymentRefunded
from activities.models import CardPayment, OrderState, Status
from activities.status import locked_status, move, retreat
from activities.stripe_gateway import StripeAccount, stripe_for
from activities.tables import OrderRow
from stepwell import Attempt, NotDone, Refused, StepwellError, Transaction, effect

if TYPE_CHECKING:
    from stripe import PaymentIntent, Refund

# Stripe keeps a key for at least this long.
KEY_LIFETIME = timedelta(hours=24)
_UNREFUNDED = ("failed", "canceled")


@effect(repeatable=True)
def open_payment(attempt: Attempt, order_id: str, payment_method: str, amount: Decimal) -> str:
    """Prepare a card payment."""
    with stripe_for(attempt) as stripe:
        try:
            customer = stripe.v1.payment_methods.retrieve(payment_method).customer
        except Exception as error:
            if getattr(error, "http_status", None) == 404:
                raise Refused("card_declined", f"Stripe knows no payment method {payment_method}") from None
            raise
        payment: Any = {
            "amount": cents(amount),
            "currency": attempt.resource(StripeAccount).currency,
            "customer": customer,
            "payment_method": payment_method,
            "payment_method_types": ["card"],
            "metadata": {"order_id": order_id},
        }
        # With no key: a stored error would be replayed for a day, and a payment that is never confirmed costs nothing.
        return stripe.v1.payment_intents.create(payment).id


@effect(key_lifetime=KEY_LIFETIME)
def charge_card(attempt: Attempt, payment: CardPayment) -> Decimal:
    """Charge the card."""
    try:
        with stripe_for(attempt) as stripe:
            intent = stripe.v1.payment_intents.confirm(payment.intent, options={"idempotency_key": attempt.key})
    except StepwellError as error:
        if error.type != "payment_intent_unexpected_state":
            raise
        # It was confirmed under an earlier key, so an error from here on says nothing of the charge.
        try:
            with stripe_for(attempt) as stripe:
                intent = stripe.v1.payment_intents.retrieve(payment.intent)
        except ApplicationError as unread:
            raise ApplicationError(unread.message) from None
    _require_paid(intent)
    return payment.amount


@charge_card.verify
def find_charge(attempt: Attempt, payment: CardPayment) -> Decimal:
    """What the shop still has of it, so that a recovery notices a refund that was made by hand."""
    with stripe_for(attempt) as stripe:
        intent = stripe.v1.payment_intents.retrieve(payment.intent)
    if intent.status == "requires_confirmation":
        raise NotDone
    _require_paid(intent)
    refunded = sum(refund.amount for refund in _refunds(attempt, payment.intent) if refund.status not in _UNREFUNDED)
    return payment.amount - Decimal(refunded) / 100


def _require_paid(intent: "PaymentIntent") -> None:
    if intent.status in ("requires_payment_method", "requires_action", "canceled"):
        # Nobody is there to pass a bank's check, and nobody else has the secret that would complete it.
        raise Refused("card_declined", f"the payment {intent.status.replace('_', ' ')}")
    if intent.status != "succeeded":
        raise ApplicationError(f"Stripe has the payment as {intent.status}")


@charge_card.before
async def require_unpaid(tx: Transaction, payment: CardPayment) -> None:
    status = await locked_status(tx, payment.order_id)
    if status is Status.CANCELLED:
        raise Refused("cancelled_elsewhere")
    if status is not Status.PENDING:
        raise Refused("already_paid")


@charge_card.after
async def record_charge(tx: Transaction, payment: CardPayment, _kept: Decimal) -> None:
    # The money has moved, whatever has become of the order. If it was cancelled, the next step says so.
    moved = await move(tx, payment.order_id, Status.PENDING, Status.PAYMENT_PROCESSED)
    status = await locked_status(tx, payment.order_id)
    paid_twice = not moved and status is not Status.CANCELLED
    tx.update(status=status, paid_twice=paid_twice)
    if not paid_twice:
        paid = update(OrderRow).where(OrderRow.id == payment.order_id)
        await tx.execute(paid.values(payment_intent=payment.intent, paid_by="card"))
        tx.emit(PaymentProcessed(**payment.model_dump(exclude={"intent"})), key=payment.order_id)


@effect(key_lifetime=KEY_LIFETIME)
def return_duplicate(attempt: Attempt, payment: CardPayment) -> None:
    """Refund the card, since another system was paid while it was being charged."""
    refund_card.function(attempt, payment, payment.amount)


@return_duplicate.verify
def find_returned_duplicate(attempt: Attempt, payment: CardPayment) -> None:
    find_refund(attempt, payment.intent)


@charge_card.undo
def refund_card(attempt: Attempt, payment: CardPayment, _kept: Decimal) -> None:
    """Refund the card."""
    try:
        send_refund(attempt, payment.intent, None)
    except StepwellError as error:
        if error.type != "charge_already_refunded":
            raise


@refund_card.verify
def find_card_refund(attempt: Attempt, payment: CardPayment, _kept: Decimal) -> None:
    find_refund(attempt, payment.intent)


@refund_card.before
async def take_back_status(tx: Transaction, payment: CardPayment, _kept: Decimal) -> None:
    if not tx.state(OrderState).paid_twice:
        await retreat(tx, payment.order_id, Status.PAYMENT_PROCESSED)


@refund_card.after
async def record_refund(tx: Transaction, payment: CardPayment, _kept: Decimal, _: None) -> None:
    if not tx.state(OrderState).paid_twice:
        tx.emit(PaymentRefunded(**payment.model_dump(exclude={"intent"})), key=payment.order_id)


def send_refund(attempt: Attempt, intent: str, amount: Decimal | None) -> str:
    """Without an amount, all that has not been refunded yet."""
    with stripe_for(attempt) as stripe:
        refund = stripe.v1.refunds.create(
            {
                "payment_intent": intent,
                "metadata": {"key": attempt.key},
                **({"amount": cents(amount)} if amount else {}),
            },
            options={"idempotency_key": attempt.key},
        )
    return _accepted(refund)


def find_refund(attempt: Attempt, intent: str) -> str:
    for refund in _refunds(attempt, intent):
        if getattr(refund.metadata, "key", None) == attempt.key:
            return _accepted(refund)
    raise NotDone


def _refunds(attempt: Attempt, intent: str) -> "list[Refund]":
    with stripe_for(attempt) as stripe:
        return list(stripe.v1.refunds.list({"payment_intent": intent, "limit": 100}).auto_paging_iter())


def _accepted(refund: "Refund") -> str:
    if refund.status in _UNREFUNDED:
        raise Refused("refund_failed", f"Stripe has the refund {refund.id} as {refund.status}")
    return refund.id


def cents(amount: Decimal) -> int:
    return int(amount * 100)
