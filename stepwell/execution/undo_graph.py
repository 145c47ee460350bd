"""Undo a graph's run, after its steps: append a checkpoint to its thread with the state from before the run."""

from datetime import UTC, datetime

from sqlalchemy import Connection

from stepwell.errors import StepwellError
from stepwell.execution.checkpoint_bridge import id_after
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.keys import step_name_in
from stepwell.protocol.messages import SagaRef
from stepwell.store import graph_runs, streams, threads
from stepwell.store.graph_runs import RunRow
from stepwell.store.journal import Entry
from stepwell.store.streams import NewChunk
from stepwell.store.threads import RUN_FIELD, SAGA_FIELD, UNDO_FIELD, CheckpointRow

# The new checkpoint's id comes right after the latest, so that it is not ahead of the next worker's clock.
_LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC)


def restore_thread(connection: Connection, caller: CallingWorkflow, saga: SagaRef, key: str) -> None:
    """Restore the thread of the run with this key, and give it to the next run."""
    commit = SagaCommit(connection, caller, saga, f"undo:{key}")
    if commit.recorded:
        return
    run = graph_runs.read(connection, caller.saga_id, key)
    assert run, "it is written in the same commit as the key"
    if run.checkpoint_id:
        if run.status != "running":
            _require_unchanged(connection, run)
        # A run that resumed the thread may have added only writes to its latest checkpoint, which a copy leaves behind.
        firsts = {"": None} | threads.first_of_run(connection, run.thread_id, run.saga_id, key)
        for namespace, first in firsts.items():
            if copy := _next_checkpoint(connection, run, namespace, commit.saga_row.now):
                threads.append_copy(connection, copy, of_last_before=first or copy.id)
    graph_runs.end(connection, run, "undone")
    streams.append(connection, run.saga_id, NewChunk(key, "undo", {"reason": commit.undo_reason}))
    commit.finish(Entry("undo", step_name_in(key), arguments=key))


def _require_unchanged(connection: Connection, run: RunRow) -> None:
    """Raise if restoring the thread would take away what others have added to it since the run."""
    assert run.checkpoint_id
    # A saga that has been pruned has no runs left, so the checkpoints are asked too.
    later = graph_runs.later_saga(connection, run) or threads.writer_after(connection, run.thread_id, run.checkpoint_id)
    if later is not None:
        raise StepwellError(
            f"{later or 'something outside Stepwell'} has used the thread {run.thread_id} since, so the thread still "
            "shows this run. Correct it with `update_state`, and record that with `stepwell resolve`"
        )


def _next_checkpoint(connection: Connection, run: RunRow, namespace: str, now: datetime) -> CheckpointRow | None:
    """Return an empty checkpoint that follows the latest, or `None` if the thread has been deleted."""
    if not (latest := threads.latest(connection, run.thread_id, namespace)):
        return None
    latest_id, latest_metadata = latest
    checkpoint_id = id_after(latest_id, _LONG_AGO)
    checkpoint = {
        "v": 4,
        "id": checkpoint_id,
        "ts": now.astimezone(UTC).isoformat(),
        "channel_values": {},
        "channel_versions": {},
        "versions_seen": {},
        "updated_channels": None,
    }
    metadata = {"source": "fork", "step": latest_metadata["step"] + 1, "parents": {}}
    metadata |= {SAGA_FIELD: run.saga_id, RUN_FIELD: run.key, UNDO_FIELD: True}
    return CheckpointRow(run.thread_id, namespace, checkpoint_id, None, checkpoint, metadata)
