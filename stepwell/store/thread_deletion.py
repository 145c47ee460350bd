"""Delete a LangGraph thread on behalf of a graph's run."""

from sqlalchemy import Connection

from stepwell.store import graph_runs, threads
from stepwell.store.graph_runs import Batch, Fence

_TABLES = ("checkpoints", "checkpoint_blobs", "checkpoint_writes")


def delete_thread(connection: Connection, fence: Fence, thread_id: str) -> str | None:
    """Delete a thread and commit, unless a later attempt has taken over. If a saga needs the thread, return its id."""
    graph_runs.save_with_next(connection, fence, 0, Batch())  # It saves nothing, and checks the fence.
    # This is the lock under which a run takes a thread.
    connection.exec_driver_sql(
        "SELECT pg_advisory_xact_lock(hashtext('stepwell.graph_runs'), hashtext(%s))", (thread_id,)
    )
    query = "SELECT saga_id FROM stepwell.graph_runs WHERE thread_id = %s AND status = 'running'"
    if running := connection.exec_driver_sql(query, (thread_id,)).scalar():
        return str(running)
    _, metadata = threads.latest(connection, thread_id) or (None, {})
    if "journal_key" in metadata:
        return thread_id  # It has a saga's own checkpoints, which are append-only.
    for table in _TABLES:
        connection.exec_driver_sql(f"DELETE FROM {table} WHERE thread_id = %s", (thread_id,))
    connection.commit()
    return None
