"""Make the calls of one attempt at a round, through the same commit as a workflow's.

Each attempt runs the agent from its start. A call that the journal has gets its recorded outcome.
"""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from contextvars import Context, copy_context
from typing import Any, NoReturn

from stepwell.agents.effects import CURRENT_BODY, Body
from stepwell.agents.hook_results import HookResults
from stepwell.definitions.definition import AnyDefinition
from stepwell.definitions.effect import AnyEffect, Attempt, NotDone
from stepwell.definitions.step import Step
from stepwell.errors import Cause
from stepwell.execution.activities import handler_for
from stepwell.execution.inline_steps import CURRENT_RUNNER
from stepwell.execution.invoking import TRANSLATE_ERROR
from stepwell.execution.run_step import reply_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.agents import AgentOutcome
from stepwell.protocol.keys import explicit_key, in_scope, reply_key
from stepwell.protocol.messages import Reply, SagaRef, StepCall
from stepwell.protocol.values import SIZE_LIMIT, Json, Serialized
from stepwell.store.errors import is_worth_waiting_for
from stepwell.store.journal import Entry
from stepwell.timing.retry import DATABASE_OUTAGE, retry

Reason = Cause | BaseException | Reply | AgentOutcome
"""A cause fails the run, and an exception only the attempt. A reply says what to wait for. An outcome is a pause."""

MAX_RECORDED_BYTES = 16 * 1024 * 1024
"""The limit for a reply, or for the result of an agent's own tool. Neither passes through Temporal."""
SHORT_WAIT_SECONDS = 2
"""A wait that is no longer than this costs less than ending the attempt."""
_OUTAGE_SECONDS = 10


