"""Stepwell's Temporal activities: one for each step and each undo, and a few of its own."""

import asyncio
import sys
import traceback
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, asdict, replace
from datetime import timedelta
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection
from temporalio import activity
from temporalio.exceptions import ApplicationError

from stepwell.definitions.definition import AnyDefinition
from stepwell.definitions.effect import Effect
from stepwell.definitions.step import Step
from stepwell.errors import Cause, SagaLost, StepwellError
from stepwell.execution import approvals, completion, leases, losses, mirror_writer, requests, run_step, undo
from stepwell.execution.attention import keeps_failing
from stepwell.execution.commit import LOST
from stepwell.execution.mirror_writer import MirrorWriter
from stepwell.execution.receipts import KnownCommits
from stepwell.execution.run_effect import run_effect
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import attempt, logger
from stepwell.protocol.keys import reply_key
from stepwell.protocol.messages import (
    ActivityResult,
    AnswerCall,
    AskCall,
    BeginUndoCall,
    CloseCall,
    ConfirmCall,
    DecideCall,
    DispatchCall,
    LeaseCall,
    MirrorCall,
    Reply,
    RequestCall,
    StateCall,
    StepCall,
    UndoCall,
    saga_of,
    subject_of,
)
from stepwell.protocol.names import (
    ANSWER,
    ASK,
    BEGIN_UNDO,
    CLOSE,
    CONFIRM,
    DECIDE,
    DISPATCH,
    LEASE,
    MIRROR,
    READ_STATE,
    RECEIPT_FIELD,
    REQUEST,
    SUBTASK_STANDS,
    UNDO_REQUEST,
    UNDO_UNKNOWN,
    undo_activity,
)
from stepwell.protocol.values import SIZE_LIMIT
from stepwell.store import inbox, queries
from stepwell.store.errors import ErrorKind, classify, describe

Call = TypeVar("Call")
Answer = TypeVar("Answer")

# After this, a commit goes ahead of its saga's buffered checkpoints, which are then dropped.
_FLUSH_SECONDS = 1
_MOST_FAILURE_BYTES = 1200
_LIBRARIES = {"stepwell", "sqlalchemy", "psycopg", "asyncpg", "pydantic", *sys.stdlib_module_names}


def define_activity(
    runtime: WorkerRuntime,
    name: str,
    call_type: type[Call],
    run: Callable[[CallingWorkflow, Call], Awaitable[object]],
    mirrors: MirrorWriter | None = None,
) -> Callable[..., Any]:
    async def execute(call: Call) -> Any:
        info = activity.info()
        SIZE_LIMIT.set(runtime.database.vault.most_bytes)
        if not (info.workflow_id and info.workflow_type and info.workflow_run_id):
            raise StepwellError(f"{name} can only be called by a workflow.")
        try:
            if info.namespace not in runtime.admitted_namespaces:
                raise ApplicationError("This worker was refused by its database, and is shutting down.")
            saga = saga_of(call)
            known = KnownCommits.of_activity(saga) if saga else None
            caller = CallingWorkflow(runtime, info.workflow_id, info.workflow_type, info.workflow_run_id, known)
            with _heartbeating(info.heartbeat_timeout, known):
                if mirrors and name != MIRROR:
                    await mirrors.flush(caller.saga_id, _FLUSH_SECONDS)
                try:
                    answer = await run(caller, call)
                except SagaLost as lost:
                    # A local attempt falls back to a regular one, by when the history has all earlier replies.
                    raise lost if info.is_local else await _reported(caller) from None
            reply = ActivityResult(to=subject_of(name, call), **_without_defaults(answer))
            if known and (receipt := known.receipt()):
                reply[RECEIPT_FIELD] = receipt
            return reply
        except Exception as error:
            failure = _to_retry(error)
            if classify(error) is ErrorKind.BUG:
                logger.warning("%s failed, and will be tried again.", name, exc_info=error)
        # Out here it has no cause and a short trace. Temporal discards a failure of more than 4 kB whole.
        raise failure

    execute.__annotations__["call"] = call_type
    return activity.defn(name=name)(execute)


async def _reported(caller: CallingWorkflow) -> SagaLost:
    """Record what the saga has lost, and give the error that names it."""
    await losses.report_loss(caller, activity.client(), caller.known.sent if caller.known else None)
    saga = await attempt(caller.database, partial(queries.summary, saga_id=caller.saga_id))
    problem = saga.attention.get(LOST) if saga else None
    return SagaLost(caller.saga_id, problem) if problem else SagaLost(caller.saga_id)


def _without_defaults(answer: object) -> dict[str, Any]:
    """They would only fill the history."""
    return {name: value for name, value in vars(answer).items() if value is not getattr(type(answer), name, MISSING)}


