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

from stepwell import protocol
from stepwell.definitions import AnyDefinition, Step
from stepwell.effects import Effect
from stepwell.errors import SagaLost, StepwellError
from stepwell.protocol import MirrorCall, Reply, StepCall
from stepwell.steps import approvals, backward, forward, leases, losses, mirroring, progress, requests
from stepwell.steps.attempts import attempt, keeps_failing, logger
from stepwell.steps.commit import LOST, Caller, Runtime
from stepwell.steps.effects import run_effect
from stepwell.steps.receipts import KnownCommits
from stepwell.store import inbox, reading
from stepwell.store.faults import Fault, classify, describe
from stepwell.values import SIZE_LIMIT

Call = TypeVar("Call")
Answer = TypeVar("Answer")

# After this, a commit goes ahead of its saga's buffered checkpoints, which are then dropped.
_FLUSH_SECONDS = 1
_MOST_FAILURE_BYTES = 1200
_LIBRARIES = {"stepwell", "sqlalchemy", "psycopg", "asyncpg", "pydantic", *sys.stdlib_module_names}


def define_activity(
    runtime: Runtime, name: str, call_type: type[Call], run: Callable[[Caller, Call], Awaitable[object]]
) -> Callable[..., Any]:
    async def execute(call: Call) -> Any:
        info = activity.info()
        SIZE_LIMIT.set(runtime.database.vault.most_bytes)
        if not (info.workflow_id and info.workflow_type and info.workflow_run_id):
            raise StepwellError(f"{name} can only be called by a workflow.")
        try:
            if info.namespace not in runtime.admitted_namespaces:
                raise ApplicationError("This worker was refused by its database, and is shutting down.")
            saga = protocol.saga_of(call)
            known = KnownCommits.of_activity(saga) if saga else None
            caller = Caller(runtime, info.workflow_id, info.workflow_type, info.workflow_run_id, known)
            with _heartbeating(info.heartbeat_timeout, known):
                if name != protocol.MIRROR:
                    await runtime.mirrors.flush(caller.saga_id, _FLUSH_SECONDS)
                try:
                    answer = await run(caller, call)
                except SagaLost as lost:
                    # A local attempt falls back to a regular one, by when the history has all earlier replies.
                    raise lost if info.is_local else await _reported(caller) from None
            reply = protocol.ActivityResult(to=protocol.subject_of(name, call), **_without_defaults(answer))
            if known and (receipt := known.receipt()):
                reply[protocol.RECEIPT_FIELD] = receipt
            return reply
        except Exception as error:
            failure = _to_retry(error)
            if classify(error) is Fault.BUG:
                logger.warning("%s failed, and will be tried again.", name, exc_info=error)
        # Out here it has no cause and a short trace. Temporal discards a failure of more than 4 kB whole.
        raise failure

    execute.__annotations__["call"] = call_type
    return activity.defn(name=name)(execute)


async def _reported(caller: Caller) -> SagaLost:
    """Record what the saga has lost, and give the error that names it."""
    await losses.report_loss(caller, activity.client(), caller.known.sent if caller.known else None)
    saga = await attempt(caller.database, partial(reading.summary, saga_id=caller.saga_id))
    problem = saga.attention.get(LOST) if saga else None
    return SagaLost(caller.saga_id, problem) if problem else SagaLost(caller.saga_id)


def _without_defaults(answer: object) -> dict[str, Any]:
    """They would only fill the history."""
    return {name: value for name, value in vars(answer).items() if value is not getattr(type(answer), name, MISSING)}


