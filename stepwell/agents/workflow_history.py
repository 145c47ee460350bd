"""Keep an agent's run from filling its workflow's history."""

from collections.abc import Callable, Sequence
from typing import Any

from temporalio import workflow

from stepwell.errors import StepwellError
from stepwell.protocol.values import Json
from stepwell.saga.run_state import current_run

# These are below Temporal's limits of 51,200 events and 50 MB, to leave room for undoing the saga.
_MAX_HISTORY_EVENTS = 40_000
_MAX_HISTORY_BYTES = 40_000_000


def require_room(agent_name: str) -> None:
    """Stop a run whose workflow's history is nearly full."""
    info = workflow.info()
    if info.get_current_history_length() > _MAX_HISTORY_EVENTS or info.get_current_history_size() > _MAX_HISTORY_BYTES:
        reason = "its workflow's history is nearly full. Give the run continue_with="
        raise StepwellError(f"The agent {agent_name} was stopped: {reason}.", type="BudgetExceeded")


def continue_as_new_if_suggested(
    pause_key: str, progress: Json, continue_with: Callable[[], Sequence[Any]] | None
) -> None:
    """Continue as new if Temporal suggests it and nothing stands in the way. The next run finds `progress`."""
    run = current_run()
    # Neither another agent that is running nor a lease would survive into the next workflow run.
    if not continue_with or run.running_agents != 1 or not run.has_open_saga or run.open_leases:
        return
    if workflow.all_handlers_finished() and workflow.info().is_continue_as_new_suggested():
        run.paused_agents[pause_key] = progress
        run.next_arguments = continue_with
        workflow.continue_as_new()


def resumed_with_other_input(agent_name: str) -> StepwellError:
    """Return the error for a run that the next workflow run has begun differently."""
    reason = f"A run of {agent_name} was under way when the workflow continued as new, with another prompt or deps."
    return StepwellError(reason, type="ArgumentMismatch")
