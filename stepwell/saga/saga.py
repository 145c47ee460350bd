"""The saga, as a workflow uses it."""

import asyncio
from contextlib import AbstractAsyncContextManager
from dataclasses import replace
from datetime import timedelta
from types import TracebackType
from typing import Literal, Self, cast

from pydantic import BaseModel
from temporalio import workflow

from stepwell.definitions.definition import Args, Definition, Result
from stepwell.definitions.event import Model, plain_event
from stepwell.errors import Cause, StepwellError
from stepwell.protocol.messages import Decision, LookUpCall, Reply, RequestCall, StateCall, StepCall
from stepwell.protocol.names import LOOK_UP, READ_STATE
from stepwell.protocol.values import Written, digest, read_event, read_state, to_plain
from stepwell.protocol.values.classes import qualified_name
from stepwell.saga import ending
from stepwell.saga.approval import Approvals
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.causes import cause_of, ends_the_workflow, error_for, first_ending
from stepwell.saga.dispatch import despite_cancels, start
from stepwell.saga.inputs import convert_for_saga
from stepwell.saga.lease import holding
from stepwell.saga.request import await_reply
from stepwell.saga.run_state import IN_HANDLER, RunState, current_run
from stepwell.saga.settle import until_settled
from stepwell.saga.subtasks import Output, Subtask, delegate
from stepwell.text.escaping import printable

SagaStatus = Literal["running", "completed", "undoing", "undone", "stopped"]


