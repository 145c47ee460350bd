"""The writer of mirrored checkpoints. Those that wait at the same time share one commit, across sagas."""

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
from stepwell.execution.transactions import attempt
from stepwell.protocol.messages import MirrorCall, Reply, SagaRef
from stepwell.protocol.values import from_plain
from stepwell.protocol.values.plain import ANYTHING
from stepwell.store import committing
from stepwell.store.committing import Claimed
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.journal import Entry
from stepwell.telemetry import meters

GATHER_SECONDS = 0.01
# Past either of these, a buffered call waits for its commit like any other. That keeps the rest within 50 ms.
MOST_UNWRITTEN = 64
BEHIND_SECONDS = 0.025

# With two, Postgres writes one batch while the other is prepared.
_QUEUES = 2
# Or a burst of calls that wait would join the commit of those that have returned, and make them late.
_BUFFERED_BATCH = 32
_LOCK_PATIENCE = timedelta(milliseconds=10)
_RETRY_SECONDS = 0.25

logger = logging.getLogger("stepwell")


def mirror(connection: Connection, caller: CallingWorkflow, call: MirrorCall) -> Reply:
    """One checkpoint, in a commit of its own."""
    prepared = _prepare(connection, caller, call)
    if isinstance(prepared, Reply):
        return prepared
    SagaCommit.finish_all([prepared])
    return Reply()


def key_of(call: MirrorCall) -> str:
    return f"checkpoint:{call.key}"


def _prepare(
    connection: Connection, caller: CallingWorkflow, call: MirrorCall, claimed: Claimed | None = None
) -> SagaCommit | Reply:
    saga = call.saga or SagaRef(state=call.state, position=call.position)
    if call.state not in (None, saga.state):
        saga = replace(saga, state=call.state)
    commit = SagaCommit(connection, caller, saga, key_of(call), claimed=claimed)
    if call.saga and (cause := commit.barrier()):
        return Reply(cause=cause)
    if commit.recorded:
        return Reply()
    if call.buffered and commit.is_overtaken():
        logger.info("A buffered checkpoint was overtaken, and dropped.", extra={"saga_id": caller.saga_id})
        return Reply()
    update = from_plain(call.update, ANYTHING, call.notes) if call.notes else call.update
    commit.prepare(Entry("checkpoint", "mirror_checkpoint", arguments=call.update), [Update(update)])
    return commit


@dataclass(eq=False)
class _Checkpoint:
    caller: CallingWorkflow
    call: MirrorCall
    has_returned: bool
    is_written: bool = False
    done: asyncio.Event = field(default_factory=asyncio.Event)
    since: float = field(default_factory=time.monotonic)


@dataclass
class _Queue:
    waiting: list[_Checkpoint] = field(default_factory=list)
    is_awaited: asyncio.Event = field(default_factory=asyncio.Event)


class MirrorWriter:
    def __init__(self, runtime: WorkerRuntime) -> None:
        self._runtime = runtime
        self._queues: dict[int, _Queue] = {}
        self._unwritten: dict[_Checkpoint, None] = {}
        """Oldest first."""
        self._aside: dict[str, deque[_Checkpoint]] = {}
        """By saga: what could not share a commit, and all that has come since, which must not overtake it."""

    async def take(self, caller: CallingWorkflow, call: MirrorCall) -> bool:
        """False if it must go in a commit of its own, by `mirror`, which then says what is the matter."""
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
        """Wait a while for one saga's buffered checkpoints, or for all."""
        pending = [one for one in self._unwritten if one.has_returned and saga_id in (None, one.caller.saga_id)]
        if not pending:
            return
        for queue in self._queues.values():
            queue.is_awaited.set()
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                for one in pending:
                    await one.done.wait()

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
                size = _BUFFERED_BATCH if any(one.has_returned for one in self._unwritten) else len(queue.waiting)
                batch, queue.waiting = queue.waiting[:size], queue.waiting[size:]
                if not queue.waiting:
                    queue.is_awaited.clear()
                await self._write(batch)
        finally:
            del self._queues[number]

    async def _write(self, waiting: list[_Checkpoint]) -> None:
        batch = []
        for one in waiting:
            if (aside := self._aside.get(one.caller.saga_id)) is None:
                batch.append(one)
            else:
                aside.append(one)
        try:
            is_written = bool(batch) and await attempt(self._runtime.database, partial(_mirror_all, batch=batch))
        except Exception:
            is_written = False  # each meets its own error again, alone
        for one in batch:
            if is_written:
                self._settle(one, is_written=True)
                continue
            if (saga_id := one.caller.saga_id) not in self._aside:
                self._aside[saga_id] = deque()
                self._runtime.in_background(self._one_by_one(saga_id))
            self._aside[saga_id].append(one)

    async def _one_by_one(self, saga_id: str) -> None:
        try:
            while aside := self._aside[saga_id]:
                one = aside.popleft()
                self._settle(one, is_written=one.has_returned and await self._persist(one.caller, one.call))
        finally:
            del self._aside[saga_id]

    async def _persist(self, caller: CallingWorkflow, call: MirrorCall) -> bool:
        """Nobody waits for this one, so Temporal will not retry it."""
        while True:
            try:
                await attempt(caller.database, partial(mirror, caller=caller, call=call))
                return True
            except Exception as error:
                is_the_databases = isinstance(error, TimeoutError | DBAPIError)  # and not, say, a reducer's
                if classify(error) is ErrorKind.PERMANENT or (
                    classify(error) is ErrorKind.BUG and not is_the_databases
                ):
                    extra = {"saga_id": caller.saga_id}
                    logger.error("A buffered checkpoint was dropped: %s", describe(error), extra=extra)
                    return False
            await asyncio.sleep(_RETRY_SECONDS)

    def _settle(self, checkpoint: _Checkpoint, *, is_written: bool) -> None:
        del self._unwritten[checkpoint]
        if checkpoint.has_returned:
            meters.drain_latency.record(time.monotonic() - checkpoint.since)
        checkpoint.is_written = is_written
        checkpoint.done.set()


def _mirror_all(connection: Connection, batch: Sequence[_Checkpoint]) -> bool:
    """All or none. A saga that is locked, or that has anything else the matter with it, must not hold up the others."""
    claims = [one.caller.claim(key_of(one.call)) for one in batch]
    commits = []
    for one, claimed in zip(
        batch, committing.claim(connection, claims, DEFAULT_TIMEOUT, for_locks=_LOCK_PATIENCE), strict=True
    ):
        if isinstance(prepared := _prepare(connection, one.caller, one.call, claimed), Reply):
            return False
        commits.append(prepared)
    SagaCommit.finish_all(commits)
    return True
