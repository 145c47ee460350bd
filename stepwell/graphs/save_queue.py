"""Collect what an attempt saves, and commit it in order, behind the run's fence."""

import asyncio
from functools import partial

from stepwell.errors import Cause
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction
from stepwell.graphs.stopping import StopSignal
from stepwell.store import graph_runs
from stepwell.store.errors import ErrorKind, classify, describe, is_worth_waiting_for
from stepwell.store.graph_runs import Batch
from stepwell.timing.retry import DATABASE_OUTAGE, retry

# Long enough for a task's writes and the next checkpoint to share a commit, and too short for a reader to notice.
_DELAY_SECONDS = 0.02
_OUTAGE_SECONDS = 10


class SaveQueue:
    """The rows that an attempt has yet to commit. Add to `batch`, and then call `flush` or `flush_soon`.

    Attributes:
        points: The crash test's names for what is in the batch.
        count: How many batches the attempt has taken.
        has_failed: Whether a batch could not be committed, in which case no later one may be.
    """

    def __init__(self, caller: CallingWorkflow, stop: StopSignal) -> None:
        self.batch = Batch()
        self.points: list[str] = []
        self.count = 0
        self.has_failed = False
        self._caller, self._stop = caller, stop
        self._timer: asyncio.TimerHandle | None = None
        self._writing: asyncio.Task[None] | None = None

    def flush_soon(self) -> None:
        """Commit the batch in a moment."""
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
        wanted = self.count + bool(self.batch)
        while self._writing or self.count < wanted:
            self._stop.check()
            self._start_writing()
            assert self._writing
            writing, number = self._writing, self.count
            await asyncio.wait([writing])
            if number >= wanted:
                break
        self._stop.check()

    async def close(self) -> None:
        """Wait for a commit that is under way. The attempt has been stopped, so no other begins."""
        if self._writing:
            await asyncio.wait([self._writing])

    def take(self) -> tuple[Batch, int]:
        """Return the batch with its number, and begin a new one."""
        batch, self.batch = self.batch, Batch()
        self.count += 1
        return batch, self.count

    def _start_writing(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None
        if self.batch and not (self._writing or self._stop.is_set):
            points, self.points = self.points, []
            self._writing = asyncio.create_task(self._write(*self.take(), points))

    async def _write(self, batch: Batch, number: int, points: list[str]) -> None:
        caller = self._caller
        assert caller.fence
        known = caller.known.checkpoints if caller.known else ()
        save = partial(graph_runs.save, fence=caller.fence, number=number, batch=batch, known=known)
        try:
            commit = partial(run_transaction, caller.database, save)
            await retry(commit, DATABASE_OUTAGE, when=is_worth_waiting_for, within=_OUTAGE_SECONDS)
            for point in points:
                caller.runtime.fault_points.after_commit(caller.saga_id, point)
        except Exception as error:
            self.has_failed = True
            is_final = classify(error) is ErrorKind.PERMANENT
            self._stop.set(
                Cause("failed", "Unstorable", f"The graph's state cannot be saved: {describe(error)}")
                if is_final
                else error
            )
        finally:
            self._writing = None
        if self.batch:
            self.flush_soon()