class Saga:
    """All of its steps stand, or all are undone. One for each workflow id, used as `async with Saga(order) as saga`.

    `input` is what the workflow was started with: starting the same id again with other input fails.
    `state` is the Pydantic model of the saga's checkpoints. Without one, steps may write any channel.
    """

    def __init__(self, input: object = None, /, *, state: type[BaseModel] | None = None) -> None:
        self._input = input
        self._state = state
        self._status: SagaStatus = "running"
        self._calls: CallTracker | None = None
        self._undoing: ending.Undoing | None = None
        self._ending: asyncio.Task[Cause | None] | None = None

    @property
    def waiting_for(self) -> dict[str, str]:
        """The approvals that wait for a person now: their names by id."""
        waiting = self._calls.run.mailbox.waiting.values() if self._calls else ()
        return {approval.id: approval.name for approval in waiting}

    @property
    def status(self) -> SagaStatus:
        """How the saga stands, for a query. It is `stopped` if this run could neither complete nor undo it."""
        return self._status

    @property
    def left_standing(self) -> list[str]:
        """Once the saga is undone: the names of the irreversible effects that had happened, and stand."""
        return list(self._undoing.standing if self._undoing else ())

    @property
    def undone(self) -> list[str]:
        """Once the saga is undone: the names of the steps and effects that were taken back, its subtasks' too."""
        return list(self._undoing.undone if self._undoing else ())

    async def __aenter__(self) -> Self:
        run = current_run()
        if run.calls or run.stage == "ended":
            raise StepwellError(
                f"{workflow.info().workflow_id} has had its saga, and a workflow id has only one. "
                "Continue as new from inside the saga, or run the next one in a child workflow.",
                type="SecondSaga",
            )
        self._open(run, run.registry.require_state(self._state))
        return self

    def _open(self, run: RunState, state: str | None) -> None:
        convert_for_saga(True)
        # Defaults are left out, so that a field added in a later version does not make it other input.
        run.input_digest = run.input_digest or digest(to_plain(self._input, "The saga's input", exclude_defaults=True))
        run.mailbox.listen()
        run.answers.listen()
        self._calls = run.calls = CallTracker(run, state)
        run.interrupt, run.abandon = self._interrupt, self._abandon
        self._approvals = Approvals(self._calls)

    async def run(
        self,
        step: Definition[*Args, Result],
        /,
        *args: *Args,
        key: str | int | None = None,
        summary: str | None = None,
        last: bool = False,
    ) -> Result:
        """Commit a step or an effect once, and give its result. Raises `Refused`, or `StepwellError` if it fails.

        Calls of one step are told apart by their order. Give a `key` where that order can vary.
        `summary` replaces the first line of the step's docstring in the web UI.
        With `last`, the saga completes here, and in the step's own commit where it can. Beside other calls that are in
        flight it has no effect, since they may yet fail.
        """
        if not isinstance(step, Definition):
            raise TypeError(f"{step!r} is not a step. Decorate it with @step, and pass it without calling it.")
        calls = await self._once_open()
        if last and calls.open_leases:
            raise TypeError("A saga cannot complete while it holds a lease. Leave out last=True.")
        written = step.encode_arguments(args)
        calls.run.registry.require_step(step)
        reply = await self._run_plain(step.name, written, key, summary, last=last)
        return cast(Result, step.read_result(reply.result, reply.notes))

    async def _run_plain(
        self,
        name: str,
        args: Written,
        key: object,
        summary: str | None,
        *,
        only: list[str] | None = None,
        last: bool = False,
    ) -> Reply:
        calls = self._open_calls()
        known = calls.run.registry.step(name)
        ref, journal_key = calls.ref(), calls.run.key_for(name, key)
        call = StepCall(ref, journal_key, args.plain, only=only, notes=args.notes)

        async def settle() -> Reply:
            nonlocal call
            # Only in its own task, by when the other branches of a `gather` have made their calls.
            if last and calls.count_in_flight() == 1:
                call = replace(call, completing=calls.run.path())
            return await until_settled(calls, known, call, printable(summary, limit=100) if summary else known.summary)

        reply = await calls.guard(
            settle(),
            give_up=lambda: until_settled(
                calls, known, replace(call, give_up=True), "Give up, unless it has committed"
            ),
        )
        calls.heard(reply.cause, reply.notes)
        calls.has_completed |= reply.completed
        if reply.completed or (call.completing and not calls.count_in_flight()):
            await self.__aexit__(None, None, None)
        return reply

    async def delegate(self, *subtasks: Subtask[Output]) -> list[Output]:
        """Record these subtasks in one commit, have a relay start each once, and give their results in order.

        If one fails, those still at work are withdrawn, and its error is raised. If this saga is undone, so are they.
        """
        return await delegate(await self._once_open(), subtasks)

    async def state(self, model: type[Model]) -> Model:
        """The saga's state as its last checkpoint has it. The reading is recorded, so every run gets the same."""
        calls = await self._once_open()
        call = StateCall(calls.ref(), calls.run.key_for("state:"))
        reply = await calls.guard(calls.run.dispatcher.call(READ_STATE, call, Reply, "Read the saga's state"))
        calls.heard(reply.cause)
        return read_state(model, reply.result)

    def lease(
        self, name: str, *, ttl: timedelta = timedelta(minutes=1), timeout: timedelta | None = None
    ) -> AbstractAsyncContextManager[None]:
        """One saga at a time has `name`, for as long as its `async with` lasts. It is renewed while held.

        Waits its turn, and raises `Refused("lease_unavailable")` after `timeout`. If `ttl` passes with no worker
        to renew it, each step that follows in the block raises `Refused("lease_expired")`.
        """
        return holding(self._open_calls(), name, ttl, timeout)

    async def approval(
        self,
        name: str,
        *,
        about: object = None,
        timeout: timedelta | None = None,
        require_id: bool = False,
        key: str | int | None = None,
    ) -> Decision:
        """Wait until a person approves `about`, holding nothing meanwhile.

        Raises `Refused` with the reason `rejected`, or `approval_expired` after `timeout`. A decision that names no
        approval counts only for the saga's first, and not even for that with `require_id`.
        """
        calls = await self._once_open()
        return await calls.guard(self._approvals.wait(name, about, timeout, require_id=require_id, key=key), waits=True)

    async def request(
        self,
        event: BaseModel,
        /,
        *,
        reply: type[Model],
        timeout: timedelta | None = None,
        undo: BaseModel | None = None,
        point_of_no_return: bool = False,
        key: str | int | None = None,
    ) -> Model:
        """Ask a handler to do something, and wait for its reply, holding nothing meanwhile.

        Raises `Refused` if the handler refuses. After `timeout` the request is withdrawn, and only once that is
        certain does this raise `Refused("timed_out")`. `undo` is the request that is sent if the saga is undone.
        """
        calls = await self._once_open()
        if undo and point_of_no_return:
            raise TypeError("A request that is a point of no return would never be undone.")
        calls.run.registry.require_request(type(event), reply)
        plain, seconds = plain_event(event), None if timeout is None else max(0.0, timeout.total_seconds())
        journal_key = calls.run.key_for(f"request:{plain.type}", key)
        call = RequestCall(
            calls.ref(), journal_key, plain, plain_event(undo) if undo else None, seconds, point_of_no_return
        )
        answer = await calls.guard(
            await_reply(calls, call), give_up=lambda: await_reply(calls, replace(call, give_up=True))
        )
        calls.heard(answer.cause, answer.notes)
        # A reply that the model rejects fails the workflow task, so one that is being replayed has passed it before.
        own = calls.run.registry.answerers.get(plain.type)
        was_read = workflow.unsafe.is_replaying() or bool(own and qualified_name(own.reply) == qualified_name(reply))
        return read_event(reply, answer.result, (answer.notes or {}).get("result"), was_read=was_read)

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        calls = self._calls
        assert calls
        if isinstance(error, GeneratorExit):
            return  # the worker has gone, and this is the garbage collector
        raised = first_ending(error) if error else None
        if isinstance(raised, workflow.ContinueAsNewError) and not self._ending:
            await despite_cancels(start(calls.leave(finish_steps=True)))
            # A cancel is not handed on to the next run.
            if not calls.cancel_is_pending() or await calls.too_late_to_cancel():
                if raised is error:
                    return
                raise raised from None
            raised = asyncio.CancelledError()
        if raised and not (ends_the_workflow(raised) or self._ending):
            return
        given = cause_of(raised) if raised else None
        self._ending = self._ending or start(self._end(calls, calls.stopped or given))
        recorded = await despite_cancels(self._ending)
        if recorded and (given is None or calls.stopped or str(recorded) != str(given)):
            raise error_for(recorded) from raised
        if raised and raised is not error:
            raise raised from None

    async def _interrupt(self, error: BaseException) -> bool:
        """A signal handler's exception ends the run without passing through the block. True if it should still."""
        if self._ending and ends_the_workflow(error):
            return False  # the saga was ending anyway, which is why the handler's call failed
        await self.__aexit__(type(error), error, error.__traceback__)
        return True

    async def _abandon(self, error: BaseException | None) -> None:
        """The workflow is ending while another of its tasks is inside the block, whose work is then half done."""
        if self._ending:
            await despite_cancels(self._ending)
            return
        why = f"{workflow.info().workflow_id} returned while its saga was open in another task. Wait for that task."
        cause = error or StepwellError(why, type="SagaAbandoned")
        await self.__aexit__(type(cause), cause, cause.__traceback__)
        if error is None:
            raise cause

    async def _end(self, calls: CallTracker, cause: Cause | None) -> Cause | None:
        await calls.leave(finish_steps=cause is None)
        calls.run.mailbox.close("The saga has ended, and waits for no decision.")
        self._approvals.show_waiting()
        try:
            cause = await self._complete_or_undo(calls, cause)
        except StepwellError:
            if not calls.run.dispatcher.lost:
                raise
            self._status, cause = "stopped", calls.run.dispatcher.lost
            calls.stopped = cause
        calls.run.calls = calls.run.interrupt = calls.run.abandon = None
        calls.run.stage = "ended"
        return cause

    async def _complete_or_undo(self, calls: CallTracker, cause: Cause | None) -> Cause | None:
        if lost := calls.run.dispatcher.lost:
            raise lost.as_error()  # the journal no longer says all that there is to undo
        if not (cause := cause or await ending.complete(calls)):
            self._status = "completed"
            return None
        self._status = "undoing"
        self._undoing = undoing = await ending.undo(calls, cause)
        self._status = "undone" if undoing.is_done else "stopped"
        return undoing.cause

    async def _once_open(self) -> CallTracker:
        """A signal or an update that comes with the workflow's start is handled before the run method begins."""
        if self._calls is None and IN_HANDLER.get():
            await workflow.wait_condition(lambda: self._calls is not None)
        return self._open_calls()

    def _open_calls(self) -> CallTracker:
        if self._calls is None:
            raise RuntimeError("Enter the saga first: `async with Saga(...) as saga`.")
        self._calls.check_open()
        return self._calls


async def close_open_saga(run: RunState, error: BaseException | None) -> None:
    """For a run that ends, with `error` or without, while its saga is open. That happens outside of any block."""
    if not run.has_open_saga or (error and not ends_the_workflow(first_ending(error))):
        return None
    if not workflow.patched("stepwell-close-open-saga"):
        return None
    if run.abandon:
        return await run.abandon(error)
    # It was carried over by continue-as-new, and this run never entered it. It ends as if the whole run were inside.
    look_up = LookUpCall(workflow.info().workflow_id)
    found = await despite_cancels(start(run.dispatcher.call(LOOK_UP, look_up, Reply, "Find the saga that is open")))
    if run.has_open_saga and not run.calls:
        saga = Saga()
        saga._open(run, found.result and found.result["state_model"])
        await saga.__aexit__(type(error) if error else None, error, None)
    return None
