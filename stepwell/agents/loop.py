"""The agent loop, which runs in workflow code. It sees which tools to call, but no transcript and no tool results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from pydantic import BaseModel
from temporalio import workflow

from stepwell.agents.turns import FIELDS_FOR_WORKFLOW, TURN_PREFIX, ToolCall, ToolOutcome, Turn, TurnRequest, turn_key
from stepwell.definitions.effect import Effect
from stepwell.errors import Refused, StepwellError
from stepwell.protocol.keys import explicit_key, in_scope, reply_key
from stepwell.protocol.values import Serialized, check_size, digest
from stepwell.saga.run_state import current_run
from stepwell.saga.saga import Saga, tracker_of
from stepwell.saga.steps import call_step

# These are below Temporal's limits of 51,200 events and 50 MB, to leave room for undoing the saga.
_MAX_HISTORY_EVENTS = 40_000
_MAX_HISTORY_BYTES = 40_000_000


@dataclass(frozen=True)
class Limits:
    """The budgets of one run of an agent, and how long a tool call waits for approval."""

    turns: int
    tokens: int
    approval_timeout: timedelta | None


class _Progress(BaseModel):
    """All of a run's state that is carried across continue-as-new. The field names are stored in histories."""

    ask: TurnRequest
    """The request of the next turn."""
    began_with: str
    """A digest of the run's prompt and deps."""
    tokens: int = 0


async def run_agent(
    saga: Saga,
    name: str,
    first_request: TurnRequest,
    key: object,
    limits: Limits,
    continue_with: Callable[[], Sequence[Any]] | None,
) -> Serialized:
    """Call the model and then its tools, again and again, until the model produces an output. Return it as JSON."""
    run = (await tracker_of(saga)).run
    progress = _start_or_resume(name, first_request, key)
    run.running_agents += 1
    try:
        while True:
            request = progress.ask
            turn = await _call_model(saga, name, request)
            progress.tokens += turn.input_tokens + turn.output_tokens
            if turn.is_last:
                return Serialized(turn.output, turn.output_notes)

            # The run stops before its tools are called, because the model would never see their results.
            if turn.failure:
                raise StepwellError(f"The agent {name} failed: {turn.failure}", type="AgentFailed")
            _check_budgets(name, request.number, progress.tokens, limits)

            key_prefix = f"{name}.{turn_key(request.run, request.number)}"
            outcomes = [
                await _call_tool(saga, call, f"{key_prefix}.{index}", limits) for index, call in enumerate(turn.calls)
            ]
            progress.ask = TurnRequest(
                run=request.run, scope=request.scope, number=request.number + 1, answers=outcomes
            )
            if continue_with and _should_continue_as_new():
                run.paused_agents[_pause_key(name, key)] = progress.model_dump(mode="json")
                run.next_arguments = continue_with
                workflow.continue_as_new()
    finally:
        run.running_agents -= 1


def _start_or_resume(name: str, first_request: TurnRequest, key: object) -> _Progress:
    """Return the progress that was carried across continue-as-new, or else that of a new run."""
    run = current_run()
    input_digest = digest([first_request.prompt, first_request.deps])
    if (paused := run.paused_agents.pop(_pause_key(name, key), None)) is not None:
        progress = _Progress.model_validate(paused)
        if progress.began_with != input_digest:
            reason = f"A run of {name} was under way when the workflow continued as new, with another prompt or deps."
            raise StepwellError(reason, type="ArgumentMismatch")
        return progress

    # The id is short whatever the key is, because it is part of the key of every turn and tool call.
    run_id = run.key_for(f"agent:{name}").partition("#")[2] if key is None else str(key)
    if key is not None or not run_id.isdigit():
        run_id = digest(run_id)[7:23]
    request = first_request.model_copy(update={"run": run_id, "scope": run.current_calls.scope})
    return _Progress(ask=request, began_with=input_digest)


def _pause_key(name: str, key: object) -> str:
    return in_scope(current_run().current_calls.scope, f"{name}@{'' if key is None else key}")


def _should_continue_as_new() -> bool:
    run = current_run()
    # Neither another agent that is running nor a lease would survive into the next workflow run.
    if run.running_agents != 1 or not run.has_open_saga or run.open_leases:
        return False
    return workflow.all_handlers_finished() and workflow.info().is_continue_as_new_suggested()


async def _call_model(saga: Saga, name: str, request: TurnRequest) -> Turn:
    arguments = [request.model_dump(mode="json", exclude_defaults=True)]
    check_size(arguments, f"The prompt of {name}")
    summary = f"Ask the model: {name}, turn {request.number}"
    key = turn_key(request.run, request.number)
    reply = await call_step(
        await tracker_of(saga), TURN_PREFIX + name, Serialized(arguments), key, summary, only=FIELDS_FOR_WORKFLOW
    )
    return Turn.model_validate(reply.result)


def _check_budgets(name: str, turns: int, tokens: int, limits: Limits) -> None:
    info = workflow.info()
    if turns >= limits.turns:
        reason = f"it has not finished in {limits.turns} turns"
    elif tokens >= limits.tokens:
        reason = f"it has used {tokens:,} tokens, and may use {limits.tokens:,}"
    elif (
        info.get_current_history_length() > _MAX_HISTORY_EVENTS or info.get_current_history_size() > _MAX_HISTORY_BYTES
    ):
        reason = "its workflow's history is nearly full. Give the run continue_with="
    else:
        return
    raise StepwellError(f"The agent {name} was stopped: {reason}.", type="BudgetExceeded")


async def _call_tool(saga: Saga, call: ToolCall, key: str, limits: Limits) -> ToolOutcome:
    if call.error or not call.step:
        return ToolOutcome(error=call.error)
    step = current_run().registry.step(call.step)
    try:
        if call.needs_approval:
            about = {"tool": call.tool, "arguments": dict(zip(step.signature.parameters, call.arguments, strict=False))}
            await saga.approval(call.tool, about=about, timeout=limits.approval_timeout, require_id=True, key=key)
        await call_step(await tracker_of(saga), step.name, Serialized(call.arguments, call.notes), key, None, only=[])
    except StepwellError as error:
        # These two errors leave the saga able to go on, and the model may do better. Any other ends the agent.
        if isinstance(error, Refused):
            return ToolOutcome(error=f"Refused: {error.message}")
        if error.type == "Unstorable":
            return ToolOutcome(error=f"Failed: {error.message}")
        raise
    journal_key = in_scope(current_run().current_calls.scope, explicit_key(step.name, key))
    return ToolOutcome(key=reply_key(journal_key) if isinstance(step, Effect) else journal_key)
