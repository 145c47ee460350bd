"""Collect what an attempt saves in numbered batches, and commit those in order, behind the run's fence.

A batch goes into the commit of the next step if one comes soon, and otherwise into a commit of its own. The database
skips a number that it has, so the two may race.
"""

import asyncio
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.execution.runtime import CallingWorkflow, SharedCommit
from stepwell.execution.transactions import run_transaction
from stepwell.graphs.stopping import StopSignal
from stepwell.store import graph_runs
from stepwell.store.errors import ErrorKind, classify, describe, is_worth_waiting_for
from stepwell.store.graph_runs import Batch, Fence
from stepwell.timing.retry import DATABASE_OUTAGE, retry

# Long enough for the next step to take the batch along, and too short for a reader of the stream to mind.
_DELAY_SECONDS = 0.1
_OUTAGE_SECONDS = 10


@dataclass(frozen=True)
class _Numbered:
    number: int
    batch: Batch
    points: list[str]


class SaveQueue:
    """The rows that an attempt has yet to commit. Add to `batch`, and then call `flush_soon`.

    Attributes:
        points: The crash test's names for what is in the batch.
        has_failed: Whether a batch could not be committed, in which case no later one may be.
    """

    def __init__(self, caller: CallingWorkflow, fence: Fence, stop: StopSignal) -> None:
        self.batch = Batch()
        self.points: list[str] = []
        self.has_failed = False
        self.fence = fence
        self._caller, self._stop = caller, stop
        self._count = 0
        self._unsaved: dict[int, _Numbered] = {}
        """A plain step's thread reads this, and removes from it."""
        self._timer: asyncio.TimerHandle | None = None
        self._writing: asyncio.Task[None] | None = None

    def flush_soon(self) -> None:
        """Commit the batch in a moment, unless a step has by then."""
        if not self._timer:
            delay = _DELAY_SECONDS if self._caller.runtime.fault_points.delays_saves else 0
            self._timer = asyncio.get_running_loop().call_later(delay, self._start_writing)

    def flush_after_task(self) -> None:
        """Do the same for a task's writes. The crash test commits them before the next checkpoint can join them."""
        if not self._caller.runtime.fault_points.delays_saves:
            self._start_writing()
        self.flush_soon()

    async def flush(self) -> None:
        """Return once all that has been added is committed. If it cannot be, the attempt is stopped."""
        wanted = self._close_batch() if self.batch else self._count
        self._stop.check()
        while self._unsaved_through(wanted):
            self._start_writing()
            if self._writing:
                await asyncio.wait([self._writing])
            self._stop.check()

    def share(self) -> SharedCommit:
        """Return all that has been added, for a commit of the saga to include. That commit is then fenced too."""
        number = self._close_batch()
        self._stop_timer()
        self.flush_soon()
        return SharedCommit(partial(self._add_to, through=number), partial(self._mark_saved, number))

    async def close(self) -> None:
        """Wait for a commit that is under way. The attempt has been stopped, so no other begins."""
        self._stop_timer()
        if self._writing:
            await asyncio.wait([self._writing])

    def _close_batch(self) -> int:
        self._count += 1
        self._unsaved[self._count] = _Numbered(self._count, self.batch, self.points)
        self.batch, self.points = Batch(), []
        return self._count

    def _unsaved_through(self, number: int) -> list[_Numbered]:
        return [one for one in list(self._unsaved.values()) if one.number <= number]

    def _add_to(self, connection: Connection, through: int) -> None:
        # A batch that has been saved is sent again, empty, for the sake of its fence.
        for one in self._unsaved_through(through) or [_Numbered(through, Batch(), [])]:
            graph_runs.save_with_next(connection, self.fence, one.number, one.batch)

    def _mark_saved(self, through: int) -> None:
        for one in self._unsaved_through(through):
            if self._unsaved.pop(one.number, None):
                for point in one.points:
                    self._caller.runtime.fault_points.after_commit(self._caller.saga_id, point)

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _start_writing(self) -> None:
        self._stop_timer()
        if self._writing or self._stop.is_set:
            return
        if self.batch:
            self._close_batch()
        if self._unsaved:
            self._writing = asyncio.create_task(self._write(self._count))

    async def _write(self, through: int) -> None:
        caller = self._caller

        def save(connection: Connection) -> None:
            self._add_to(connection, through)
            graph_runs.commit_saves(connection, caller.saga_id, caller.known.checkpoints if caller.known else ())

        try:
            commit = partial(run_transaction, caller.database, save)
            await retry(commit, DATABASE_OUTAGE, when=is_worth_waiting_for, within=_OUTAGE_SECONDS)
            self._mark_saved(through)
        except Exception as error:
            self.has_failed = True
            unstorable = Cause("failed", "Unstorable", f"The graph's state cannot be saved: {describe(error)}")
            self._stop.set(unstorable if classify(error) is ErrorKind.PERMANENT else error)
        finally:
            self._writing = None
        if self.batch or self._unsaved:
            self.flush_soon()