def activities(runtime: WorkerRuntime, mirrors: MirrorWriter) -> list[Callable[..., Any]]:
    define = partial(define_activity, runtime, mirrors=mirrors)
    steps = runtime.registry.steps
    return [
        *(define(name, StepCall, running(step)) for name, step in steps.items()),
        *(define(undo_activity(name), UndoCall, undo.run_undos) for name in steps),
        define(UNDO_UNKNOWN, UndoCall, undo.run_undos),
        define(UNDO_REQUEST, UndoCall, undo.run_undos),
        define(REQUEST, RequestCall, committing(requests.advance)),
        define(BEGIN_UNDO, BeginUndoCall, committing(undo.begin_undo)),
        define(ASK, AskCall, committing(approvals.ask)),
        define(DECIDE, DecideCall, committing(approvals.decide)),
        define(CLOSE, CloseCall, committing(completion.close)),
        define(DISPATCH, DispatchCall, committing(requests.dispatch)),
        define(ANSWER, AnswerCall, answer_for_subtask),
        define(CONFIRM, ConfirmCall, committing(completion.confirm)),
        define(LEASE, LeaseCall, committing(leases.lease)),
        define(READ_STATE, StateCall, committing(completion.read_state)),
        define(MIRROR, MirrorCall, partial(write_mirror, mirrors)),
    ]


def running(step: AnyDefinition) -> Callable[[CallingWorkflow, StepCall], Awaitable[Reply]]:
    async def run(caller: CallingWorkflow, call: StepCall) -> Reply:
        assert isinstance(step, Step | Effect)
        reply = await (
            run_effect(caller, step, call) if isinstance(step, Effect) else run_step.run_step(caller, step, call)
        )
        if call.only is None or reply.result is None:
            return reply
        return replace(
            reply, result={name: reply.result[name] for name in call.only if name in reply.result}, notes=None
        )

    return run


@contextmanager
def _heartbeating(timeout: timedelta | None, known: KnownCommits | None) -> Iterator[None]:
    async def beat(seconds: float) -> None:
        while True:
            activity.heartbeat(*known.heartbeat_details() if known else ())
            await asyncio.sleep(seconds)

    beating = asyncio.create_task(beat(timeout.total_seconds() / 8)) if timeout else None
    try:
        yield
    finally:
        if beating:
            beating.cancel()


def committing(
    work: Callable[[Connection, CallingWorkflow, Call], Answer],
) -> Callable[[CallingWorkflow, Call], Awaitable[Answer]]:
    async def run(caller: CallingWorkflow, call: Call) -> Answer:
        try:
            return await attempt(caller.database, lambda connection: work(connection, caller, call))
        except SagaLost:
            raise
        except Exception as error:
            if classify(error) is ErrorKind.PERMANENT:
                raise _Final(describe(error)) from None
            if classify(error) is ErrorKind.BUG and isinstance(call, RequestCall | MirrorCall) and call.saga:
                # These run the user's reducers. The mark is cleared when the key commits.
                key = mirror_writer.key_of(call) if isinstance(call, MirrorCall) else reply_key(call.key)
                await keeps_failing(caller, call.saga, key, error)
            raise

    return run


async def answer_for_subtask(caller: CallingWorkflow, call: AnswerCall) -> Reply:
    """A subtask's result came through Temporal, and counts only if the database still has the subtask's end."""
    subtask_id = await attempt(caller.database, partial(inbox.unfinished_subtask, request_id=call.request_id))
    if subtask_id and call.outcome == "committed":
        loss = await losses.report_loss(replace(caller, saga_id=subtask_id), activity.client())
        saga = await attempt(caller.database, partial(queries.summary, saga_id=subtask_id))
        if loss or (saga and LOST in saga.attention):
            cause = Cause("failed", SUBTASK_STANDS, SagaLost(subtask_id).message)
            call = replace(call, outcome="failed", result=asdict(cause))
    return await committing(requests.take_answer)(caller, call)


async def write_mirror(mirrors: MirrorWriter, caller: CallingWorkflow, call: MirrorCall) -> Reply:
    if call.key is None:
        call = replace(call, key=f"{caller.run_id}:{activity.info().activity_id}")
    if call.buffered and not (call.saga or call.position):
        call = replace(call, buffered=False)  # it was called by name, and nothing could tell that it is late
    if await mirrors.take(caller, call):
        return Reply()
    return await committing(mirror_writer.mirror)(caller, call)


class _Final(StepwellError):
    """One of Stepwell's own commits cannot succeed. A step's failure is a reply instead, since it is recorded."""


def _to_retry(error: Exception) -> ApplicationError:
    """The failure that Temporal shows while it retries: the cause in one line."""
    if isinstance(error, _Final):
        return StepwellError(error.message)
    if isinstance(error, SagaLost):
        return StepwellError(error.message, type="SagaLost")
    fault = classify(error)
    kind = "Outage" if fault in (ErrorKind.OUTAGE, ErrorKind.CONFLICT) else type(error).__name__[:100]
    cause = describe(error).encode()
    message = cause[:_MOST_FAILURE_BYTES].decode(errors="ignore") + ("…" if len(cause) > _MOST_FAILURE_BYTES else "")
    return ApplicationError(message, *(_place_of(error) if fault is ErrorKind.BUG else ()), type=kind)


def _place_of(error: BaseException) -> list[str]:
    """The last line of the user's own code that the error passed through. The worker's log has the whole trace."""
    frames = [
        f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}, line {line}"[-200:]
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    return frames[-1:]
