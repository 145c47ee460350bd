"""Send a call to one of Stepwell's activities: as a local activity where possible, and otherwise as a regular one."""

import asyncio
from collections.abc import Callable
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
    reply_address,
    saga_of,
    with_saga,
)
from stepwell.protocol.names import CONFIRM, RECEIPT_FIELD
from stepwell.protocol.values import Json, as_text
from stepwell.saga.call_queue import CallQueue
from stepwell.saga.reported_commits import ReportedCommits
from stepwell.saga.tasks import retrieve_exception, start
from stepwell.saga.unstored_input import UnstoredInput
from stepwell.saga.watched import WatchedChannels
from stepwell.timing.retry import ACTIVITY

Result = TypeVar("Result")

# Signals wait while a local activity runs, so it gets one short attempt.
LOCAL_TIMEOUT = timedelta(seconds=2)
_ONE_ATTEMPT = RetryPolicy(maximum_attempts=1)
_RETRY_FOREVER = ACTIVITY.as_retry_policy()
# An attempt times itself out first, and then has this long to record why.
_GRACE = timedelta(seconds=3)

# Local results reach Temporal together, in one message of at most 4 MB. A regular activity ends that message.
_LOCAL_BYTES = 1_000_000
_LOCAL_RESULT_OVERHEAD = 1_000

# A call that would name more checkpoints than this has them confirmed first, by a call that many can share.
_MAX_NAMED_CHECKPOINTS = 8

_ADAPTERS: dict[type, TypeAdapter[Any]] = {kind: TypeAdapter(kind) for kind in (Reply, ApprovalReply, UndoPlan)}


class ActivityDispatcher:
    """Sends the calls of one workflow run as activities, and passes on the receipts in their replies."""

    def __init__(self) -> None:
        self._local_attempt: asyncio.Future[Any] | None = None
        self._local_bytes = 0
        self._queue = CallQueue()
        self.commits = ReportedCommits()
        self.watched = WatchedChannels()
        self.input = UnstoredInput()
        self.loss_cause: Cause | None = None
        """Set once the database has said that it lacks a commit which was reported to this workflow."""
        self.on_handler_scopes: Callable[[dict[str, str]], None] | None = None
        """Called with `Receipt.handler_scopes`."""
        self._confirming: asyncio.Task[tuple[int, list[str]]] | None = None

    async def call(
        self,
        activity: str,
        call: object,
        reply_type: type[Result],
        summary: str,
        *,
        local: bool = True,
        timeout: timedelta = DEFAULT_TIMEOUT,
        heartbeat: timedelta | None = None,
    ) -> Result:
        """Run an activity until it replies, and return the reply.

        Every one of Stepwell's activities is harmless to repeat, which is what makes a local attempt safe.
        """
        required: list[str] = []
        if saga := saga_of(call):
            required = await self._checkpoints_to_require()
            call = with_saga(call, replace(saga, known=required, sent=self.commits.attempts_for(call)))
        with self.input.added_to(call) as sent:
            reply = await self._send(activity, sent, summary, local, timeout, heartbeat)

        receipt = reply.get(RECEIPT_FIELD, {})
        self.commits.record(required, call, reply)
        self.input.record(sent, reply)
        self.watched.record(receipt)
        if self.on_handler_scopes and "handler_scopes" in receipt:
            self.on_handler_scopes(receipt["handler_scopes"])
        return _parse_reply(reply, reply_type, reply_address(activity, call))

    async def _checkpoints_to_require(self) -> list[str]:
        """Return checkpoints whose presence proves every commit that has been reported so far."""
        if len(self.commits.checkpoints) <= _MAX_NAMED_CHECKPOINTS or not workflow.patched("stepwell-confirm"):
            return list(self.commits.checkpoints)
        receipt_count = self.commits.receipt_count
        while True:
            if self._confirming is None or self._confirming.done():
                self._confirming = start(self._confirm())
            confirming = self._confirming
            await workflow.wait([confirming])
            receipts_covered, checkpoints = confirming.result()
            if receipts_covered >= receipt_count:
                return checkpoints

    async def _confirm(self) -> tuple[int, list[str]]:
        """Confirm the known checkpoints. Return how many receipts that covers, and the checkpoint to name instead."""
        receipt_count, required = self.commits.receipt_count, list(self.commits.checkpoints)
        call = ConfirmCall(SagaRef(known=required))
        reply = await self._send(CONFIRM, call, "Confirm the commits so far", local=True, timeout=DEFAULT_TIMEOUT)
        self.commits.record(required, call, reply)
        return receipt_count, [reply[RECEIPT_FIELD]["checkpoint"]] if RECEIPT_FIELD in reply else []

    async def _send(
        self,
        activity: str,
        call: object,
        summary: str,
        local: bool,
        timeout: timedelta,
        heartbeat: timedelta | None = None,
    ) -> Json:
        # Overlapping local activities can swap results on replay, so only one is in flight.
        if local and (self._local_attempt is None or self._local_attempt.done()) and self._local_bytes < _LOCAL_BYTES:
            self._local_attempt = attempt = workflow.start_local_activity(
                activity,
                call,
                summary=summary,
                start_to_close_timeout=LOCAL_TIMEOUT,
                retry_policy=_ONE_ATTEMPT,
            )
            attempt.add_done_callback(retrieve_exception)
            # Unlike `await attempt`, this leaves the attempt to end by itself if the caller is cancelled.
            await workflow.wait([attempt])
            try:
                reply = attempt.result()
            except FailureError:
                pass  # Fall back to a regular activity, whose retries show in the web UI.
            else:
                self._local_bytes += _LOCAL_RESULT_OVERHEAD + len(as_text(reply).encode())
                return reply

        try:
            async with self._queue.slot(activity, call):
                self._local_bytes = 0
                return await workflow.execute_activity(
                    activity,
                    call,
                    summary=summary,
                    start_to_close_timeout=timeout + _GRACE,
                    heartbeat_timeout=heartbeat,
                    retry_policy=_RETRY_FOREVER,
                )
        except ActivityError as error:
            if not isinstance(error.cause, ApplicationError):
                raise
            if error.cause.type == "SagaLost":
                self.loss_cause = Cause("stopped", "SagaLost", error.cause.message)
                raise self.loss_cause.as_error() from None
            raise StepwellError(f"{activity} failed: {error.cause.message}") from None


def _parse_reply(reply: Json, reply_type: type[Result], subject: str) -> Result:
    # The SDK matches local activities by their order alone, so swapping two steps would pass one off as the other.
    if reply["to"] != subject:
        raise workflow.NondeterminismError(
            f"The history has {reply['to']} where this code runs {subject}. Use workflow.patched for the change."
        )
    # With the SDK's `result_type`, every workflow run would build its adapters anew.
    return cast(Result, _ADAPTERS[reply_type].validate_python(reply))
