"""Decide when each of LangGraph's saves is committed, so that an attempt can be cut off at any moment and resumed.

LangGraph resumes a thread as if a person had asked for that: it walks through a breakpoint, and gives an answer that
it has already used to the node's next question. So whatever shows a pause is held back, and is committed only
together with the journal's record of that pause:

- the writes of a task that was interrupted;
- a checkpoint at which a graph may have a breakpoint, until something depends on it.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import CheckpointTuple
from langgraph.checkpoint.serde.types import ERROR, INTERRUPT, RESUME
from langgraph.errors import GraphRecursionError
from langgraph.types import Interrupt

from stepwell.errors import Cause, Outage
from stepwell.graphs.carryover import Carryover, without_records
from stepwell.graphs.inspection import GraphFacts
from stepwell.graphs.open_calls import OpenCalls
from stepwell.graphs.recursion import LIMIT_REACHED, SubgraphLimits
from stepwell.graphs.save_queue import SaveQueue
from stepwell.graphs.stopping import StopSignal
from stepwell.graphs.tasks import Task, TaskTree, task_id_in
from stepwell.store.threads import CheckpointRow, Search, WriteRow


@dataclass(frozen=True)
class _HeldCheckpoint:
    row: CheckpointRow
    saved: CheckpointTuple
    owner_id: str
    """The id of the task that invoked the subgraph, if it is a subgraph's."""


