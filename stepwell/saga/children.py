"""Ids for a saga's child workflows that are the same in each of its runs."""

import inspect

from temporalio import workflow

from stepwell.saga.handlers import CURRENT_HANDLER
from stepwell.saga.run_state import RunState

_START_FUNCTIONS = (workflow.start_child_workflow.__code__, workflow.execute_child_workflow.__code__)


async def child_id(run: RunState, given: str, workflow_type: str) -> str:
    """Return the id for a child workflow: the caller's, or else one that is derived from the saga's id.

    With the SDK's random id, a child would be another saga after each retry, reset or recovery of its parent.
    """
    if not (run.has_open_saga and _id_was_generated() and workflow.patched("stepwell-child-ids")):
        return given
    if handler := CURRENT_HANDLER.get():
        await run.handlers.prepare(handler)
    # Children are counted apart from a step that has the same name, and the id leaves that prefix out.
    key = run.count(f"child:{workflow_type}")
    return f"{workflow.info().workflow_id}/{key.replace('child:', '', 1)}"


def _id_was_generated() -> bool:
    # The SDK fills the id in before any interceptor runs, so only the call's own frame shows that none was given.
    frame = inspect.currentframe()
    while frame and frame.f_code not in _START_FUNCTIONS:
        frame = frame.f_back
    return frame is not None and not frame.f_locals["id"]
