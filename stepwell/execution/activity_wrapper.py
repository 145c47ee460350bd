"""Turn a function of a call into a Temporal activity: what every one of Stepwell's activities does around its work."""

import sys
import traceback
from collections.abc import Awaitable, Callable
from dataclasses import MISSING
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection
from temporalio import activity
from temporalio.exceptions import ApplicationError

from stepwell.errors import SagaLost, StepwellError
from stepwell.execution import losses, mirror_writer
from stepwell.execution.attention import count_failure
from stepwell.execution.commit import LOST
from stepwell.execution.heartbeats import heartbeating
from stepwell.execution.mirror_writer import MirrorWriter
from stepwell.execution.receipts import KnownCommits
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import logger, run_transaction
from stepwell.protocol.keys import OUTERMOST, reply_key
from stepwell.protocol.messages import ActivityResult, MirrorCall, RequestCall, reply_address, saga_of
from stepwell.protocol.names import MIRROR, RECEIPT_FIELD
from stepwell.protocol.values import SIZE_LIMIT
from stepwell.store import queries
from stepwell.store.errors import ErrorKind, classify, describe

Call = TypeVar("Call")
Answer = TypeVar("Answer")

# A call waits this long for its saga's buffered checkpoints. Then it commits first, and they are dropped.
_FLUSH_SECONDS = 1
# Temporal discards a failure of more than 4 kB whole, and the message is only a part of it.
_MOST_FAILURE_BYTES = 1200
_LIBRARIES = {"stepwell", "sqlalchemy", "psycopg", "asyncpg", "pydantic", *sys.stdlib_module_names}


class _PermanentFailure(StepwellError):
    """One of Stepwell's own commits can never succeed. A step's failure is a reply instead, since it is recorded."""


def define_activity(
    runtime: WorkerRuntime,
    name: str,
    call_type: type[Call],
    handle: Callable[[CallingWorkflow, Call], Awaitable[object]],
    checkpoint_writer: MirrorWriter | None = None,
) -> Callable[..., Any]:
    """Return the Temporal activity `name`, which passes its one argument to `handle`.

    The activity heartbeats, adds the receipt to the reply, and turns errors into short failures. With `mirrors`, it
    first waits for the saga's buffered checkpoints, so that they keep their order.
    """

    async def execute(call: Call) -> Any:
        info = activity.info()
        SIZE_LIMIT.set(runtime.database.vault.max_value_bytes)
        if not (info.workflow_id and info.workflow_type and info.workflow_run_id):
            raise StepwellError(f"{name} can only be called by a workflow.")

        try:
            if info.namespace not in runtime.admitted_namespaces:
                raise ApplicationError("This worker was refused by its database, and is shutting down.")
            saga = saga_of(call)
            known = KnownCommits.of_activity(saga) if saga else None
            scope = saga.scope if saga else OUTERMOST
            caller = CallingWorkflow(runtime, info.workflow_id, info.workflow_type, info.workflow_run_id, known, scope)

            with heartbeating(info.heartbeat_timeout, known):
                if checkpoint_writer and name != MIRROR:
                    await checkpoint_writer.flush(caller.saga_id, _FLUSH_SECONDS)
                try:
                    answer = await handle(caller, call)
                except SagaLost:
                    # A local attempt falls back to a regular one. Only by then has the history all earlier replies.
                    if info.is_local:
                        raise
                    raise await _report_loss(caller) from None

            reply = ActivityResult(to=reply_address(name, call), **_without_defaults(answer))
            if known and (receipt := known.receipt()):
                reply[RECEIPT_FIELD] = receipt
            return reply
        except Exception as error:
            failure = _as_failure(error)
            if classify(error) is ErrorKind.BUG:
                logger.warning("%s failed, and will be tried again.", name, exc_info=error)
        # Raised outside the `except` block, so that the failure has no cause and only a short traceback.
        raise failure

    execute.__annotations__["call"] = call_type
    return activity.defn(name=name)(execute)


def in_transaction(
    work: Callable[[Connection, CallingWorkflow, Call], Answer],
) -> Callable[[CallingWorkflow, Call], Awaitable[Answer]]:
    """Return a handler for `define_activity` that runs `work` in a database transaction."""

    async def handle(caller: CallingWorkflow, call: Call) -> Answer:
        try:
            return await run_transaction(caller.database, lambda connection: work(connection, caller, call))
        except SagaLost:
            raise
        except Exception as error:
            kind = classify(error)
            if kind is ErrorKind.PERMANENT:
                raise _PermanentFailure(describe(error)) from None
            # These two calls run the user's reducers, so a bug in them needs a person's attention.
            if kind is ErrorKind.BUG and isinstance(call, RequestCall | MirrorCall) and call.saga:
                key = mirror_writer.key_of(call) if isinstance(call, MirrorCall) else reply_key(call.key)
                await count_failure(caller, call.saga, key, error)
            raise

    return handle


async def _report_loss(caller: CallingWorkflow) -> SagaLost:
    """Record the commits that the saga has lost, and return the error that names them."""
    await losses.report_loss(caller, activity.client(), caller.known.sent if caller.known else None)
    saga = await run_transaction(caller.database, partial(queries.summary, saga_id=caller.saga_id))
    problem = saga.attention.get(LOST) if saga else None
    return SagaLost(caller.saga_id, problem) if problem else SagaLost(caller.saga_id)


def _without_defaults(answer: object) -> dict[str, Any]:
    """Return the answer's fields, except those at their defaults, which would only fill the history."""
    return {name: value for name, value in vars(answer).items() if value is not getattr(type(answer), name, MISSING)}


def _as_failure(error: Exception) -> ApplicationError:
    """Return the failure that Temporal shows: the cause in one line, and for a bug the place in the user's code."""
    if isinstance(error, _PermanentFailure):
        return StepwellError(error.message)
    if isinstance(error, SagaLost):
        return StepwellError(error.message, type="SagaLost")

    cause = describe(error).encode()
    message = cause[:_MOST_FAILURE_BYTES].decode(errors="ignore")
    if len(cause) > _MOST_FAILURE_BYTES:
        message += "…"

    kind = classify(error)
    if kind in (ErrorKind.OUTAGE, ErrorKind.CONFLICT):
        return ApplicationError(message, type="Outage")
    details = _last_user_frame(error) if kind is ErrorKind.BUG else []
    return ApplicationError(message, *details, type=type(error).__name__[:100])


def _last_user_frame(error: BaseException) -> list[str]:
    """Return the last line of the user's code that the error passed through, if any. The log has the whole trace."""
    frames = [
        f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}, line {line}"[-200:]
        for frame, line in traceback.walk_tb(error.__traceback__)
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    return frames[-1:]
