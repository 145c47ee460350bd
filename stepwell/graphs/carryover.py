"""Carry what LangGraph holds only in memory across a crash, or an effect's wait.

LangGraph forgets untracked values, and the exception that an error handler is given, whenever it resumes a thread. That
is right after a pause of its own. So they are stored in *records*, which count only within the same *invocation*: the
part of a run that one `invoke` would have been.

A record is a pending write under an id that no task has, which stock LangGraph reads and ignores.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from langgraph.checkpoint.base import Checkpoint, CheckpointMetadata, CheckpointTuple, PendingWrite
from langgraph.checkpoint.serde.types import ERROR, INTERRUPT, RESUME
from langgraph.constants import END, START

from stepwell.errors import Cause
from stepwell.graphs import untracked
from stepwell.graphs.exceptions import pack_exception, unpack_exception
from stepwell.graphs.inspection import GraphFacts
from stepwell.graphs.stopping import StopSignal
from stepwell.graphs.tasks import Task
from stepwell.store.errors import describe

RECORD_CHANNEL = "stepwell_carryover"
_ID_PREFIX = "stepwell:"
# A saver's pending writes under this id are applied to the state before any task runs.
_NO_TASK = str(UUID(int=0))
_UNKNOWN = object()

Record = dict[str, Any]


@dataclass
class _Untracked:
    """The untracked values of a checkpoint, or those that one task has written."""

    values: dict[str, Any] = field(default_factory=dict)
    sent: set[str] = field(default_factory=set)
    """The untracked fields in `Send`s."""

    def as_record(self) -> Record:
        kept = {name: value for name, value in self.values.items() if untracked.may_be_stored(value)}
        return {"values": kept, "lost": sorted(self.sent | (self.values.keys() - kept.keys()))}


def record_id(task_id: str = "") -> str:
    """Return the id under which a task's record is stored, or with no task the checkpoint's own."""
    return _ID_PREFIX + task_id


class Carryover:
    """Makes the records of one attempt, and applies those of earlier attempts.

    Attributes:
        invocation: Names the invocation, among all that the thread has had.
        is_used: Whether the attempt has made or applied any record.
    """

    def __init__(self, facts: GraphFacts, invocation: str, stop: StopSignal) -> None:
        self.invocation, self.is_used = invocation, False
        self._facts, self._stop = facts, stop
        # Each of these is by the id of a checkpoint whose superstep has not ended.
        self._values: dict[str, dict[str, Any]] = {}
        self._inputs: dict[str, object] = {}
        self._written: dict[str, dict[str, _Untracked]] = {}
        """What its tasks have written, by their paths."""

    def for_checkpoint(self, parent_id: str, checkpoint: Checkpoint, metadata: CheckpointMetadata) -> Record | None:
        """Return the record that is to be saved with a checkpoint."""
        self._inputs.pop(parent_id, None)
        self._note_input(checkpoint)
        before, written = self._values.pop(parent_id, {}), _Untracked()
        for _, of_task in sorted(self._written.pop(parent_id, {}).items()):
            written.values |= of_task.values
            written.sent |= of_task.sent
        if metadata.get("source") == "input":
            before, written = {}, _Untracked()
        updated = {name: written.values.get(name, _UNKNOWN) for name in untracked.left_out_of(checkpoint, metadata)}
        state = _Untracked(before | updated, written.sent)
        if not (state.values or state.sent):
            return None
        self._values[checkpoint["id"]] = state.values
        return self._stamped(state.as_record())

    def for_writes(
        self, checkpoint_id: str, task: Task | None, path: str, writes: Sequence[tuple[str, Any]]
    ) -> Record | None:
        """Return the record that is to be saved with a task's writes."""
        channels = [channel for channel, _ in writes]
        if INTERRUPT in channels:
            return None
        if ERROR in channels:
            # Only for a task that has a handler does LangGraph write anything after the error.
            return None if channels[-1] == ERROR else self._stamped(_error_record(task, dict(writes)[ERROR]))
        written = self._written_by(checkpoint_id, task, path, writes)
        if not (written.values or written.sent or (task and task.handles)):
            return None
        self._written.setdefault(checkpoint_id, {})[path] = written
        return self._stamped(written.as_record() | {"path": path, "handles": task.handles if task else None})

    def restore(self, found: CheckpointTuple) -> CheckpointTuple:
        """Return a checkpoint from which a graph goes on as if it had not been stopped, or else stop the run."""
        checkpoint_id, stored = found.checkpoint["id"], found.pending_writes or []
        self._note_input(found.checkpoint)
        records = {
            task_id.removeprefix(_ID_PREFIX): record
            for task_id, channel, record in stored
            if channel == RECORD_CHANNEL and record["invocation"] == self.invocation
        }
        self.is_used |= bool(records)
        writes = list(without_records(found).pending_writes or ())
        for task_id, record in records.items():
            if "values" not in record:
                continue
            self._require_values(record["lost"])
            writes += [(task_id or _NO_TASK, name, value) for name, value in record["values"].items()]
            if task_id:
                self._written.setdefault(checkpoint_id, {})[record["path"]] = _Untracked(record["values"])
            else:
                self._values[checkpoint_id] = record["values"]

        handlers = {record["handles"]: task_id for task_id, record in records.items() if record.get("handles")}
        for task_id, record in records.items():
            if "error" not in record:
                continue
            writes = [write for write in writes if write[:2] != (task_id, ERROR)]
            if task_id in handlers:
                writes = _as_result_of(task_id, handlers[task_id], writes)
            else:
                writes.append((task_id, ERROR, self._exception(record)))
        return found._replace(pending_writes=writes)

    def _written_by(
        self, checkpoint_id: str, task: Task | None, path: str, writes: Sequence[tuple[str, Any]]
    ) -> _Untracked:
        output, sends = task.take_output() if task else (None, [])
        saved = {channel for channel, _ in writes}
        if END in saved or (task and task.is_functional):
            return _Untracked()  # Its output is a result, and no update of a state.
        if path.endswith(START):
            output = self._inputs.get(checkpoint_id)
        # Of a subgraph that inspection did not find, any field that is not saved may be untracked.
        known = self._facts.untracked.get(task.path) if task else None
        if task and known and untracked.are_hidden(known, self._facts.output_filters.get(task.path)):
            output = dict.fromkeys(known, _UNKNOWN)
        values = {
            name: value
            for name, value in untracked.updates_in(output).items()
            if name not in saved and (known is None or name in known)
        }
        return _Untracked(values, untracked.dropped_from_sends(sends, writes))

    def _note_input(self, checkpoint: Checkpoint) -> None:
        if START in checkpoint["channel_values"]:
            self._inputs[checkpoint["id"]] = checkpoint["channel_values"][START]

    def _stamped(self, record: Record) -> Record:
        self.is_used = True
        return record | {"invocation": self.invocation}

    def _require_values(self, lost: list[str]) -> None:
        if lost:
            problem = (
                f"The graph was resumed after a crash or an effect's wait, which lost the UntrackedValue "
                f"{', '.join(lost)}. Only numbers in the state are kept. Make it an ordinary field, or put it in "
                "DurableGraph(context=...) if it must not be stored."
            )
            self._stop.abort(Cause("failed", "UntrackedValueLost", problem))

    def _exception(self, record: Record) -> BaseException:
        why = record.get("problem")
        if not why:
            try:
                return unpack_exception(json.loads(record["error"]))
            except Exception as error:
                why = describe(error)
        problem = (
            f"The error handler of {record['node']} was resumed after a crash or an effect's wait, and cannot be given "
            f"its {record['type']} again: {why.rstrip('.')}. Catch it in the node, and raise an exception of a "
            "top-level class with plain attributes, `from None`."
        )
        return self._stop.abort(Cause("failed", "NodeErrorLost", problem))


def without_records(found: CheckpointTuple) -> CheckpointTuple:
    """Return a checkpoint as the stock saver would have stored it."""
    return found._replace(pending_writes=[write for write in found.pending_writes or () if write[1] != RECORD_CHANNEL])


def _error_record(task: Task | None, error: BaseException) -> Record:
    record = {"node": task.name if task else "a node", "type": type(error).__name__}
    try:
        return record | {"error": pack_exception(error)}
    except Exception as problem:
        return record | {"error": None, "problem": describe(problem)}


def _as_result_of(failed_id: str, handler_id: str, writes: list[PendingWrite]) -> list[PendingWrite]:
    """Give a finished handler's writes to the task that failed. LangGraph would run the handler again."""
    others = [write for write in writes if write[0] != handler_id]
    results = [write for write in writes if write[0] == handler_id and write[1] not in (ERROR, INTERRUPT, RESUME)]
    return others + [(failed_id, channel, value) for _, channel, value in results]
