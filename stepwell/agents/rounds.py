"""The workflow's side of a run: open its scope, have a round run, ask for what it paused for, and go on."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import asdict, dataclass, field, replace
from datetime import timedelta
from functools import partial
from typing import Any

from pydantic import TypeAdapter
from temporalio import workflow

from stepwell.agents.format1.loop import run_agent as run_in_format_1
from stepwell.agents.inputs import fingerprint_of
from stepwell.agents.program import Program
from stepwell.agents.turns import TURN_PREFIX, TurnRequest, turn_key
from stepwell.agents.workflow_history import continue_as_new_if_suggested, require_room, resumed_with_other_input
from stepwell.errors import Refused, StepwellError
from stepwell.protocol.agents import AgentCall, AgentInput, AgentOutcome, Answer, ToolPause
from stepwell.protocol.keys import agent_run_key, escaped, explicit_key, in_scope
from stepwell.protocol.messages import Reply
from stepwell.protocol.names import agent_activity
from stepwell.protocol.values import Json, digest
from stepwell.saga.approval import Approvals
from stepwell.saga.call_counts import MAX_KEY_LENGTH, scope_key_for
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.json_answer import json_answer
from stepwell.saga.saga import Saga, tracker_of
from stepwell.saga.steps import repeat_while_waiting
from stepwell.text.escaping import printable

# A round may take as long as its agent does. The heartbeat finds a worker that has died.
_ROUND_TIMEOUT = timedelta(days=365)
_HEARTBEAT_TIMEOUT = timedelta(seconds=10)
_PATCH = "stepwell-agent-rounds"
_OUTCOME = TypeAdapter(AgentOutcome)


@dataclass(frozen=True)
class _Progress:
    """All of a run's state that is carried across continue-as-new. The field names are stored in histories."""

    scope: str
    began_with: str
    number: int = 1
    answers: dict[str, Answer] = field(default_factory=dict)


_PROGRESS = TypeAdapter(_Progress)


