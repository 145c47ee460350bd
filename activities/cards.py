"""Effects that take an order's money from a card, and give it back.

A payment is opened first and confirmed second. Opening moves no money, and it gives the id by which the charge can
always be looked up: Stripe's search lags, and its idempotency keys last only a day.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from decimal import Decimal
from typing import TYPE_CHECKING, Any

from sqlalchemy import update

from activities.events import PaymentProcessed, PaymentRefunded
from activities.models import CardPayment, OrderState, Status
from activities.status import locked_status, move, retreat
from activities.stripe_amounts import TOO_LARGE, TOO_SMALL, cents, require_chargeable
from activities.stripe_gateway import StripeAccount, after_sending, stripe_for, unfinished
from activities.stripe_refunds import ask_for_repayment, cents_returning, find_rest, refund_rest, refunds_of
from activities.tables import OrderRow, RefundRow
from stepwell import Attempt, NotDone, Refused, StepwellError, Transaction, effect

if TYPE_CHECKING:
    from stripe import PaymentIntent

# Stripe keeps a key for at least this long.
KEY_LIFETIME = timedelta(hours=24)
_UNUSABLE_CARD = (
    "invalid_payment_method",
    "payment_intent_incompatible_payment_method",
    "payment_method_unexpected_state",
)


@effect(repeatable=True)
def open_payment(attempt: Attempt, order_id: str, payment_method: str, amount: Decimal) -> str:
    """Prepare a card payment."""
    currency = attempt.resource(StripeAccount).currency
    require_chargeable(amount, currency)
    with _refusing_the_order(), stripe_for(attempt) as stripe:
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
        # With no key: a stored error would be replayed for a day, and a payment that is never confirmed costs nothing.
        return stripe.v1.payment_intents.create(payment).id


@effect(key_lifetime=KEY_LIFETIME)
def charge_card(attempt: Attempt, payment: CardPayment) -> Decimal:
    """Charge the card."""
    try:
        with _refusing_the_order(), stripe_for(attempt) as stripe:
            # The customer is not there to authenticate, and a bank that is told so can waive its check.
            intent = stripe.v1.payment_intents.confirm(
                payment.intent, {"off_session": True}, options={"idempotency_key": attempt.key}
            )
        if intent.status == "succeeded":
            return payment.amount
    except StepwellError as error:
        if error.type != "payment_intent_unexpected_state":  # it was confirmed under an earlier key
            raise
    # An answer that Stripe replays has the status of the first time, so read the present one.
    with after_sending():
        _require_paid(_read_intent(attempt, payment))
    return payment.amount


@charge_card.verify
def find_charge(attempt: Attempt, payment: CardPayment) -> Decimal:
    """What the shop still has of it, so that a recovery notices a refund that was made by hand."""
    intent = _read_intent(attempt, payment)
    if intent.status == "requires_confirmation":
        raise NotDone
    _require_paid(intent)
    return payment.amount - Decimal(cents_returning(refunds_of(attempt, payment.intent))) / 100


def _read_intent(attempt: Attempt, payment: CardPayment) -> "PaymentIntent":
    with stripe_for(attempt) as stripe:
        return stripe.v1.payment_intents.retrieve(payment.intent)


def _require_paid(intent: "PaymentIntent") -> None:
    if intent.status in ("requires_payment_method", "requires_action", "canceled"):
        # Nobody is there to pass a bank's check, and nobody else has the secret that would complete it.
        raise Refused("card_declined", f"the payment {intent.status.replace('_', ' ')}")
    if intent.status != "succeeded":
        raise unfinished(f"Stripe has the payment {intent.id} as {intent.status}", intent)


@contextmanager
def _refusing_the_order() -> Iterator[None]:
    """Stripe calls these requests invalid, but it is the order that is at fault, and not the shop."""
    try:
        yield
    except StepwellError as error:
        if error.type in (TOO_SMALL, TOO_LARGE):
            raise Refused(error.type, error.message) from None
        if error.type in _UNUSABLE_CARD:
            raise Refused("card_declined", error.message) from None
        raise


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
    refund_rest(attempt, payment.intent, payment.amount)


@return_duplicate.verify
def find_returned_duplicate(attempt: Attempt, payment: CardPayment) -> None:
    find_rest(attempt, payment.intent, payment.amount)


@effect(settling=timedelta(0))
def return_duplicate_by_hand(_attempt: Attempt, payment: CardPayment, why: str) -> None:
    """Wait for a person to pay back a duplicate charge, since its refund failed."""
    ask_for_repayment(payment.amount, why)


@return_duplicate_by_hand.after
async def record_repayment(tx: Transaction, payment: CardPayment, _why: str, _: None) -> None:
    tx.add(
        RefundRow(workflow_id=tx.saga_id, order_id=payment.order_id, status="issued", units={}, amount=payment.amount)
    )


@charge_card.undo
def refund_card(attempt: Attempt, payment: CardPayment, _kept: Decimal) -> None:
    """Refund the card."""
    refund_rest(attempt, payment.intent, payment.amount)


@refund_card.verify
def find_card_refund(attempt: Attempt, payment: CardPayment, _kept: Decimal) -> None:
    find_rest(attempt, payment.intent, payment.amount)


@refund_card.before
async def take_back_status(tx: Transaction, payment: CardPayment, _kept: Decimal) -> None:
    if await tx.get(RefundRow, tx.saga_id):
        # Stripe does not know of that, and would pay it back a second time.
        raise StepwellError("the charge was paid back by hand. Mark this undo as done with `stepwell resolve`")
    if not tx.state(OrderState).paid_twice:
        await retreat(tx, payment.order_id, Status.PAYMENT_PROCESSED)


@refund_card.after
async def record_refund(tx: Transaction, payment: CardPayment, _kept: Decimal, _: None) -> None:
    if not tx.state(OrderState).paid_twice:
        tx.emit(PaymentRefunded(**payment.model_dump(exclude={"intent"})), key=payment.order_id)
