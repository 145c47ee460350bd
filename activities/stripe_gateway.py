"""The official Stripe client, and what each of its errors says about whether money has moved."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import timedelta
from importlib.util import find_spec
from typing import TYPE_CHECKING

from temporalio.exceptions import ApplicationError

from stepwell import Attempt, NotDone, Refused, StepwellError

if TYPE_CHECKING:
    from stripe import StripeClient, StripeError

# Pinned, so that upgrading the client changes no request. Later versions rename `payment_method_types`.
API_VERSION = "2025-09-30.clover"


@dataclass(frozen=True)
class StripeAccount:
    api_key: str | None = field(repr=False)
    api_base: str | None
    currency: str

    def require(self) -> str:
        if not self.api_key:
            raise StepwellError(
                "a payment_method needs Stripe. Set STRIPE_API_KEY for the worker", type="NotConfigured"
            )
        if not find_spec("stripe"):
            raise StepwellError("a payment_method needs Stepwell's `stripe` extra in the worker", type="NotConfigured")
        return self.api_key


@contextmanager
def stripe_for(attempt: Attempt) -> "Iterator[StripeClient]":
    """For one request that changes something, so that an error speaks of that request."""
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
            # Its retries would multiply with the saga's, and could send after the attempt's deadline.
            max_network_retries=0,
        )
    except stripe.StripeError as error:
        raise _meaning_of(error) from None
    finally:
        transport.close()  # type: ignore[no-untyped-call]


def _meaning_of(error: "StripeError") -> ApplicationError:
    status, wait = error.http_status, None
    with suppress(ValueError, OverflowError):
        wait = timedelta(seconds=float((error.headers or {}).get("Retry-After", "")))
    # The text of a 401 quotes part of the key.
    why = f"Stripe answered {status}: {'check STRIPE_API_KEY' if status == 401 else error.user_message}"
    if status == 402:
        return Refused("card_declined", error.user_message or "")
    if status == 429:
        return NotDone(why, retry_after=wait)
    if status in (400, 401, 403, 404):
        return StepwellError(why, type=error.code or "StripeError")
    # A 409 means that the first request is still running, and a 500 or a silence may hide a charge.
    return ApplicationError(why if status else "Stripe gave no answer", next_retry_delay=wait)
