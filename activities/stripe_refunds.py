"""Send a refund to Stripe, and follow it until it has succeeded or failed.

A refund that Stripe has accepted may be `pending` or `requires_action` for days, and may then fail.
"""

from collections.abc import Iterable
from decimal import Decimal
from hashlib import sha256
from typing import TYPE_CHECKING, Any, NoReturn

from temporalio.exceptions import ApplicationError

from activities.stripe_amounts import cents
from activities.stripe_gateway import outcome_unknown_on_error, still_pending, stripe_client
from stepwell import Attempt, NotDone, Refused, StepwellError

if TYPE_CHECKING:
    from stripe import Refund

NOT_DELIVERED = "refund_not_delivered"
"""The refusal's reason when the customer is owed the money, but it cannot be refunded to the card."""

_FAILED_STATUSES = ("failed", "canceled")
_NOT_REFUNDABLE_CODES = (
    "charge_already_refunded",
    "amount_too_large",
    "invalid_amount",
    "charge_disputed",
    "refund_disputed_payment",
    "charge_not_refundable",
)


def refund_amount(attempt: Attempt, intent: str, amount: Decimal) -> str:
    """Refund this amount, at most once for each saga. Return the refund's id once it has succeeded."""
    # `stepwell resolve --retry` changes the idempotency key, and a refund under the old key may still be pending.
    if earlier := _find_own_refund(attempt, list_refunds(attempt, intent), amount):
        return _require_succeeded(earlier)
    _create_refund(attempt, intent, amount=cents(amount))
    with outcome_unknown_on_error():
        return verify_amount(attempt, intent, amount)


def verify_amount(attempt: Attempt, intent: str, amount: Decimal) -> str:
    """Look up the outcome of `refund_amount`. Raise `NotDone` if Stripe has no such refund."""
    if refund := _find_own_refund(attempt, list_refunds(attempt, intent), amount):
        return _require_succeeded(refund)
    raise NotDone


def refund_remainder(attempt: Attempt, intent: str, paid: Decimal) -> None:
    """Refund what is left of a payment. Return once all of it has been refunded, whoever sent the other refunds."""
    others = [refund for refund in list_refunds(attempt, intent) if _metadata(refund, "key") != attempt.key]
    # Send nothing if other refunds cover the payment. Stripe would store its refusal under this idempotency key, and
    # the key is needed again if one of those refunds fails.
    if refunded_cents(others) < cents(paid):
        try:
            _create_refund(attempt, intent)
        except Refused:
            if refunded_cents(list_refunds(attempt, intent)) < cents(paid):
                raise
    with outcome_unknown_on_error():
        verify_remainder(attempt, intent, paid)


def verify_remainder(attempt: Attempt, intent: str, paid: Decimal) -> None:
    """Look up the outcome of `refund_remainder`. Raise `NotDone` if a refund still has to be sent."""
    refunds = list_refunds(attempt, intent)
    own = next((refund for refund in refunds if _metadata(refund, "key") == attempt.key), None)
    if refunded_cents(refunds) >= cents(paid):
        for refund in refunds:
            if refund.status not in _FAILED_STATUSES:
                _require_succeeded(refund)
        return
    if own is None:
        raise NotDone
    _require_succeeded(own)
    shortfall = Decimal(cents(paid) - refunded_cents(refunds)).scaleb(-2)
    raise Refused(NOT_DELIVERED, f"another refund of {intent} has failed, so {shortfall} has not gone back")


def list_refunds(attempt: Attempt, intent: str) -> "list[Refund]":
    """Return all the refunds of a payment intent."""
    with stripe_client(attempt) as stripe:
        return list(stripe.v1.refunds.list({"payment_intent": intent, "limit": 100}).auto_paging_iter())


def refunded_cents(refunds: "Iterable[Refund]") -> int:
    """Add up the refunds that have succeeded or are still pending."""
    return sum(refund.amount for refund in refunds if refund.status not in _FAILED_STATUSES)


def request_manual_repayment(amount: Decimal, why: str) -> NoReturn:
    """Raise an unknown outcome that asks a person to pay the amount back.

    This is the body of an effect that only a person can carry out. The effect has no key lifetime and no `verify`,
    so Stepwell cannot retry it and asks a person at once.
    """
    raise ApplicationError(f"{why}. Up to {amount} is owed: pay it another way, then run `stepwell resolve --done`")


def _create_refund(attempt: Attempt, intent: str, **fields: int) -> None:
    """Send a refund. The response is ignored, because for a repeated key it has the refund's original status."""
    refund: Any = {"payment_intent": intent, "metadata": {"key": attempt.key, "saga": _saga_digest(attempt)}, **fields}
    try:
        with stripe_client(attempt) as stripe:
            stripe.v1.refunds.create(refund, options={"idempotency_key": attempt.key})
    except Refused as refusal:
        raise Refused(NOT_DELIVERED, f"The refund of {intent} failed: {refusal.detail}") from None
    except StepwellError as error:
        if error.type in _NOT_REFUNDABLE_CODES:
            raise Refused("refund_failed", error.message) from None
        raise


def _find_own_refund(attempt: Attempt, refunds: "list[Refund]", amount: Decimal) -> "Refund | None":
    """Return the refund with this attempt's key, or else one of this amount from this saga that has not failed."""
    for refund in refunds:
        if _metadata(refund, "key") == attempt.key:
            return refund
    for refund in refunds:
        is_same = _metadata(refund, "saga") == _saga_digest(attempt) and refund.amount == cents(amount)
        if is_same and refund.status not in _FAILED_STATUSES:
            return refund
    return None


def _require_succeeded(refund: "Refund") -> str:
    """Return the refund's id if it has succeeded. Otherwise refuse if it has failed, or leave the outcome open."""
    if refund.status == "succeeded":
        return refund.id
    reason = getattr(refund, "failure_reason", None) or getattr(refund, "pending_reason", None)
    why = f"Stripe has the refund {refund.id} as {refund.status}" + (f" ({reason})" if reason else "")
    if refund.status in _FAILED_STATUSES:
        raise Refused(NOT_DELIVERED, why)
    raise still_pending(why, refund)


def _metadata(refund: "Refund", name: str) -> str | None:
    return getattr(refund.metadata, name, None)


def _saga_digest(attempt: Attempt) -> str:
    # A workflow id may be longer than the 500 characters that Stripe allows.
    return sha256(attempt.saga_id.encode()).hexdigest()
