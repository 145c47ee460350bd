"""Write the checkpoints of `mirror_checkpoint`. Those that wait at the same time share one commit, across sagas."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import partial

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from stepwell.definitions.changes import Update
from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.messages import MirrorCall, Reply, SagaRef
from stepwell.protocol.values import from_plain
from stepwell.protocol.values.plain import ANY_ADAPTER
from stepwell.store import committing
from stepwell.store.committing import Claimed
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.journal import Entry
from stepwell.telemetry import meters
from stepwell.timing.retry import DATABASE_OUTAGE, retry

GATHER_SECONDS = 0.01
# Past either of these, a buffered call waits for its commit like any other. That keeps the rest within 50 ms.
MOST_UNWRITTEN = 64
BEHIND_SECONDS = 0.025

# With two, Postgres writes one batch while the other is prepared.
_QUEUES = 2
# Batches with buffered checkpoints are kept small, so that a burst of other calls does not make those late.
_BUFFERED_BATCH = 32
_BATCH_LOCK_TIMEOUT = timedelta(milliseconds=10)

logger = logging.getLogger("stepwell")


def mirror(connection: Connection, caller: CallingWorkflow, call: MirrorCall) -> Reply:
    """Write one checkpoint in a commit of its own."""
    prepared = _prepare(connection, caller, call)
    if isinstance(prepared, Reply):
        return prepared
    SagaCommit.finish_all([prepared])
    return Reply()


def key_of(call: MirrorCall) -> str:
    """Return the journal key of a mirrored checkpoint."""
    return f"checkpoint:{call.key}"


def _prepare(
    connection: Connection, caller: CallingWorkflow, call: MirrorCall, claimed: Claimed | None = None
) -> SagaCommit | Reply:
    saga = call.saga or SagaRef(state=call.state, position=call.position)
    if call.state not in (None, saga.state):
        saga = replace(saga, state=call.state)
    commit = SagaCommit(connection, caller, saga, key_of(call), claimed=claimed)
    if call.saga and (cause := commit.stop_cause()):
        return Reply(cause=cause)
    if commit.recorded:
        return Reply()
    if call.buffered and commit.later_call_has_committed():
        logger.info("A buffered checkpoint was overtaken, and dropped.", extra={"saga_id": caller.saga_id})
        return Reply()
    update = from_plain(call.update, ANY_ADAPTER, call.notes) if call.notes else call.update
    commit.prepare(Entry("checkpoint", "mirror_checkpoint", arguments=call.update), [Update(update)])
    return commit


@dataclass(eq=False)
class _Checkpoint:
    """A checkpoint that waits to be written. With `has_returned`, it is buffered, and its activity has ended."""

    caller: CallingWorkflow
    call: MirrorCall
    has_returned: bool
    is_written: bool = False
    done: asyncio.Event = field(default_factory=asyncio.Event)
    since: float = field(default_factory=time.monotonic)


@dataclass
class _Queue:
    """The checkpoints for the next batch. `is_awaited` is set when something waits for one of them."""

    waiting: list[_Checkpoint] = field(default_factory=list)
    is_awaited: asyncio.Event = field(default_factory=asyncio.Event)


class MirrorWriter:
    """Batches one worker's mirrored checkpoints, and keeps each saga's in order."""

    def __init__(self, runtime: WorkerRuntime) -> None:
        self._runtime = runtime
        self._queues: dict[int, _Queue] = {}
        self._unwritten: dict[_Checkpoint, None] = {}
        """Oldest first."""
        self._unbatched: dict[str, deque[_Checkpoint]] = {}
        """By saga: the checkpoints that could not share a commit, and later ones, which must not overtake them."""

    async def take(self, caller: CallingWorkflow, call: MirrorCall) -> bool:
        """Write or buffer the checkpoint. Return false if it needs a commit of its own, which then reports any
        error.
        """
        # A saga's first call must learn whether the database accepts its input.
        may_return = call.buffered and not (call.saga and call.saga.opening)
        checkpoint = _Checkpoint(caller, call, has_returned=may_return and self._keeps_up())
        if not (queue := self._queues.get(number := hash(caller.saga_id) % _QUEUES)):
            queue = self._queues[number] = _Queue()
            self._runtime.in_background(self._drain(number))
        queue.waiting.append(checkpoint)
        self._unwritten[checkpoint] = None
        if checkpoint.has_returned:
            return True
        queue.is_awaited.set()
        await checkpoint.done.wait()
        return checkpoint.is_written

    async def flush(self, saga_id: str | None, seconds: float) -> None:
        """Wait up to `seconds` for one saga's buffered checkpoints to be written, or with `None` for all."""
        pending = [
            checkpoint
            for checkpoint in self._unwritten
            if checkpoint.has_returned and saga_id in (None, checkpoint.caller.saga_id)
        ]
        if not pending:
            return
        for queue in self._queues.values():
            queue.is_awaited.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for checkpoint in pending:
                    await checkpoint.done.wait()

    def _keeps_up(self) -> bool:
        oldest = next(iter(self._unwritten), None)
        return not oldest or (
            len(self._unwritten) < MOST_UNWRITTEN and time.monotonic() - oldest.since < BEHIND_SECONDS
        )

    async def _drain(self, number: int) -> None:
        queue = self._queues[number]
        try:
            while queue.waiting:
                with suppress(TimeoutError):
                    async with asyncio.timeout(queue.waiting[0].since + GATHER_SECONDS - time.monotonic()):
                        await queue.is_awaited.wait()
                size = (
                    _BUFFERED_BATCH
                    if any(checkpoint.has_returned for checkpoint in self._unwritten)
                    else len(queue.waiting)
                )
                batch, queue.waiting = queue.waiting[:size], queue.waiting[size:]
                if not queue.waiting:
                    queue.is_awaited.clear()
                await self._write(batch)
        finally:
            del self._queues[number]

    async def _write(self, waiting: list[_Checkpoint]) -> None:
        batch = []
        for checkpoint in waiting:
            if (unbatched := self._unbatched.get(checkpoint.caller.saga_id)) is None:
                batch.append(checkpoint)
            else:
                unbatched.append(checkpoint)
        try:
            is_written = bool(batch) and await run_transaction(
                self._runtime.database, partial(_mirror_all, batch=batch)
            )
        except Exception:
            is_written = False  # Each is tried again alone, and meets its own error.
        for checkpoint in batch:
            if is_written:
                self._mark_done(checkpoint, is_written=True)
                continue
            if (saga_id := checkpoint.caller.saga_id) not in self._unbatched:
                self._unbatched[saga_id] = deque()
                self._runtime.in_background(self._write_unbatched(saga_id))
            self._unbatched[saga_id].append(checkpoint)

    async def _write_unbatched(self, saga_id: str) -> None:
        try:
            while unbatched := self._unbatched[saga_id]:
                checkpoint = unbatched.popleft()
                self._mark_done(
                    checkpoint,
                    is_written=checkpoint.has_returned
                    and await self._write_until_done(checkpoint.caller, checkpoint.call),
                )
        finally:
            del self._unbatched[saga_id]

    async def _write_until_done(self, caller: CallingWorkflow, call: MirrorCall) -> bool:
        """Write a buffered checkpoint, and retry it here, since its activity has ended and Temporal will not."""
        try:
            await retry(
                lambda: run_transaction(caller.database, partial(mirror, caller=caller, call=call)),
                DATABASE_OUTAGE,
                when=_may_pass,
            )
        except Exception as error:
            logger.error("A buffered checkpoint was dropped: %s", describe(error), extra={"saga_id": caller.saga_id})
            return False
        return True

    def _mark_done(self, checkpoint: _Checkpoint, *, is_written: bool) -> None:
        del self._unwritten[checkpoint]
        if checkpoint.has_returned:
            meters.drain_latency.record(time.monotonic() - checkpoint.since)
        checkpoint.is_written = is_written
        checkpoint.done.set()


def _may_pass(error: Exception) -> bool:
    """Return whether a retry may succeed. It will not after a bug in, say, the user's reducer."""
    kind = classify(error)
    if kind is ErrorKind.BUG:
        return isinstance(error, TimeoutError | DBAPIError)
    return kind is not ErrorKind.PERMANENT


def _mirror_all(connection: Connection, batch: Sequence[_Checkpoint]) -> bool:
    """Write the whole batch or none of it, so that one saga that is locked or fenced holds up no other."""
    claims = [checkpoint.caller.claim(key_of(checkpoint.call)) for checkpoint in batch]
    commits = []
    for checkpoint, claimed in zip(
        batch, committing.claim(connection, claims, DEFAULT_TIMEOUT, for_locks=_BATCH_LOCK_TIMEOUT), strict=True
    ):
        if isinstance(prepared := _prepare(connection, checkpoint.caller, checkpoint.call, claimed), Reply):
            return False
        commits.append(prepared)
    SagaCommit.finish_all(commits)
    return True