class RunCalls:
    """The calls of one attempt, and the first reason to stop it.

    Attributes:
        turn: The number of the latest request to the model.
        is_closed: Whether the attempt has ended, so that no tool may begin.
        hook_results: What the agent's hooks have come to, which is recorded with the calls.
    """

    def __init__(
        self, caller: CallingWorkflow, saga: SagaRef, agent_name: str, request: AnyEffect, recorded: Mapping[str, Entry]
    ) -> None:
        self.caller, self.saga, self.agent_name = caller, saga, agent_name
        self.stopped: asyncio.Future[Reason] = asyncio.get_running_loop().create_future()
        self.turn = 0
        self.is_closed = False
        self.hook_results = HookResults(recorded.values())
        self._request, self._recorded = request, recorded
        self._tool_calls: dict[str, str] = {}
        for key, entry in recorded.items():
            notes, place = entry.notes or {}, key.rpartition("@")[2]
            if entry.kind in ("step", "reservation") and len(notes.get("node", ())) > 1 and "within" not in notes:
                self._tool_calls[place] = key
        self._made: set[str] = set()
        self._replayed: set[str] = set()
        self._has_caught_up = False
        self._jobs: set[asyncio.Task[Reply | None]] = set()
        self._bodies: set[asyncio.Future[None]] = set()
        # The saga's lock lets only one step commit at a time. Waiting for it there would hold a connection for each.
        self._one_step = asyncio.Lock()

    def key_for(self, definition: AnyDefinition, place: object) -> str:
        """Return the journal key of a call at a place in the run."""
        return in_scope(self.saga.scope, explicit_key(definition.name, str(place)))

    def recorded(self, key: str) -> Entry | None:
        """Return the entry of a call that an earlier attempt made."""
        return self._recorded.get(key)

    def recorded_at(self, place: str) -> tuple[str, Entry] | None:
        """Return the key and the entry of the tool call that an earlier attempt made at a place."""
        key = self._tool_calls.get(place)
        return (key, self._recorded[key]) if key else None

    def recorded_results(self) -> list[Json]:
        """Return the results of the effects that earlier attempts made."""
        return [entry.result for entry in self._recorded.values() if entry.kind == "effect"]

    def recorded_request(self, turn: int) -> Entry | None:
        """Return the entry of a request to the model that an earlier attempt made."""
        return self.recorded(self.key_for(self._request, turn))

    def stop(self, reason: Reason) -> None:
        """Stop the attempt, unless it has been stopped."""
        if not self.stopped.done():
            self.stopped.set_result(reason)

    async def halt(self, reason: Reason | None = None) -> NoReturn:
        """Stop the attempt, and wait to be cancelled. An exception would reach hooks, and end calls that still run."""
        if reason:
            self.stop(reason)
        if _is_inside_tool():
            raise asyncio.CancelledError  # The attempt waits for its tools to end.
        while True:
            await asyncio.Future()

    async def call(
        self,
        definition: AnyDefinition,
        key: str,
        arguments: Serialized,
        *,
        tool: str | None = None,
        within: str | None = None,
        body: Body | None = None,
        translate: Callable[[Exception], Exception] | None = None,
    ) -> Reply:
        """Return a call's outcome. A recorded call keeps its arguments, even if a default in them now differs."""
        if self.stopped.done() and not _is_inside_tool():
            await self.halt()
        if entry := self.recorded(key):
            is_decided = entry.kind == "step" or entry.outcome != "committed"
            outcome = entry if is_decided else self.recorded(reply_key(key))
            if outcome:
                self._replayed.add(key)
            # Only a commit finds out whether a fork's parent has undone the call since.
            if outcome and not outcome.inherited_from:
                self._made.add(key)
                return reply_for(outcome)
            arguments = Serialized(entry.arguments, entry.notes)

        context = copy_context()
        context.run(TRANSLATE_ERROR.set, translate)
        if body:
            context.run(SIZE_LIMIT.set, max(MAX_RECORDED_BYTES, SIZE_LIMIT.get()))
        notes = {"node": self.path_of(tool), **({"within": within} if within else {})}
        reply = await self.send(definition, key, arguments, notes, context, body)
        return reply or await self.halt()

    async def send(
        self,
        definition: AnyDefinition,
        key: str,
        arguments: Serialized,
        notes: dict[str, Any],
        context: Context,
        body: Body | None = None,
    ) -> Reply | None:
        """Make a call, which goes on even if its caller stops waiting. Return `None` if it has stopped the attempt."""
        if not self.recorded(key) and self.recorded_request(self.turn + 1):
            self.stop(self.diverged(f"it now makes the call {key}"))
            return None
        is_new = not (self.recorded(key) or key in self._made or notes.get("within") or _is_inside_tool())
        hook_notes, saved = await self.hook_results.take() if is_new else ({}, asyncio.Event())
        if is_new and self.stopped.done():
            saved.set()
            return None
        self._made.add(key)
        context.run(CURRENT_RUNNER.set, None)
        context.run(CURRENT_BODY.set, body and self._tracked(body, saved))
        call = StepCall(self.saga, key, arguments.plain, notes={**(arguments.notes or {}), **notes, **hook_notes})
        job = asyncio.create_task(self._send_until_decided(definition, call), context=context)
        self._jobs.add(job)
        job.add_done_callback(self._jobs.discard)
        job.add_done_callback(lambda _: saved.set())
        return await asyncio.shield(job)

    def path_of(self, tool: str | None) -> list[str]:
        """Return how operators are shown where a call was made."""
        return [self.agent_name, tool] if tool else [self.agent_name]

    def skipped_call(self) -> Cause | None:
        """Return why the run may not go on, if an earlier attempt made a call that this one has passed by."""
        if self._has_caught_up:
            return None
        self._has_caught_up = True
        for key, entry in self._recorded.items():
            notes = entry.notes or {}
            is_call = "node" in notes and entry.kind in ("step", "reservation") and entry.outcome == "committed"
            if is_call and key not in self._made and not self._is_within_replayed(key):
                return self.diverged(f"it no longer makes the call {key}")
        return None

    def diverged(self, how: str) -> Cause:
        """Return the cause for a run whose code has taken another path than before."""
        problem = f"The agent {self.agent_name} took another path when it was resumed: {how}."
        return Cause("failed", "AgentDiverged", f"{problem} A hook that reads what can change must read it in a step.")

    async def finish(self) -> None:
        """Wait until each call has its outcome, or has to wait."""
        while self._jobs:
            await asyncio.wait(self._jobs)

    def close(self) -> None:
        """Cancel the calls that are under way. What they have sent goes on, and is recorded by its effect."""
        self.is_closed = True
        self.stop(asyncio.CancelledError())
        for job in self._jobs:
            job.cancel()

    async def wait_for_bodies(self) -> None:
        """Wait for the requests and the tools that still run, and may need the run's connections."""
        if self._bodies:
            await asyncio.wait(self._bodies)

    def _is_within_replayed(self, key: str) -> bool:
        entry = self.recorded(key)
        within = (entry.notes or {}).get("within") if entry else None
        return bool(within and (within in self._replayed or self._is_within_replayed(within)))

    def _tracked(self, body: Body, reserved: asyncio.Event) -> Body:
        async def run(attempt: Attempt) -> Any:
            reserved.set()
            if self.is_closed:
                raise NotDone("its run had been stopped")
            self._bodies.add(ended := asyncio.get_running_loop().create_future())
            try:
                return await body(attempt)
            finally:
                self._bodies.remove(ended)
                ended.set_result(None)

        return run

    async def _send_until_decided(self, definition: AnyDefinition, call: StepCall) -> Reply | None:
        async def send() -> Reply:
            async with self._one_step if isinstance(definition, Step) else nullcontext():
                return await handler_for(definition)(self.caller, call)

        short_until = None
        while True:
            try:
                reply = await retry(send, DATABASE_OUTAGE, when=is_worth_waiting_for, within=_OUTAGE_SECONDS)
            except Exception as error:
                self.stop(error)
                return None
            if reply.cause and reply.cause.kind == "stopped":
                self.stop(reply.cause)
                return None
            if not reply.awaiting:
                break
            seconds, short_until = reply.seconds_left or 0, short_until or time.monotonic() + SHORT_WAIT_SECONDS
            if reply.stalled or self.stopped.done() or time.monotonic() + seconds > short_until:
                self.stop(reply)
                return None
            await asyncio.sleep(seconds)
        if self.caller.known:
            self.caller.known.keep_recent(call.key)
        return reply


def _is_inside_tool() -> bool:
    return bool(getattr(CURRENT_RUNNER.get(), "within", None))
