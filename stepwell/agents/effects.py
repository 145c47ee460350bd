"""The effects that record what an agent's run does outside: its requests to a model, and the calls of its own tools.

What they call exists only in the activity that runs the agent, so it reaches them through a context variable.
"""

from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from stepwell.agents.conversations import UNDONE_CHANNEL, length_of, run_id_for
from stepwell.agents.memory import TRACE_CHANNEL, Phase, extend_trace
from stepwell.agents.turns import TURN_PREFIX, Turn, TurnRequest
from stepwell.definitions.effect import AnyEffect, Attempt, Effect, NotDone
from stepwell.definitions.step import AnyStep, step
from stepwell.definitions.transaction import Transaction, add_chunk, own_channels, write_own_channels
from stepwell.protocol.values import Json
from stepwell.store.streams import NewChunk

Body = Callable[[Attempt], Awaitable[Any]]

CURRENT_BODY: ContextVar[Body | None] = ContextVar("stepwell_agent_body", default=None)
USAGE_CHANNEL = "_usage"

# A request times itself out first, so that its timeout is recorded as its outcome.
_REQUEST_GRACE = timedelta(seconds=30)
_LONGEST_SETTLING = timedelta(minutes=5)


@dataclass(frozen=True)
class AgentEffects:
    """The effects of one agent, and its one step."""

    request: AnyEffect
    tool: AnyEffect
    repeatable_tool: AnyEffect
    begin: AnyStep
    """Does nothing. Its undo takes the run out of its conversation, and tells the stream."""


def define_effects(
    agent_name: str, phase: Phase[Any] | None, timeout: timedelta, tool_timeout: timedelta, *, streams: bool
) -> AgentEffects:
    """Return an agent's effects. A request is repeatable, since a lost reply costs only a second request."""

    async def ask_model(attempt: Attempt, ask: TurnRequest) -> Turn:
        """Ask the model."""
        turn: Turn = await _run_body(attempt)
        return turn

    async def call_tool(attempt: Attempt, tool: str, arguments: Any) -> Any:
        """Call one of the agent's own tools."""
        return await _run_body(attempt)

    @step(name=f"{agent_name}.begin")
    async def begin(tx: Transaction, run: str, conversation: str | None) -> int:
        """Begin a run of the agent."""
        return length_of(own_channels(tx), conversation) if conversation else 0

    @begin.undo
    async def withdraw_run(tx: Transaction, run: str, conversation: str | None, length: int) -> None:
        """Take the run out of its conversation."""
        state = own_channels(tx)
        # With no entry since it began, the run has left no messages.
        if conversation and length_of(state, conversation) > length:
            write_own_channels(tx, {UNDONE_CHANNEL: [*state.get(UNDONE_CHANNEL, ()), run_id_for(tx.saga_id, run)]})
        if streams:
            add_chunk(tx, NewChunk(run, "undo", {"reason": tx.undo_reason}))

    request: AnyEffect = Effect(
        ask_model, name=f"{TURN_PREFIX}{agent_name}.request", repeatable=True, timeout=timeout + _REQUEST_GRACE
    )
    add_turn_hooks(request, phase, streams=streams)
    settling = min(tool_timeout, _LONGEST_SETTLING)
    return AgentEffects(
        request,
        Effect(call_tool, name=f"{agent_name}.tool", irreversible=True, timeout=tool_timeout, settling=settling),
        Effect(call_tool, name=f"{agent_name}.repeatable_tool", repeatable=True, timeout=tool_timeout),
        begin,
    )


def add_turn_hooks(effect: AnyEffect, phase: Phase[Any] | None, *, streams: bool) -> None:
    """Have the commits of a turn keep the saga's memory, usage, trace and stream."""

    @effect.before
    async def enter_phase(tx: Transaction, ask: TurnRequest) -> None:
        if phase:
            phase.enter(tx)
        if streams and ask.replaces:
            add_chunk(tx, NewChunk(ask.run, "retry", {"turn": ask.replaces}))

    @effect.after
    async def record_usage(tx: Transaction, ask: TurnRequest, reply: Turn) -> None:
        added = {"turns": reply.requests, "input_tokens": reply.input_tokens, "output_tokens": reply.output_tokens}
        before = own_channels(tx).get(USAGE_CHANNEL, {})
        usage = {name: before.get(name, 0) + amount for name, amount in added.items()}
        trace = extend_trace(tx, [ask.model_dump(mode="json"), reply.model_dump(mode="json")])
        write_own_channels(tx, {USAGE_CHANNEL: usage, TRACE_CHANNEL: trace})
        if streams and reply.failure:
            add_chunk(tx, NewChunk(ask.run, "retry", {"turn": ask.number}))
        elif streams:
            add_chunk(tx, NewChunk(ask.run, "reply", {"turn": ask.number, "text": _text_in(reply.messages[0])}))


def _text_in(response: Json) -> str:
    return "".join(part["content"] for part in response["parts"] if part["part_kind"] == "text")


async def _run_body(attempt: Attempt) -> Any:
    if not (body := CURRENT_BODY.get()):
        raise NotDone("only the agent's own run can make this call")
    return await body(attempt)