def activities(runtime: Runtime) -> list[Callable[..., Any]]:
    define = partial(define_activity, runtime)
    steps = runtime.registry.steps
    return [
        *(define(name, StepCall, running(step)) for name, step in steps.items()),
        *(define(protocol.undo_activity(name), protocol.UndoCall, backward.run_undos) for name in steps),
        define(protocol.UNDO_UNKNOWN, protocol.UndoCall, backward.run_undos),
        define(protocol.UNDO_REQUEST, protocol.UndoCall, backward.run_undos),
        define(protocol.REQUEST, protocol.RequestCall, committing(requests.advance)),
        define(protocol.BEGIN_UNDO, protocol.BeginUndoCall, committing(backward.begin_undo)),
        define(protocol.ASK, protocol.AskCall, committing(approvals.ask)),
        define(protocol.DECIDE, protocol.DecideCall, committing(approvals.decide)),
        define(protocol.CLOSE, protocol.CloseCall, committing(progress.close)),
        define(protocol.DISPATCH, protocol.DispatchCall, committing(requests.dispatch)),
        define(protocol.ANSWER, protocol.AnswerCall, answer_for_subtask),
        define(protocol.CONFIRM, protocol.ConfirmCall, committing(progress.confirm)),
        define(protocol.LEASE, protocol.LeaseCall, committing(leases.lease)),
        define(protocol.READ_STATE, protocol.StateCall, committing(progress.read_state)),
        define(protocol.MIRROR, MirrorCall, write_mirror),
    ]


def running(step: AnyDefinition) -> Callable[[Caller, StepCall], Awaitable[Reply]]:
    async def run(caller: Caller, call: StepCall) -> Reply:
        assert isinstance(step, Step | Effect)
        reply = await (
            run_effect(caller, step, call) if isinstance(step, Effect) else forward.run_step(caller, step, call)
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


def committing(work: Callable[[Connection, Caller, Call], Answer]) -> Callable[[Caller, Call], Awaitable[Answer]]:
    async def run(caller: Caller, call: Call) -> Answer:
        try:
            return await attempt(caller.database, lambda connection: work(connection, caller, call))
        except SagaLost:
            raise
        except Exception as error:
            if classify(error) is Fault.PERMANENT:
                raise _Final(describe(error)) from None
            if classify(error) is Fault.BUG and isinstance(call, protocol.RequestCall | MirrorCall) and call.saga:
                # These run the user's reducers. The mark is cleared when the key commits.
                key = mirroring.key_of(call) if isinstance(call, MirrorCall) else protocol.reply_key(call.key)
                await keeps_failing(caller, call.saga, key, error)
            raise

    return run


async def answer_for_subtask(caller: Caller, call: protocol.AnswerCall) -> Reply:
    """A subtask's result came through Temporal, and counts only if the database still has the subtask's end."""
    subtask_id = await attempt(caller.database, partial(inbox.unfinished_subtask, request_id=call.request_id))
    if subtask_id and call.outcome == "committed":
        loss = await losses.report_loss(replace(caller, saga_id=subtask_id), activity.client())
        saga = await attempt(caller.database, partial(reading.summary, saga_id=subtask_id))
        if loss or (saga and LOST in saga.attention):
            cause = protocol.Cause("failed", protocol.SUBTASK_STANDS, SagaLost(subtask_id).message)
            call = replace(call, outcome="failed", result=asdict(cause))
    return await committing(requests.take_answer)(caller, call)


async def write_mirror(caller: Caller, call: MirrorCall) -> Reply:
    if call.key is None:
        call = replace(call, key=f"{caller.run_id}:{activity.info().activity_id}")
    if call.buffered and not (call.saga or call.position):
        call = replace(call, buffered=False)  # it was called by name, and nothing could tell that it is late
    if await caller.runtime.mirrors.take(caller, call):
        return Reply()
    return await committing(mirroring.mirror)(caller, call)


class _Final(StepwellError):
    """One of Stepwell's own commits cannot succeed. A step's failure is a reply instead, since it is recorded."""


def _to_retry(error: Exception) -> ApplicationError:
    """The failure that Temporal shows while it retries: the cause in one line."""
    if isinstance(error, _Final):
        return StepwellError(error.message)
    if isinstance(error, SagaLost):
        return StepwellError(error.message, type="SagaLost")
    fault = classify(error)
    kind = "Outage" if fault in (Fault.OUTAGE, Fault.CONFLICT) else type(error).__name__[:100]
    cause = describe(error).encode()
    message = cause[:_MOST_FAILURE_BYTES].decode(errors="ignore") + ("…" if len(cause) > _MOST_FAILURE_BYTES else "")
    return ApplicationError(message, *(_place_of(error) if fault is Fault.BUG else ()), type=kind)


def _place_of(error: BaseException) -> list[str]:
    """The last line of the user's own code that the error passed through. The worker's log has the whole trace."""
    frames = [
        f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}, line {line}"[-200:]
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    return frames[-1:]
