"""Decide which of a model provider's errors are final, and which the saga should retry."""

from datetime import timedelta

from pydantic_ai import exceptions
from temporalio.exceptions import ApplicationError

from stepwell.definitions.effect import NotDone
from stepwell.errors import StepwellError
from stepwell.store.errors import describe
from stepwell.timing.retry import LONGEST_RETRY_AFTER

_FINAL_ERRORS = (exceptions.ModelRequestRejectedError, exceptions.ModelQuotaExceededError, exceptions.UserError)
_RETRYABLE_CLIENT_STATUSES = (408, 409, 429)


def translate_model_error(error: Exception) -> Exception:
    """Return the error that a turn should raise. A `StepwellError` is final, and any other error is retried."""
    if isinstance(error, ExceptionGroup):
        # A FallbackModel raises a group, which is final only if the error of each of its models is.
        translated = [translate_model_error(member) for member in error.exceptions]
        return next((member for member in translated if not isinstance(member, StepwellError)), translated[0])
    if not isinstance(error, exceptions.AgentRunError | exceptions.UserError):
        return error

    status = getattr(error, "status_code", None)
    # The body of a 401 may quote part of the key.
    reason = f"the provider answered {status}. Check its API key" if status in (401, 403) else describe(error)
    is_bad_request = status and status // 100 == 4 and status not in _RETRYABLE_CLIENT_STATUSES
    if isinstance(error, _FINAL_ERRORS) or is_bad_request:
        return StepwellError(reason, type="ModelRejected")
    if not isinstance(error, exceptions.ModelAPIError):
        return StepwellError(reason, type="AgentFailed")

    delay = timedelta(seconds=min(error.retry_after, LONGEST_RETRY_AFTER)) if error.retry_after else None
    if status == 429:
        return NotDone(reason, retry_after=delay)
    return ApplicationError(reason, next_retry_delay=delay)
