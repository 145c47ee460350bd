"""`Saga`, the public API that a workflow uses."""

from collections.abc import AsyncIterator, Iterable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from datetime import timedelta
from types import TracebackType
from typing import Any, Self, cast, overload

from pydantic import BaseModel
from temporalio import workflow

from stepwell.definitions.definition import Args, Definition, Result
from stepwell.definitions.event import Model
from stepwell.errors import StepwellError
from stepwell.protocol.messages import Decision, Reply, StateCall
from stepwell.protocol.names import READ_STATE
from stepwell.protocol.values import read_state
from stepwell.saga.approval import Approvals
from stepwell.saga.call_tracker import CURRENT_TRACKER, CallTracker
from stepwell.saga.handlers import CURRENT_HANDLER
from stepwell.saga.inner_scope import ScopeBlock
from stepwell.saga.lease import hold_lease
from stepwell.saga.lifecycle import OpenedSaga, current_lifecycle
from stepwell.saga.request import send_request
from stepwell.saga.reusable_block import ReusableBlock
from stepwell.saga.run_state import current_run
from stepwell.saga.scope import SagaStatus
from stepwell.saga.steps import call_step
from stepwell.saga.subtasks import Output, Subtask, delegate
from stepwell.saga.watched import check_channel_names


class Saga:
    """A business operation whose steps either all stay committed or are all undone.

    Use it as `async with Saga(order) as saga`. The saga completes when the block ends. A refusal, a cancellation, or
    an exception that fails the workflow undoes what has committed, newest first, and is then raised again. A workflow
    id has only one saga, and entering a second raises `StepwellError`.

    Args:
        input: What the workflow was started with. Starting the same workflow id again with other input fails.
        state: The Pydantic model of the saga's checkpoints. Without a model, steps may write any channel.
        watch: The channels of `state` that queries may read with `watched`. Their values are added to the workflow's
            history with each reply, so name only small ones.

    Raises:
        TypeError: `watch` is a single string, or is given without `state`.
        ValueError: `watch` names a channel that `state` does not have.
    """

    def __init__(
        self, input: object = None, /, *, state: type[BaseModel] | None = None, watch: Iterable[str] = ()
    ) -> None:
        self._input = input
        self._state = state
        self._watch = check_channel_names(state, watch)
        self._opened: OpenedSaga | None = None

    async def __aenter__(self) -> Self:
        run, lifecycle = current_run(), current_lifecycle()
        if lifecycle.open_saga or run.stage == "ended":
            raise StepwellError(
                f"{workflow.info().workflow_id} has had its saga, and a workflow id has only one. "
                "Continue as new from inside the saga, or run the next one in a child workflow.",
                type="SecondSaga",
            )
        if run.stage == "new":
            run.dispatcher.input.repeat_until_stored(run.start)
        self._opened = lifecycle.open(self._input, run.registry.require_state(self._state), self._watch)
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        assert self._opened
        await self._opened.exit(error)

    async def run(
        self,
        step: Definition[*Args, Result],
        /,
        *args: *Args,
        key: str | int | None = None,
        summary: str | None = None,
        last: bool = False,
    ) -> Result:
        """Run a step or an effect once, and return its result.

        Args:
            step: A function decorated with `@step` or `@effect` that the worker has registered.
            *args: The function's arguments, without its transaction or attempt.
            key: Identifies this call among the calls of the same step, which are otherwise told apart by their
                order. Give a key where that order can vary.
            summary: Replaces the first line of the step's docstring in Temporal's web UI.
            last: Complete the saga here, in the step's own commit where possible. It has no effect while other calls
                are in flight, since they may yet fail.

        Returns:
            The function's result. If the call has committed before, this is the recorded result.

        Raises:
            Refused: The step refused, and its writes were discarded.
            StepwellError: The step failed for good, or the saga may not go on.
            TypeError: `step` is not a step, or `last` was given inside a scope or while the saga holds a lease.
        """
        if not isinstance(step, Definition):
            raise TypeError(f"{step!r} is not a step. Decorate it with @step, and pass it without calling it.")
        tracker = await self._wait_until_ready()
        run = tracker.run
        if last and tracker.scope:
            raise TypeError("A saga cannot complete inside one of its scopes. Leave out last=True.")
        if last and run.open_leases:
            raise TypeError("A saga cannot complete while it holds a lease. Leave out last=True.")
        arguments = step.encode_arguments(args)
        run.registry.require_step(step)

        outcome = await call_step(tracker, step.name, arguments, key, summary, last=last)
        if outcome.ends_saga:
            assert self._opened
            await self._opened.exit(None)
        return cast(Result, step.read_result(outcome.result, outcome.notes))

    def scope(self, key: str | int, *, final: bool = False) -> AbstractAsyncContextManager[None]:
        """Make the calls of an `async with` block all or nothing by themselves, within a saga that goes on.

        An exception that leaves the block undoes only the block's calls, newest first, and is then raised again. A
        scope that ends well joins the one around it, and is undone with it, unless it is final. Scopes may nest, and
        may run at the same time in different tasks or handlers.

        Args:
            key: Names the scope, in 1 to 200 printable characters. A saga can use each key only once.
            final: Once the block has ended well, its calls stand for good, whatever happens to the rest of the saga.

        Returns:
            A context manager for the block. Entering it raises the errors below.

        Raises:
            Refused: An earlier run of the workflow undid this scope for this refusal. The block is not run again.
            StepwellError: The same, for another cause. Or `key` is not valid or has been used, or the saga may not
                go on.
        """
        return ScopeBlock(self._wait_until_ready, key, is_final=final)

    @overload
    async def approval(
        self,
        name: str,
        *,
        about: object = None,
        answer: None = None,
        approvers: int = 1,
        exclude: str | Iterable[str] = (),
        timeout: timedelta | None = None,
        require_id: bool = False,
        key: str | int | None = None,
    ) -> Decision[None]: ...

    @overload
    async def approval(
        self,
        name: str,
        *,
        about: object = None,
        answer: type[Model],
        approvers: int = 1,
        exclude: str | Iterable[str] = (),
        timeout: timedelta | None = None,
        require_id: bool = False,
        key: str | int | None = None,
    ) -> Decision[Model]: ...

    async def approval(
        self,
        name: str,
        *,
        about: object = None,
        answer: type[BaseModel] | None = None,
        approvers: int = 1,
        exclude: str | Iterable[str] = (),
        timeout: timedelta | None = None,
        require_id: bool = False,
        key: str | int | None = None,
    ) -> Decision:
        """Wait until a person approves something. No connection, lock or worker slot is held meanwhile.

        Args:
            name: What people see the approval as, in 1 to 100 printable characters.
            about: The subject that is shown to the person. The decision is bound to a hash of it.
            answer: The Pydantic model of a value that comes with the approval. A value that it rejects decides nothing.
            approvers: How many different people must approve, from 1 to 100. One rejection ends the approval.
            exclude: The names of people whose approval does not count, such as the one who asked.
            timeout: How long to wait. By default there is no limit.
            require_id: Accept only a decision that names this approval's id. Otherwise a decision that names no id
                counts too, but only for the saga's first approval.
            key: Identifies this approval among those of the same name, where their order can vary.

        Returns:
            The recorded decision: who approved, why and when, and with `answer` the `value`.

        Raises:
            Refused: With the reason `rejected`, or `approval_expired` after `timeout`.
            TypeError: The workflow has its own handler for the signal `approve` or `reject`, `answer` is not a
                Pydantic model that has a JSON Schema, or `exclude` holds something other than names.
            ValueError: `name` is empty, too long or not printable, or `approvers` is out of range.
        """
        return await Approvals(await self._wait_until_ready()).wait(
            name, about, timeout, require_id=require_id, key=key, answer=answer, approvers=approvers, exclude=exclude
        )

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
        """Ask a handler to do something, and wait for its reply. No connection, lock or worker slot is held meanwhile.

        Args:
            event: The request, which a relay delivers to its handler.
            reply: The model to read the handler's reply as.
            timeout: How long to wait before withdrawing the request. By default there is no limit.
            undo: The request to send if the saga is undone.
            point_of_no_return: Once the request has been carried out, the saga only goes forward.
            key: Identifies this request among those of the same type, where their order can vary.

        Returns:
            The handler's reply.

        Raises:
            Refused: The handler refused. Or, with the reason `timed_out`, the request was withdrawn after `timeout`
                and is certain not to have been carried out.
            TypeError: Both `undo` and `point_of_no_return` were given.
        """
        tracker = await self._wait_until_ready()
        return await send_request(
            tracker, event, reply, timeout=timeout, undo=undo, point_of_no_return=point_of_no_return, key=key
        )

    async def delegate(self, *subtasks: Subtask[Output]) -> list[Output]:
        """Record subtasks in one commit, have a relay start each of them once, and wait for their results.

        If this saga is undone, so are its subtasks.

        Args:
            *subtasks: At most 100 subtasks, each with a name of its own.

        Returns:
            The results, in the order of `subtasks`.

        Raises:
            Refused: A subtask was refused. Those that were still running have been withdrawn.
            StepwellError: A subtask failed, with the same consequence. Or there are too many, or two share a name.
        """
        return await delegate(await self._wait_until_ready(), subtasks)

    def lease(
        self, name: str, *, ttl: timedelta = timedelta(minutes=1), timeout: timedelta | None = None, limit: int = 1
    ) -> AbstractAsyncContextManager[None]:
        """Hold a lease for the length of an `async with` block. Waiters get it in the order in which they asked.

        The lease protects the block's steps and effects. Ordinary activities and child workflows do not check it.

        Args:
            name: The name of the lease, in 1 to 200 printable characters.
            ttl: How long the lease lasts if no worker renews it, and at least a second. Once it has run out, each
                further step in the block raises `Refused("lease_expired")`.
            timeout: How long to wait for another saga to release the lease. By default there is no limit.
            limit: How many blocks may hold the lease at once, from 1 to 10,000. If holders differ, the lowest applies.

        Returns:
            A context manager that takes the lease, renews it and releases it. It can be entered many times, also by
            several tasks at once, and each block is a holder of its own. Entering it raises the errors below.

        Raises:
            Refused: With the reason `lease_unavailable`, after `timeout`. A later run of the workflow gets the same.
            StepwellError: `name` or `limit` is not valid, an enclosing block already holds this lease, or an earlier
                run cancelled this wait.
            ValueError: `ttl` is less than a second.
        """
        return ReusableBlock(lambda: self._hold_lease(name, ttl, timeout, limit))

    @asynccontextmanager
    async def _hold_lease(
        self, name: str, ttl: timedelta, timeout: timedelta | None, limit: int
    ) -> AsyncIterator[None]:
        async with hold_lease(await self._wait_until_ready(), name, ttl, timeout, limit):
            yield

    async def state(self, model: type[Model]) -> Model:
        """Read the saga's state from its last checkpoint.

        The reading is recorded in the journal, so every run of the workflow gets the same and may branch on it.
        A query cannot wait for this, and uses `watched` instead.

        Args:
            model: The model to read the state as. Channels that the model does not have are left out.

        Returns:
            The state.

        Raises:
            StepwellError: The saga has ended, or may not go on.
        """
        tracker = await self._wait_until_ready()
        call = StateCall(tracker.next_saga_ref(), tracker.run.key_for("state:"))
        reply = await tracker.track(tracker.run.dispatcher.call(READ_STATE, call, Reply, "Read the saga's state"))
        tracker.record_reply(reply.cause)
        return read_state(model, reply.result)

    def watched(self, channel: str) -> Any:
        """Return the latest value of a channel that the workflow has received, without waiting. Use it in queries.

        Do not branch on the value in workflow code: after a reset or a restart it can be ahead of the step that the
        workflow has reached. Use `state` for that.

        Args:
            channel: One of the names in the saga's `watch`.

        Returns:
            The value, with the type that the state's model declares. It is the model's default until a reply has
            brought a value, as before the first step or in a history from before the channel was watched.

        Raises:
            ValueError: The channel is not watched, or its value is larger than 4,000 bytes of JSON.
        """
        if self._state is None or channel not in self._watch:
            raise ValueError(f"The channel {channel!r} is not watched. Add it to Saga(..., watch={self._watch}).")
        return current_run().dispatcher.watched.read(self._state, channel)

    @property
    def status(self) -> SagaStatus:
        """The saga's status, for a query: `running`, `completed`, `undoing`, `undone` or `stopped`.

        It is `stopped` if this run could neither complete the saga nor undo it.
        """
        return self._opened.status if self._opened else "running"

    @property
    def waiting_for(self) -> dict[str, str]:
        """The names of the approvals that are waiting for a person, by their ids."""
        waiting = self._opened.tracker.run.decisions.waiting.values() if self._opened else ()
        return {approval.id: approval.name for approval in waiting}

    @property
    def undone(self) -> list[str]:
        """The names of the steps and effects that were undone, subtasks' included. Empty until the saga is undone."""
        result = self._opened.undo_result if self._opened else None
        return list(result.undone) if result else []

    @property
    def left_standing(self) -> list[str]:
        """The names of the irreversible effects that happened and remain. Empty until the saga is undone."""
        result = self._opened.undo_result if self._opened else None
        return list(result.standing) if result else []

    async def _wait_until_ready(self) -> CallTracker:
        """Return the tracker of the scope that the current task is in, once it may make a call."""
        # A signal or an update that arrives with the workflow's start is handled before the run method begins.
        if self._opened is None and CURRENT_HANDLER.get():
            lifecycle = current_lifecycle()
            await workflow.wait_condition(lambda: lifecycle.opened is not None)
            self._opened = lifecycle.opened
        if self._opened is None:
            raise RuntimeError("Enter the saga first: `async with Saga(...) as saga`.")
        tracker = CURRENT_TRACKER.get() or self._opened.tracker
        await tracker.wait_until_ready()
        return tracker


async def tracker_of(saga: Saga) -> CallTracker:
    """Return the current scope's call tracker, for parts of Stepwell that call `call_step`. It is not public."""
    return await saga._wait_until_ready()
