"""The agent loop, which runs in workflow code. It sees which tools to call, but no transcript and no tool results."""

from collections.abc import Callable, Sequence
from typing import Any

from pydantic import BaseModel

from stepwell.agents.program import Program
from stepwell.agents.turns import TURN_PREFIX, ToolCall, ToolOutcome, Turn, TurnRequest, turn_key
from stepwell.agents.workflow_history import continue_as_new_if_suggested, require_room, resumed_with_other_input
from stepwell.definitions.effect import Effect
from stepwell.errors import Refused, StepwellError
from stepwell.protocol.keys import explicit_key, in_scope, reply_key
from stepwell.protocol.values import Json, Serialized, check_size, digest
from stepwell.saga.run_state import current_run
from stepwell.saga.saga import Saga, tracker_of
from stepwell.saga.steps import call_step

_FIELDS_FOR_WORKFLOW = ["calls", "is_last", "output", "output_notes", "failure", "input_tokens", "output_tokens"]


class _Progress(BaseModel):
    """All of a run's state that is carried across continue-as-new. The field names are stored in histories."""

    ask: TurnRequest
    """The request of the next turn."""
    began_with: str
    """A digest of the run's prompt and deps."""
    tokens: int = 0


async def run_agent(
    saga: Saga,
    program: Program,
    first_request: TurnRequest,
    paused: Json,
    pause_key: str,
    continue_with: Callable[[], Sequence[Any]] | None,
) -> Serialized:
    """Call the model and then its tools, again and again, until the model produces an output. Return it as JSON."""
    name, progress = program.name, _start_or_resume(program.name, first_request, paused)
    while True:
        request = progress.ask
        turn = await _call_model(saga, name, request)
        progress.tokens += turn.input_tokens + turn.output_tokens
        if turn.is_last:
            return Serialized(turn.output, turn.output_notes)

        # The run stops before its tools are called, because the model would never see their results.
        if turn.failure:
            raise StepwellError(f"The agent {name} failed: {turn.failure}", type="AgentFailed")
        _check_budgets(program, request.number, progress.tokens)

        key_prefix = f"{name}.{turn_key(request.run, request.number)}"
        outcomes = [
            await _call_tool(saga, call, f"{key_prefix}.{index}", program) for index, call in enumerate(turn.calls)
        ]
        progress.ask = TurnRequest(run=request.run, scope=request.scope, number=request.number + 1, answers=outcomes)
        continue_as_new_if_suggested(pause_key, progress.model_dump(mode="json"), continue_with)


def _start_or_resume(name: str, first_request: TurnRequest, paused: Json) -> _Progress:
    """Return the progress that was carried across continue-as-new, or else that of a new run."""
    input_digest = digest([first_request.prompt, first_request.deps])
    progress = _Progress.model_validate(paused) if paused else _Progress(ask=first_request, began_with=input_digest)
    if progress.began_with != input_digest:
        raise resumed_with_other_input(name)
    return progress


async def _call_model(saga: Saga, name: str, request: TurnRequest) -> Turn:
    arguments = [request.model_dump(mode="json", exclude_defaults=True)]
    check_size(arguments, f"The prompt of {name}")
    summary = f"Ask the model: {name}, turn {request.number}"
    key = turn_key(request.run, request.number)
    reply = await call_step(
        await tracker_of(saga), TURN_PREFIX + name, Serialized(arguments), key, summary, only=_FIELDS_FOR_WORKFLOW
    )
    return Turn.model_validate(reply.result)


def _check_budgets(program: Program, turns: int, tokens: int) -> None:
    name = program.name
    if turns >= program.turns:
        reason = f"it has not finished in {program.turns} turns"
    elif tokens >= program.tokens:
        reason = f"it has used {tokens:,} tokens, and may use {program.tokens:,}"
    else:
        return require_room(name)
    raise StepwellError(f"The agent {name} was stopped: {reason}.", type="BudgetExceeded")


async def _call_tool(saga: Saga, call: ToolCall, key: str, program: Program) -> ToolOutcome:
    if call.error or not call.step:
        return ToolOutcome(error=call.error)
    step = current_run().registry.step(call.step)
    try:
        if call.needs_approval:
            about = {"tool": call.tool, "arguments": dict(zip(step.signature.parameters, call.arguments, strict=False))}
            await saga.approval(call.tool, about=about, timeout=program.approval_timeout, require_id=True, key=key)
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
