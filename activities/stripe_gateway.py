"""The official Stripe client, and what each of its errors says about whether money has moved."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from importlib.util import find_spec
from typing import TYPE_CHECKING

from temporalio.exceptions import ApplicationError

from activities.stripe_amounts import TOO_LARGE, TOO_SMALL
from stepwell import Attempt, NotDone, Refused, StepwellError

if TYPE_CHECKING:
    from stripe import PaymentIntent, Refund, StripeClient, StripeError

# Pinned, so that upgrading the client changes no request. Later versions rename `payment_method_types`.
API_VERSION = "2025-09-30.clover"

_MIN_POLL_DELAY = timedelta(seconds=2)
_MAX_POLL_DELAY = timedelta(hours=1)


@dataclass(frozen=True)
class StripeAccount:
    """The worker's Stripe settings, as a resource."""

    api_key: str | None = field(repr=False)
    api_base: str | None
    currency: str

    def require(self) -> str:
        """Return the API key. Fail if there is none, or if the Stripe client is not installed."""
        if not self.api_key:
            raise StepwellError(
                "a payment_method needs Stripe. Set STRIPE_API_KEY for the worker", type="NotConfigured"
            )
        if not find_spec("stripe"):
            raise StepwellError("a payment_method needs Stepwell's `stripe` extra in the worker", type="NotConfigured")
        return self.api_key


@contextmanager
def stripe_client(attempt: Attempt) -> "Iterator[StripeClient]":
    """Yield a Stripe client, and translate its errors into Stepwell's.

    Make at most one request that changes something in each block, so that an error is known to concern that request.
    """
    account = attempt.resource(StripeAccount)
    api_key = account.require()
    import stripe

    transport = stripe.RequestsClient(timeout=attempt.seconds_left)
    try:
        yield stripe.StripeClient(
            api_key,
            stripe_version=API_VERSION,
            base_addresses={"api": account.api_base} if account.api_base else None,
            http_client=transport,
            # The client's own retries would multiply with the saga's, and could send after the attempt's deadline.
            max_network_retries=0,
        )
    except stripe.StripeError as error:
        raise _classify_error(error) from None
    finally:
        transport.close()  # type: ignore[no-untyped-call]


@contextmanager
def outcome_unknown_on_error() -> Iterator[None]:
    """Wrap a look-up that follows a request. A failed look-up does not mean that the request failed."""
    try:
        yield
    except Refused:
        raise
    except (NotDone, StepwellError) as error:
        raise ApplicationError(error.message, next_retry_delay=error.next_retry_delay) from None


def still_pending(why: str, accepted: "PaymentIntent | Refund") -> ApplicationError:
    """Return an error that leaves an effect's outcome open, for a payment or a refund that Stripe has not finished.

    The retry delay grows with the age of the payment or refund, so that weeks of waiting fit in a workflow's history.
    """
    age = timedelta(seconds=time.time() - getattr(accepted, "created", time.time()))
    return ApplicationError(why, next_retry_delay=min(max(2 * age, _MIN_POLL_DELAY), _MAX_POLL_DELAY))


def _classify_error(error: "StripeError") -> ApplicationError:
    """Return `Refused`, `NotDone` or a failure if no money moved, and an ordinary error if the outcome is unknown."""
    status, retry_after = error.http_status, None
    with suppress(ValueError, OverflowError):
        retry_after = timedelta(seconds=float((error.headers or {}).get("Retry-After", "")))
    # The text of a 401 quotes part of the key.
    why = f"Stripe answered {status}: {'check STRIPE_API_KEY' if status == 401 else error.user_message}"
    code, parameter = error.code, getattr(error, "param", None)
    if status == 402:
        return Refused(code if code in (TOO_SMALL, TOO_LARGE) else "card_declined", error.user_message or "")
    if status == 429:
        return NotDone(why, retry_after=retry_after)
    # The key was used with other parameters, as by a worker of another version, and that request may have worked.
    is_key_taken = getattr(error.error, "type", None) == "idempotency_error"
    if status in (400, 401, 403, 404) and not is_key_taken:
        # Many errors have no code, and only name the parameter.
        return StepwellError(why, type=code or (f"invalid_{parameter}" if parameter else "StripeError"))
    # A 409 means that the first request is still running, and a 500 or no response may hide a charge.
    return ApplicationError(why if status else "Stripe gave no answer", next_retry_delay=retry_after)
