"""An agent's run, as its workflow drives it. It sees which tools to call, and never the transcript or their results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from pydantic import BaseModel
from temporalio import workflow

from stepwell.agents.turns import FOR_THE_WORKFLOW, TURN_PREFIX, Answer, Ask, Call, Turn, turn_key
from stepwell.definitions.effect import Effect
from stepwell.errors import Refused, StepwellError
from stepwell.protocol.keys import given_key, reply_key
from stepwell.protocol.values import Written, check_size, digest
from stepwell.saga.run_state import current_run
from stepwell.saga.saga import Saga

# Short of Temporal's limits of 51,200 events and 50 MB, with room left to undo the saga.
_MOST_EVENTS = 40_000
_MOST_BYTES = 40_000_000


@dataclass(frozen=True)
class Limits:
    turns: int
    tokens: int
    approval_timeout: timedelta | None


class _Cursor(BaseModel):
    """Where a run stands. It is all that goes across continue-as-new."""

    ask: Ask
    began_with: str
    tokens: int = 0


async def run_agent(
    saga: Saga, name: str, first: Ask, key: object, limits: Limits, continue_with: Callable[[], Sequence[Any]] | None
) -> Written:
    run, slot = current_run(), f"{name}@{'' if key is None else key}"
    if slot in run.paused_agents:
        cursor = _Cursor.model_validate(run.paused_agents.pop(slot))
        if cursor.began_with != digest([first.prompt, first.deps]):
            why = f"A run of {name} was under way when the workflow continued as new, with another prompt or deps."
            raise StepwellError(why, type="ArgumentMismatch")
    else:
        # Short whatever the key, since it goes into the key of every turn and tool call.
        run_id = run.key_for(f"agent:{name}").partition("#")[2] if key is None else digest(str(key))[7:23]
        cursor = _Cursor(ask=first.model_copy(update={"run": run_id}), began_with=digest([first.prompt, first.deps]))

    run.running_agents += 1
    try:
        while True:
            ask = cursor.ask
            turn = await _take_turn(saga, name, ask)
            cursor.tokens += turn.input_tokens + turn.output_tokens
            if turn.is_last:
                return Written(turn.output, turn.output_notes)
            _require_room(name, turn, ask.number, cursor.tokens, limits)
            keys = (f"{name}.{turn_key(ask.run, ask.number)}.{place}" for place in range(len(turn.calls)))
            answers = [await _answer(saga, call, one, limits) for call, one in zip(turn.calls, keys, strict=True)]
            cursor.ask = Ask(run=ask.run, number=ask.number + 1, answers=answers)
            # Not beside another agent or under a lease, neither of which would be there in the next run.
            is_free = (
                run.running_agents == 1 and run.calls and not run.calls.open_leases and workflow.all_handlers_finished()
            )
            if continue_with and is_free and workflow.info().is_continue_as_new_suggested():
                run.paused_agents[slot], run.next_arguments = cursor.model_dump(mode="json"), continue_with
                workflow.continue_as_new()
    finally:
        run.running_agents -= 1


async def _take_turn(saga: Saga, name: str, ask: Ask) -> Turn:
    plain = [ask.model_dump(mode="json", exclude_defaults=True)]
    check_size(plain, f"The prompt of {name}")
    summary = f"Ask the model: {name}, turn {ask.number}"
    key = turn_key(ask.run, ask.number)
    reply = await saga._run_plain(TURN_PREFIX + name, Written(plain), key, summary, only=FOR_THE_WORKFLOW)
    return Turn.model_validate(reply.result)


def _require_room(name: str, turn: Turn, turns: int, tokens: int, limits: Limits) -> None:
    """Before the turn's tools run, since the model would never hear what came of them."""
    info = workflow.info()
    if turn.failure:
        raise StepwellError(f"The agent {name} failed: {turn.failure}", type="AgentFailed")
    if turns >= limits.turns:
        why = f"it has not finished in {limits.turns} turns"
    elif tokens >= limits.tokens:
        why = f"it has used {tokens:,} tokens, and may use {limits.tokens:,}"
    elif info.get_current_history_length() > _MOST_EVENTS or info.get_current_history_size() > _MOST_BYTES:
        why = "its workflow's history is nearly full. Give the run continue_with="
    else:
        return
    raise StepwellError(f"The agent {name} was stopped: {why}.", type="BudgetExceeded")


async def _answer(saga: Saga, call: Call, key: str, limits: Limits) -> Answer:
    if call.error or not call.step:
        return Answer(error=call.error)
    step = current_run().registry.step(call.step)
    try:
        if call.needs_approval:
            about = {"tool": call.tool, "arguments": dict(zip(step.signature.parameters, call.arguments, strict=False))}
            await saga.approval(call.tool, about=about, timeout=limits.approval_timeout, require_id=True, key=key)
        await saga._run_plain(step.name, Written(call.arguments, call.notes), key, None, only=[])
    except StepwellError as error:
        # After these the saga is sound, and the model may do better. Any other error ends the agent.
        if not isinstance(error, Refused) and error.type != "Unstorable":
            raise
        return Answer(error=f"{'Refused' if isinstance(error, Refused) else 'Failed'}: {error.message}")
    journal_key = given_key(step.name, key)
    return Answer(key=reply_key(journal_key) if isinstance(step, Effect) else journal_key)
