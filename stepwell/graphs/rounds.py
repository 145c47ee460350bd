"""The workflow's side of a run: have a round run, wait for what it paused for, and have the next one run."""

import asyncio
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any

from pydantic import TypeAdapter
from temporalio import workflow

from stepwell.graphs.answers import ask
from stepwell.protocol.graphs import RoundCall, RoundOutcome, RunArguments, WaitingEffect
from stepwell.protocol.keys import graph_run_key
from stepwell.protocol.messages import Reply, StepCall
from stepwell.protocol.names import graph_activity
from stepwell.protocol.values import Json
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.steps import send_until_decided
from stepwell.saga.tasks import start
from stepwell.text.escaping import printable

# A round may take as long as its graph does. The heartbeat finds a worker that has died.
_ROUND_TIMEOUT = timedelta(days=365)
_OUTCOME = TypeAdapter(RoundOutcome)


@dataclass(frozen=True)
class Timeouts:
    """A graph's settings that its workflow needs."""

    approval: timedelta | None
    heartbeat: timedelta


@dataclass(frozen=True)
class NextRound:
    """A round that is to run, and the answers that it is given. Continue-as-new carries it."""

    number: int = 1
    answers: dict[str, Any] = field(default_factory=dict)
    continues: int = 0
    """As in `RoundCall`."""


class Rounds:
    """Takes one run of a graph to its end.

    Args:
        should_hand_over: Is asked before each round at which nothing is open, and may end `run` there.
    """

    def __init__(
        self,
        tracker: CallTracker,
        name: str,
        arguments: RunArguments,
        timeouts: Timeouts,
        should_hand_over: Callable[[NextRound], bool] = lambda _: False,
    ) -> None:
        self._tracker, self._name, self._arguments, self._timeouts = tracker, name, arguments, timeouts
        self._should_hand_over = should_hand_over
        self._pending: list[str] = []
        """The ids of the interrupts that the thread waits for."""
        self._interrupts: dict[str, asyncio.Future[Json]] = {}
        self._breakpoints: list[asyncio.Future[Json]] = []
        self._effects: dict[str, asyncio.Future[None]] = {}

    async def run(self, first: NextRound) -> RoundOutcome | NextRound:
        """Return the outcome of the round that ends the graph, or the round at which the caller took over."""
        return await self._tracker.track(self._run(first), cancel_on_close=True)

    async def _run(self, this: NextRound) -> RoundOutcome | NextRound:
        running = None
        for interrupt_id, answer in this.answers.items():
            self._pending.append(interrupt_id)
            self._interrupts[interrupt_id] = answered = asyncio.Future[Json]()
            answered.set_result(answer)
        try:
            while True:
                running = start(self._send(this))
                await self._wait_until(running.done, [running])
                outcome = running.result()
                if not (outcome.pauses or outcome.effects):
                    return outcome
                this = await self._wait_for_next(this, outcome)
                is_settled = all(wait.done() for wait in self._waits()) and not outcome.holds_answers
                if is_settled and self._should_hand_over(this):
                    return this
        finally:
            for task in [running, *self._waits()]:
                if task:
                    task.cancel()

    async def _send(self, this: NextRound) -> RoundOutcome:
        tracker, is_first = self._tracker, this.number == 1
        run = graph_run_key(tracker.scope, self._name)
        call = RoundCall(tracker.next_saga_ref(), run, this.number, answers=this.answers, continues=this.continues)
        if is_first:
            call = replace(call, arguments=self._arguments, may_complete=not tracker.scope)
        summary = f"{'Run' if is_first else 'Resume'} the graph on the thread {self._arguments.thread_id}"
        reply = await tracker.run.dispatcher.call(
            graph_activity(self._name),
            call,
            Reply,
            printable(summary, limit=100),
            local=False,
            timeout=_ROUND_TIMEOUT,
            heartbeat=self._timeouts.heartbeat,
        )
        tracker.record_reply(reply.cause, reply.notes)
        tracker.has_completed |= reply.completed
        return _OUTCOME.validate_python(reply.result)

    async def _wait_for_next(self, last: NextRound, outcome: RoundOutcome) -> NextRound:
        """Wait until the graph can get further. LangGraph would pass every breakpoint, so all must be approved."""
        used = self._open_waits(last, outcome)

        def answers() -> dict[str, Json]:
            given = [one for one in self._pending if one in used or not outcome.holds_answers]
            return {one: self._interrupts[one].result() for one in given if self._interrupts[one].done()}

        def can_go_on() -> bool:
            if self._breakpoints:
                return all(wait.done() for wait in self._breakpoints)
            return bool(answers().keys() - used) or any(self._effects[one.key].done() for one in outcome.effects)

        await self._wait_until(can_go_on)
        is_resume = self._breakpoints or answers().keys() - used
        self._breakpoints = []
        for key in [key for key, wait in self._effects.items() if wait.done()]:
            del self._effects[key]
        return NextRound(last.number + 1, answers(), 0 if is_resume else last.continues or last.number)

    def _open_waits(self, last: NextRound, outcome: RoundOutcome) -> set[str]:
        """Begin to wait for what a round has paused for. Return the answers that it had, and must be given again."""
        used = set(last.answers) if outcome.is_cut_short else set()
        if not outcome.is_cut_short:
            self._pending = []
        for index, pause in enumerate(outcome.pauses, 1):
            interrupt_id = pause.interrupt_id
            # An interrupt that is raised again in spite of its answer has not accepted it.
            if interrupt_id not in self._interrupts or interrupt_id in last.answers:
                wait = start(ask(self._tracker, pause, f"{last.number}.{index}", self._timeouts.approval))
                if interrupt_id is None:
                    self._breakpoints.append(wait)
                    continue
                self._interrupts[interrupt_id] = wait
                used.discard(interrupt_id)
            if interrupt_id and interrupt_id not in self._pending:
                self._pending.append(interrupt_id)
        for effect in outcome.effects:
            if effect.key not in self._effects:
                self._effects[effect.key] = start(self._await_effect(effect))
        return used

    async def _await_effect(self, effect: WaitingEffect) -> None:
        """Take an effect to its outcome, which its node then reads from the journal."""
        tracker = self._tracker
        step = tracker.run.registry.step(effect.name)
        call = StepCall(tracker.next_saga_ref(), effect.key, effect.args, notes=effect.notes)
        summary = printable(f"{step.summary} (in {' > '.join(effect.notes['node'])})", limit=100)
        reply = await send_until_decided(tracker.run, step, call, summary)
        if reply.cause and reply.cause.kind == "stopped":
            tracker.record_reply(reply.cause)

    def _waits(self) -> list[asyncio.Future[Any]]:
        return [*self._interrupts.values(), *self._breakpoints, *self._effects.values()]

    async def _wait_until(self, condition: Callable[[], bool], also: Collection[asyncio.Future[Any]] = ()) -> None:
        """Wait for a condition on the waits. A rejection or an expiry is raised at once."""
        while True:
            for wait in self._waits():
                if wait.done():
                    wait.result()
            if condition():
                return
            unfinished = [wait for wait in [*also, *self._waits()] if not wait.done()]
            await workflow.wait(unfinished, return_when=asyncio.FIRST_COMPLETED)
