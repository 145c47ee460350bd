"""Convert between exceptions and the causes that the journal records."""

import asyncio

from temporalio import workflow
from temporalio.exceptions import ApplicationError, is_cancelled_exception

from stepwell.errors import CANCELLED, Cause, Refused, StepwellError
from stepwell.protocol.values.errors import with_error_notes
from stepwell.protocol.values.notes import Notes
from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable


def ends_the_workflow(error: BaseException) -> bool:
    """Return whether an error ends the workflow, unlike a bug that fails a task, an eviction or continue-as-new."""
    return isinstance(error, asyncio.CancelledError) or workflow.is_failure_exception(error)


def unwrap_group(error: BaseException) -> BaseException:
    """Return the first error in an `asyncio.TaskGroup`'s exception group, or the whole group if it holds a bug."""
    if isinstance(error, BaseExceptionGroup):
        inner = [unwrap_group(member) for member in error.exceptions]
        failures = [member for member in inner if not isinstance(member, workflow.ContinueAsNewError)]
        if all(ends_the_workflow(member) for member in failures):
            return (failures or inner)[0]
    return error


def cause_of(error: BaseException) -> Cause:
    """Return the cause that the journal records for an exception."""
    if isinstance(error, Refused):
        return error.as_cause()
    if is_cancelled_exception(error):
        return CANCELLED
    # The patch is needed because a run raises the journal's cause in place of its own error if the two differ.
    refusal = Refused.find(error)
    if refusal and workflow.patched("stepwell-refusal-as-cause"):
        return refusal.as_cause()
    # An activity's or a child's failure says what went wrong only in its cause.
    while not isinstance(error, ApplicationError) and error.__cause__:
        error = error.__cause__
    if isinstance(error, ApplicationError):
        return Cause("failed", printable(error.type or "ApplicationError"), printable(error.message))
    return Cause("failed", type(error).__name__, printable(str(error)))


def error_for(cause: Cause, notes: Notes | None = None) -> BaseException:
    """Return the exception that a recorded cause is raised as in the workflow."""
    if cause.kind != "cancelled":
        return with_error_notes(cause.as_error(), notes)
    if workflow.cancellation_reason() is not None:
        return asyncio.CancelledError()
    saga = workflow.info().workflow_id
    return StepwellError(
        f"{saga} was cancelled and undone. See `{stepwell_command('show', saga)}`.", type="SagaCancelled"
    )