class Guard:
    """Sees each read and each save of one attempt.

    Attributes:
        carryover: What LangGraph would forget if the attempt were cut off.
        limits: The recursion limits of subgraphs.
        raised_by: The task that raised each interrupt.
        asked_before: The interrupts that each task had raised before this attempt, by the task's id.
        is_resuming: Whether the attempt resumes the thread, and does not give it an input.
        first_step: The superstep from which the recursion limit counts, if LangGraph counts from a later one.
    """

    def __init__(
        self, facts: GraphFacts, queue: SaveQueue, calls: OpenCalls, stop: StopSignal, invocation: str
    ) -> None:
        self.queue, self.calls, self.stop, self.tasks = queue, calls, stop, TaskTree()
        self.carryover, self.limits = Carryover(facts, invocation, stop), SubgraphLimits(invocation)
        self.raised_by: dict[str, Task] = {}
        self.asked_before: dict[str, Sequence[Interrupt]] = {}
        self.first_step: int | None = None
        self.is_resuming = False
        self._facts = facts
        self._read: set[str] = set()
        self._seen: set[str] = set()
        self._needed: set[str] = set()
        self._held: dict[str, _HeldCheckpoint] = {}
        self._held_interrupts: list[WriteRow] = []
        self._interrupts: dict[str, tuple[str, Interrupt]] = {}
        """By id, each with the checkpoint at which it was raised."""
        self._held_results: dict[str, list[WriteRow]] = {}

    @property
    def interrupts(self) -> list[Interrupt]:
        """The interrupts that have reached the graph itself in this attempt."""
        return [interrupt for _, interrupt in self._interrupts.values()]

    def retried_around(self, task: Task) -> Task | None:
        """Return a task around this one that has a `RetryPolicy`. That of an `@task` shows only once it is used."""
        return next((one for one in task.enclosing() if one.attempts > 1 or one.path in self._facts.retried), None)

    def cached_around(self, task: Task) -> Task | None:
        """Return this node, or one around it, if its result is cached."""
        return next((one for one in (task, *task.enclosing()) if one.path in self._facts.cached), None)

    def idle_subgraphs(self, task: Task) -> list[CheckpointTuple]:
        """Return the last checkpoint of each subgraph that a task has invoked, if it stopped or finished there."""
        held = [one for one in self._held.values() if self.tasks.by_id.get(one.owner_id) is task]
        begun = self.tasks.supersteps
        return [one.saved for one in held if (one.row.namespace, one.row.metadata["step"] + 1) not in begun]

    def has_seen(self, checkpoint_ids: Collection[str]) -> bool:
        """Return whether these checkpoints have been read, or given to the saver."""
        return bool(checkpoint_ids) and self._seen.issuperset(checkpoint_ids)

    def has_results_for(self, task: Task, *, is_limited: bool) -> bool:
        """Return whether the saver has the result of each `@task` that a call's arguments may come from.

        Under `max_concurrency`, another task's save may be queued behind this task, and cannot be waited for.
        """
        return not any(one.parent is task or not is_limited for one in self.tasks.unsaved())

    def held_checkpoints(self, search: Search) -> list[CheckpointTuple]:
        """Return the checkpoints that a read asks for and that are held back."""
        return [one.saved for one in self._held.values() if search.matches(one.row)]

    def forget_thread(self, thread_id: str) -> None:
        """Drop what is held back of a thread that has been deleted."""
        self._held = {key: one for key, one in self._held.items() if one.row.thread_id != thread_id}
        self._held_interrupts = [row for row in self._held_interrupts if row.thread_id != thread_id]
        self._held_results = {key: rows for key, rows in self._held_results.items() if rows[0].thread_id != thread_id}

    async def flush_for_reading(self) -> None:
        """Commit what is not held back."""
        await self.queue.flush()

    def on_read(self, config: RunnableConfig, found: CheckpointTuple) -> CheckpointTuple:
        """Note the checkpoint from which a graph or a subgraph begins, and return it as LangGraph is to see it."""
        self._require_input_is_used(config, found)
        # A subgraph with `checkpointer=True` also reads what its last invocation left, and does not resume that.
        around = config["configurable"].get("checkpoint_map") or {}
        is_resumed = found.checkpoint["id"] not in self._seen and (found.metadata.get("parents") or {}) == around
        found = self.carryover.restore(found) if is_resumed else without_records(found)
        found = self.limits.on_read(found, is_resumed=is_resumed)
        namespace = found.config["configurable"]["checkpoint_ns"]
        if is_resumed and self.limits.is_reached(config, namespace, found.metadata["step"]):
            # It has failed here before, and the node around it may have caught that.
            raise GraphRecursionError(f"Recursion limit of {config['recursion_limit']} reached.")
        self._read.add(found.checkpoint["id"])
        self._seen.add(found.checkpoint["id"])
        self.asked_before |= {
            task: value for task, channel, value in found.pending_writes or () if channel == INTERRUPT
        }
        return found

    def on_checkpoint(self, config: RunnableConfig, row: CheckpointRow, saved: CheckpointTuple) -> None:
        """Queue a checkpoint, or hold it back."""
        self.stop.check()
        if row.parent_id and row.id <= row.parent_id:
            # The latest checkpoint is the one with the greatest id, so this one would be ignored.
            self.stop.abort(Outage("this worker's clock is behind that of the one that wrote the thread"))
        if not row.namespace:
            self._end_superstep(row, config.get("recursion_limit"))
        elif self.limits.is_reached(config, row.namespace, row.metadata["step"]):
            if row.namespace in self.limits.resumed:
                self.stop.abort(LIMIT_REACHED)
            self._needed.add(row.id)  # A node that catches the error, and then runs again, gets it from `on_read`.
        self._seen.add(row.id)
        self.release([row.parent_id or "", *row.metadata.get("parents", {}).values()])
        self.queue.batch.writes += self._held_results.pop(row.parent_id or "", ())
        self._held[row.id] = _HeldCheckpoint(row, saved, task_id_in(config.get("metadata")))
        if row.id in self._needed or not (row.namespace or self._facts.holds_checkpoints):
            self.release([row.id])

    def on_writes(self, rows: list[WriteRow], interrupts: Sequence[Interrupt]) -> None:
        """Queue the writes of one task, or hold them back."""
        self.stop.check()
        first, task = rows[0], self.tasks.by_id.get(rows[0].task_id)
        has_failed = any(row.channel == ERROR for row in rows)
        if task:
            self.tasks.mark_saved(task)
        self.release([first.checkpoint_id])
        if interrupts:
            self._hold_interrupts(rows, task, interrupts)
            return
        self.release([one.row.id for one in self._held.values() if one.owner_id == first.task_id])
        if task and not has_failed and any(task in inner.enclosing() for inner in self.tasks.running()):
            # It has not waited for a task of its own, which would never run again if this one counted as finished.
            self._settle(*self.calls.settle(task, has_succeeded=True))
            self._held_results.setdefault(first.checkpoint_id, []).extend(rows)
            return
        if task:
            self._settle(*self.calls.settle(task, has_succeeded=not has_failed))
            self.queue.points.append(f"save {task.location}")
        # A failed task may run again, and is then given its answer again.
        self.queue.batch.writes += [row for row in rows if not (has_failed and row.channel == RESUME)]
        self.queue.flush_after_task()

    def release(self, checkpoint_ids: Iterable[str]) -> None:
        """Queue these checkpoints, now or when they come, because something depends on them."""
        for checkpoint_id in checkpoint_ids:
            self._needed.add(checkpoint_id)
            if held := self._held.pop(checkpoint_id, None):
                owner = self.tasks.by_id.get(held.owner_id)
                self.queue.batch.checkpoints.append(held.row)
                where = f" in {owner.location}" if owner else ""
                self.queue.points.append(f"save checkpoint {held.row.metadata.get('step')}{where}")
                self.queue.flush_soon()

    def release_pauses(self, breakpoints: Collection[str] | None) -> None:
        """Queue what was held back, for the commit that records the round's outcome.

        Of the checkpoints, those in `breakpoints` are queued, or with `None` all. Any other is made again on resuming.
        """
        self.release(list(self._held if breakpoints is None else breakpoints))
        self.queue.batch.writes += self._held_interrupts

    def _hold_interrupts(self, rows: list[WriteRow], task: Task | None, interrupts: Sequence[Interrupt]) -> None:
        self._held_interrupts += rows
        for interrupt in interrupts:
            if task:
                self.raised_by.setdefault(interrupt.id, task)
            if not rows[0].namespace:
                self._interrupts[interrupt.id] = rows[0].checkpoint_id, interrupt

    def _end_superstep(self, row: CheckpointRow, limit: int | None) -> None:
        self._settle(*self.calls.settle_all())
        # The graph has gone on, so a node has caught any earlier pause. One of the next superstep may be here already.
        self.release([checkpoint_id for checkpoint_id in self._held if checkpoint_id < row.id])
        self.queue.batch.writes += [one for one in self._held_interrupts if one.checkpoint_id < row.id]
        self._held_interrupts = [one for one in self._held_interrupts if one.checkpoint_id >= row.id]
        self._interrupts = {key: raised for key, raised in self._interrupts.items() if raised[0] >= row.id}
        if limit and self.first_step is not None and row.metadata["step"] > self.first_step + limit:
            self.stop.abort(LIMIT_REACHED)

    def _settle(self, keys: list[str], problem: Cause | None) -> None:
        if problem:
            self.stop.abort(problem)
        self.queue.batch.settled += keys

    def _require_input_is_used(self, config: RunnableConfig, found: CheckpointTuple) -> None:
        """Stop before a subgraph with `checkpointer=True` returns its last state, and never sees its new input.

        LangGraph resumes such a subgraph whenever it resumes the node around it, even if the node had not got that far.
        """
        around = config["configurable"].get("checkpoint_map")
        is_resumed = self.is_resuming and around and self._read.issuperset(around.values())
        is_invoked = not config["configurable"].get("checkpoint_id") and found.checkpoint["channel_versions"]
        if is_resumed and is_invoked and found.metadata.get("parents") != around:
            problem = f"LangGraph would resume the subgraph in {found.config['configurable']['checkpoint_ns']}"
            advice = "Put no breakpoint before its node, and no interrupt, task or step in that node before it."
            self.stop.abort(Cause("failed", "SubgraphSkipped", f"{problem}, and skip its new input. {advice}"))
