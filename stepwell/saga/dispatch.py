"""How a workflow reaches Stepwell's activities: the local fast path, and its fall-back."""

import asyncio
from collections.abc import Coroutine
from dataclasses import replace
from datetime import timedelta
from typing import Any, TypeVar, cast

from pydantic import TypeAdapter
from temporalio import workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError, ApplicationError, FailureError

from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.errors import Cause, StepwellError
from stepwell.protocol.messages import (
    ApprovalReply,
    ConfirmCall,
    Reply,
    SagaRef,
    UndoPlan,
    saga_of,
    subject_of,
    with_saga,
)
from stepwell.protocol.names import CONFIRM, RECEIPT_FIELD
from stepwell.protocol.values import Json, as_text
from stepwell.saga.call_queue import CallQueue
from stepwell.saga.known_commits import HeardCommits

Answer = TypeVar("Answer")

# Signals wait while a local activity runs, so it gets one short attempt.
LOCAL_TIMEOUT = timedelta(seconds=2)
_ONCE = RetryPolicy(maximum_attempts=1)
_UNTIL_IT_PASSES = RetryPolicy(initial_interval=timedelta(milliseconds=250), maximum_interval=timedelta(seconds=10))
# An attempt times itself out first, and then has this long to record why.
_GRACE = timedelta(seconds=3)

# Local results reach Temporal together, in one message of at most 4 MB. A regular activity ends that message.
_LOCAL_BYTES = 1_000_000
_MARKER_BYTES = 1_000

# A call that would name more checkpoints than this has them confirmed first, by a call that many can share.
_MOST_CHECKPOINTS_NAMED = 8

_ADAPTERS: dict[type, TypeAdapter[Any]] = {kind: TypeAdapter(kind) for kind in (Reply, ApprovalReply, UndoPlan)}


class ActivityDispatcher:
    def __init__(self) -> None:
        self._local: asyncio.Future[Any] | None = None
        self._local_bytes = 0
        self._queue = CallQueue()
        self.heard = HeardCommits()
        self.lost: Cause | None = None
        """Set once the database has said that it lacks a commit which this workflow has heard of."""
        self._confirming: asyncio.Task[tuple[int, list[str]]] | None = None

    async def call(
        self,
        activity: str,
        call: object,
        answer_type: type[Answer],
        summary: str,
        *,
        local: bool = True,
        timeout: timedelta = DEFAULT_TIMEOUT,
        heartbeat: timedelta | None = None,
    ) -> Answer:
        """Every one of these activities is harmless to repeat, which is what makes the fast path safe."""
        required: list[str] = []
        if saga := saga_of(call):
            required = await self._checkpoints_to_require()
            call = with_saga(call, replace(saga, known=required, sent=self.heard.attempts_for(call)))
        answer = await self._send(activity, call, summary, local, timeout, heartbeat)
        self.heard.record(required, call, answer)
        return _read(answer, answer_type, subject_of(activity, call))

    async def _checkpoints_to_require(self) -> list[str]:
        """Checkpoints that stand for every commit that the workflow has heard of by now."""
        if len(self.heard.checkpoints) <= _MOST_CHECKPOINTS_NAMED or not workflow.patched("stepwell-confirm"):
            return list(self.heard.checkpoints)
        replies = self.heard.replies
        while True:
            if self._confirming is None or self._confirming.done():
                self._confirming = start(self._confirm())
            confirming = self._confirming
            await workflow.wait([confirming])
            replies_covered, checkpoints = confirming.result()
            if replies_covered >= replies:
                return checkpoints

    async def _confirm(self) -> tuple[int, list[str]]:
        """Gives how many replies it covers, and what stands for them."""
        replies, required = self.heard.replies, list(self.heard.checkpoints)
        call = ConfirmCall(SagaRef(known=required))
        answer = await self._send(CONFIRM, call, "Confirm the commits so far", True, DEFAULT_TIMEOUT, None)
        self.heard.record(required, call, answer)
        return replies, [answer[RECEIPT_FIELD]["checkpoint"]] if RECEIPT_FIELD in answer else []

    async def _send(
        self, activity: str, call: object, summary: str, local: bool, timeout: timedelta, heartbeat: timedelta | None
    ) -> Json:
        # Overlapping local activities can swap results on replay, so only one is in flight.
        if local and (self._local is None or self._local.done()) and self._local_bytes < _LOCAL_BYTES:
            self._local = attempt = workflow.start_local_activity(
                activity,
                call,
                summary=summary,
                start_to_close_timeout=LOCAL_TIMEOUT,
                retry_policy=_ONCE,
            )
            attempt.add_done_callback(_mark_seen)
            # Not `await attempt`: if the caller is cancelled, the attempt is left to end by itself.
            await workflow.wait([attempt])
            try:
                answer = attempt.result()
            except FailureError:
                pass
            else:
                self._local_bytes += _MARKER_BYTES + len(as_text(answer).encode())
                return answer

        try:
            async with self._queue.turn(activity, call):
                self._local_bytes = 0
                return await workflow.execute_activity(
                    activity,
                    call,
                    summary=summary,
                    start_to_close_timeout=timeout + _GRACE,
                    heartbeat_timeout=heartbeat,
                    retry_policy=_UNTIL_IT_PASSES,
                )
        except ActivityError as error:
            if not isinstance(error.cause, ApplicationError):
                raise
            if error.cause.type == "SagaLost":
                self.lost = Cause("stopped", "SagaLost", error.cause.message)
                raise self.lost.as_error() from None
            raise StepwellError(f"{activity} failed: {error.cause.message}") from None


def _read(answer: Json, answer_type: type[Answer], subject: str) -> Answer:
    # The SDK matches local activities by their order alone, so swapping two steps would pass one off as the other.
    if answer["to"] != subject:
        raise workflow.NondeterminismError(
            f"The history has {answer['to']} where this code runs {subject}. Use workflow.patched for the change."
        )
    # Not the SDK's `result_type`, for which every workflow run would build its adapters anew.
    return cast(Answer, _ADAPTERS[answer_type].validate_python(answer))


def start(work: Coroutine[Any, Any, Answer]) -> asyncio.Task[Answer]:
    """Run `work` as a task that may outlive whoever waits for it."""
    task = asyncio.create_task(work)
    task.add_done_callback(_mark_seen)
    return task


async def despite_cancels(task: asyncio.Task[Answer]) -> Answer:
    """Wait for `task` to end, however often the waiter is cancelled. Cache eviction cancels `task` too."""
    while not task.done():
        try:
            await workflow.wait([task])
        except asyncio.CancelledError:
            forget_cancel()
    return task.result()


def forget_cancel() -> None:
    if task := asyncio.current_task():
        task.uncancel()


def _mark_seen(task: asyncio.Future[Any]) -> None:
    # Or asyncio logs the exception of a task that nobody waits for any more.
    if not task.cancelled():
        task.exception()
