"""Send a refund to Stripe, and follow it until it has succeeded or failed.

A refund that Stripe has accepted may be `pending` or `requires_action` for days, and may then fail.
"""

from collections.abc import Iterable
from decimal import Decimal
from hashlib import sha256
from typing import TYPE_CHECKING, Any, NoReturn

from temporalio.exceptions import ApplicationError

from activities.stripe_amounts import cents
from activities.stripe_gateway import after_sending, stripe_for, unfinished
from stepwell import Attempt, NotDone, Refused, StepwellError

if TYPE_CHECKING:
    from stripe import Refund

NOT_DELIVERED = "refund_not_delivered"
"""The reason of a refusal when the customer is owed the money, and the card cannot be given it."""

_FAILED = ("failed", "canceled")
_NOT_REFUNDABLE = (
    *("charge_already_refunded", "amount_too_large", "invalid_amount"),
    *("charge_disputed", "refund_disputed_payment", "charge_not_refundable"),
)


def refund_part(attempt: Attempt, intent: str, amount: Decimal) -> str:
    """Refund this amount, at most once for each saga. Gives the refund's id once it has succeeded."""
    # A person's `--retry` changes the key, and the refund under the old key may still be on its way.
    if earlier := _own_part(attempt, refunds_of(attempt, intent), amount):
        return _succeeded(earlier)
    _send(attempt, intent, amount=cents(amount))
    with after_sending():
        return find_part(attempt, intent, amount)


def find_part(attempt: Attempt, intent: str, amount: Decimal) -> str:
    """What `refund_part` came to."""
    if refund := _own_part(attempt, refunds_of(attempt, intent), amount):
        return _succeeded(refund)
    raise NotDone


def refund_rest(attempt: Attempt, intent: str, paid: Decimal) -> None:
    """Refund what is left of a payment. Returns once all of it has gone back, whoever sent the other refunds."""
    others = [refund for refund in refunds_of(attempt, intent) if _tag(refund, "key") != attempt.key]
    # Stripe would store its refusal under this key, which is needed if one of the others fails.
    if cents_returning(others) < cents(paid):
        try:
            _send(attempt, intent)
        except Refused:
            if cents_returning(refunds_of(attempt, intent)) < cents(paid):
                raise
    with after_sending():
        find_rest(attempt, intent, paid)


def find_rest(attempt: Attempt, intent: str, paid: Decimal) -> None:
    """What `refund_rest` came to."""
    refunds = refunds_of(attempt, intent)
    own = next((refund for refund in refunds if _tag(refund, "key") == attempt.key), None)
    if cents_returning(refunds) >= cents(paid):
        for refund in refunds:
            if refund.status not in _FAILED:
                _succeeded(refund)
        return
    if own is None:
        raise NotDone
    _succeeded(own)
    short = Decimal(cents(paid) - cents_returning(refunds)).scaleb(-2)
    raise Refused(NOT_DELIVERED, f"another refund of {intent} has failed, so {short} has not gone back")


def refunds_of(attempt: Attempt, intent: str) -> "list[Refund]":
    with stripe_for(attempt) as stripe:
        return list(stripe.v1.refunds.list({"payment_intent": intent, "limit": 100}).auto_paging_iter())


def cents_returning(refunds: "Iterable[Refund]") -> int:
    """What has gone back, or is on its way."""
    return sum(refund.amount for refund in refunds if refund.status not in _FAILED)


def ask_for_repayment(amount: Decimal, why: str) -> NoReturn:
    """The body of an effect that only a person can carry out. With no key and no `verify`, one is asked at once."""
    raise ApplicationError(f"{why}. Up to {amount} is owed: pay it another way, then run `stepwell resolve --done`")


def _send(attempt: Attempt, intent: str, **fields: int) -> None:
    """Its answer is not used: under a key that was sent before, it has the status that the refund began with."""
    refund: Any = {"payment_intent": intent, "metadata": {"key": attempt.key, "saga": _saga_tag(attempt)}, **fields}
    try:
        with stripe_for(attempt) as stripe:
            stripe.v1.refunds.create(refund, options={"idempotency_key": attempt.key})
    except Refused as refusal:
        raise Refused(NOT_DELIVERED, f"The refund of {intent} failed: {refusal.detail}") from None
    except StepwellError as error:
        if error.type in _NOT_REFUNDABLE:
            raise Refused("refund_failed", error.message) from None
        raise


def _own_part(attempt: Attempt, refunds: "list[Refund]", amount: Decimal) -> "Refund | None":
    """The refund under this key, or else one that this saga sent under another and that has not failed."""
    for refund in refunds:
        if _tag(refund, "key") == attempt.key:
            return refund
    for refund in refunds:
        is_same = _tag(refund, "saga") == _saga_tag(attempt) and refund.amount == cents(amount)
        if is_same and refund.status not in _FAILED:
            return refund
    return None


def _succeeded(refund: "Refund") -> str:
    if refund.status == "succeeded":
        return refund.id
    reason = getattr(refund, "failure_reason", None) or getattr(refund, "pending_reason", None)
    why = f"Stripe has the refund {refund.id} as {refund.status}" + (f" ({reason})" if reason else "")
    if refund.status in _FAILED:
        raise Refused(NOT_DELIVERED, why)
    raise unfinished(why, refund)


def _tag(refund: "Refund", name: str) -> str | None:
    return getattr(refund.metadata, name, None)


def _saga_tag(attempt: Attempt) -> str:
    # A workflow id may be longer than the 500 characters that Stripe allows.
    return sha256(attempt.saga_id.encode()).hexdigest()
