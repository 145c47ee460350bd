"""Exceptions as the journal records them, and back."""

import asyncio

from temporalio import workflow
from temporalio.exceptions import ApplicationError, is_cancelled_exception

from stepwell.errors import Cause, Refused, StepwellError
from stepwell.protocol.values.errors import with_error_notes
from stepwell.protocol.values.notes import Notes
from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable

CANCELLED = Cause("cancelled", "cancelled")


def ends_the_workflow(error: BaseException) -> bool:
    """False for a bug that fails only the workflow task, for cache eviction and for continue-as-new."""
    return isinstance(error, asyncio.CancelledError) or workflow.is_failure_exception(error)


def first_ending(error: BaseException) -> BaseException:
    """What an `asyncio.TaskGroup` ended with, provided that none of its tasks met a bug."""
    if isinstance(error, BaseExceptionGroup):
        inner = [first_ending(one) for one in error.exceptions]
        failures = [one for one in inner if not isinstance(one, workflow.ContinueAsNewError)]
        if all(ends_the_workflow(one) for one in failures):
            return (failures or inner)[0]
    return error


def cause_of(error: BaseException) -> Cause:
    if isinstance(error, Refused):
        return error.as_cause()
    if is_cancelled_exception(error):
        return CANCELLED
    # An activity's or a child's failure says what went wrong only in its cause.
    while not isinstance(error, ApplicationError) and error.__cause__:
        error = error.__cause__
    if isinstance(error, ApplicationError):
        return Cause("failed", printable(error.type or "ApplicationError"), printable(error.message))
    return Cause("failed", type(error).__name__, printable(str(error)))


def error_for(cause: Cause, notes: Notes | None = None) -> BaseException:
    if cause.kind != "cancelled":
        return with_error_notes(cause.as_error(), notes)
    if workflow.cancellation_reason() is not None:
        return asyncio.CancelledError()
    saga = workflow.info().workflow_id
    return StepwellError(
        f"{saga} was cancelled and undone. See `{stepwell_command('show', saga)}`.", type="SagaCancelled"
    )