@dataclass
class Run:
    """One call of `DurableAgent.run`."""

    saga: Saga
    program: Program
    given: AgentInput
    key: object
    continue_with: Callable[[], Sequence[Any]] | None

    async def to_end(self) -> AgentOutcome:
        """Return the outcome of the round that ends the run."""
        tracker = await tracker_of(self.saga)
        self._pause_key = in_scope(tracker.scope, f"{self.program.name}@{'' if self.key is None else self.key}")
        tracker.run.running_agents += 1
        try:
            return await self._start_or_resume(tracker, tracker.run.paused_agents.pop(self._pause_key, None))
        finally:
            tracker.run.running_agents -= 1

    async def _start_or_resume(self, tracker: CallTracker, paused: Json) -> AgentOutcome:
        if paused and "ask" in paused:
            return await self._in_format_1(tracker, "", paused)
        if paused:
            progress = _PROGRESS.validate_python(paused)
            if progress.began_with != fingerprint_of(self.given):
                raise resumed_with_other_input(self.program.name)
            return await self._in_turn(tracker, progress, None)

        call_key, format_1_id = self._identify(tracker)
        scope = scope_key_for(call_key)
        # Once a history has lacked a patch it always will, so a workflow that format 1 began needs one for each run.
        if workflow.patched(_PATCH) or workflow.patched(f"{_PATCH}:{digest(scope)[-12:]}"):
            first_turn = explicit_key(TURN_PREFIX + self.program.name, turn_key(format_1_id, 1))
            progress = _Progress(scope, fingerprint_of(self.given))
            outcome = await self._in_turn(tracker, progress, in_scope(tracker.scope, first_turn))
            if not outcome.began_in_format_1:
                return outcome
        return await self._in_format_1(tracker, format_1_id, None)

    def _identify(self, tracker: CallTracker) -> tuple[str, str]:
        """Count the run. Return its key as a call, and the id that format 1 gave it."""
        name = f"agent:{self.program.name}"
        if self.key is None:
            call_key = tracker.run.key_for(name)
            counted = call_key.partition("#")[2]
            return call_key, counted if counted.isdigit() else digest(counted)[7:23]
        given, short = str(self.key), digest(str(self.key))[7:23]
        is_readable = given == printable(given, MAX_KEY_LENGTH)
        return in_scope(tracker.scope, explicit_key(name, given if is_readable else short)), short

    async def _in_format_1(self, tracker: CallTracker, run_id: str, paused: Json) -> AgentOutcome:
        given = self.given
        request = TurnRequest(run=run_id, scope=tracker.scope, number=1, prompt=given.prompt, deps=given.deps)
        output = await run_in_format_1(self.saga, self.program, request, paused, self._pause_key, self.continue_with)
        return AgentOutcome(True, output.plain, output.notes)

    async def _in_turn(self, around: CallTracker, progress: _Progress, format_1_key: str | None) -> AgentOutcome:
        """Wait for any other run of the same key or conversation, and then run the rounds in the run's scope."""
        names = [] if self.key is None else [f"key:{progress.scope}"]
        names += [f"conversation:{self.given.conversation}"] if self.given.conversation else []
        async with AsyncExitStack() as stack:
            for name in names:
                await stack.enter_async_context(around.run.agent_locks.setdefault(name, asyncio.Lock()))
            is_open = False
            try:
                async with self.saga.scope(progress.scope):
                    is_open = True
                    return await self._run_rounds(await tracker_of(self.saga), progress, format_1_key)
            except StepwellError as error:
                if is_open or error.type != "ScopeReused":
                    raise
                run = agent_run_key(escaped(progress.scope), self.program.name)
                call = AgentCall(
                    around.next_saga_ref(), run, 1, self.given, format_1_key=format_1_key, only_recorded=True
                )
                if not (outcome := await self._send(around, call)):
                    raise
                return outcome

    async def _run_rounds(self, tracker: CallTracker, progress: _Progress, format_1_key: str | None) -> AgentOutcome:
        run = agent_run_key(tracker.scope, self.program.name)
        while True:
            call = AgentCall(tracker.next_saga_ref(), run, progress.number, answers=progress.answers)
            if progress.number == 1:
                call = replace(call, input=self.given, format_1_key=format_1_key)
            outcome = await self._send(tracker, replace(call, may_hand_over=self.continue_with is not None))
            assert outcome
            if outcome.has_ended or outcome.began_in_format_1:
                return outcome
            require_room(self.program.name)
            asked = [self._ask(tracker, pause, f"{progress.number}.{pause.place}") for pause in outcome.pauses]
            answers = dict(zip((pause.place for pause in outcome.pauses), await asyncio.gather(*asked), strict=True))
            progress = replace(progress, number=progress.number + 1, answers=answers)
            continue_as_new_if_suggested(self._pause_key, asdict(progress), self.continue_with)

    async def _send(self, tracker: CallTracker, call: AgentCall) -> AgentOutcome | None:
        send = partial(
            tracker.run.dispatcher.call,
            agent_activity(self.program.name),
            call,
            Reply,
            f"{'Run' if call.number == 1 else 'Resume'} the agent {self.program.name}",
            local=False,
            timeout=_ROUND_TIMEOUT,
            heartbeat=_HEARTBEAT_TIMEOUT,
        )
        reply = await tracker.track(repeat_while_waiting(tracker.run, send))
        tracker.record_reply(reply.cause, reply.notes)
        return _OUTCOME.validate_python(reply.result) if reply.result else None

    async def _ask(self, tracker: CallTracker, pause: ToolPause, key: str) -> Answer:
        name, timeout = printable(pause.name, limit=100), self.program.approval_timeout
        answer = json_answer(pause.schema, {})
        try:
            # A model chose the call, so a decision has to name what it is for.
            decision = await Approvals(tracker).wait(
                name, pause.subject, timeout, require_id=True, key=key, answer=answer
            )
        except Refused as refusal:
            return Answer(refusal=refusal.message)
        return Answer(arguments=decision.value.root)
