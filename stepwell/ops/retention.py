"""Archive, restore and forget finished sagas, and rotate the master key."""

from collections.abc import AsyncIterator, Callable, Collection
from dataclasses import replace
from datetime import timedelta
from functools import partial
from uuid import UUID, uuid4

from sqlalchemy import Connection

from stepwell.errors import SetupError
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.ops import history
from stepwell.ops.maintenance_pool import MaintenancePool, maintenance_pool
from stepwell.payloads.packing import Vault
from stepwell.protocol.messages import SagaRef
from stepwell.store import archive, graph_retention, keys, queries, scope_archive
from stepwell.store.database import Database
from stepwell.store.graph_retention import Thread
from stepwell.store.journal import Entry
from stepwell.store.keys import PayloadCipher
from stepwell.store.queries import PageCursor

DEFAULT_KEEP = timedelta(days=7)
_PAGE_SIZE = 100


async def prune(database: Database, keep: timedelta, progress: Callable[[int], None] = lambda _: None) -> int:
    """Archive the sagas that finished more than `keep` ago, each in its own commit, and return how many."""
    _ = database.vault.objects  # Raises if no object storage is configured.
    total = 0
    async with maintenance_pool(database) as pool:
        async for _position, was_archived in archive_each(pool, keep):
            total += was_archived
            progress(total)
    return total


async def archive_each(
    pool: MaintenancePool, keep: timedelta, after: PageCursor | None = None
) -> AsyncIterator[tuple[PageCursor, bool]]:
    """Try to archive each saga that is old enough, oldest first. Yield its position and whether it was archived."""
    while page := await pool.run(partial(archive.archivable_page, age=keep, after=after, limit=_PAGE_SIZE)):
        for position in page:
            yield position, await pool.run(partial(archive.archive, saga_id=position[1]))
        after = page[-1]


async def prune_scopes(database: Database, keep: timedelta) -> int:
    """Archive the scopes of running sagas that settled more than `keep` ago, and return how many."""
    _ = database.vault.objects
    async with maintenance_pool(database) as pool:
        return sum([count async for count in archive_scopes(pool, keep)])


async def archive_scopes(pool: MaintenancePool, keep: timedelta) -> AsyncIterator[int]:
    """Archive the scopes that are old enough, a batch in each commit, and yield the size of each batch."""
    after = ""
    while page := await pool.run(partial(scope_archive.sagas_after, age=keep, after=after, limit=_PAGE_SIZE)):
        for saga_id in page:
            while count := await pool.run(partial(scope_archive.archive, saga_id=saga_id, age=keep)):
                yield count
        after = page[-1]


def restore(connection: Connection, saga_id: str) -> bool:
    """Bring an archived saga, or its pruned scopes, back into Postgres. Return `False` if nothing was archived."""
    saga_id = _require_saga(connection, saga_id)
    paths = archive.restore(connection, saga_id)
    connection.commit()
    for path in paths:
        scope_archive.discard(connection, saga_id, path)
    return bool(paths)


def threads_to_erase(connection: Connection, saga_id: str) -> list[Thread]:
    """Return the graphs' threads that `forget` would erase, and change nothing."""
    family = archive.with_subtasks(connection, history.storable_id(saga_id))
    try:
        for member in family:
            archive.restore(connection, member)
        return _idle_threads(connection, family)
    finally:
        connection.rollback()


def forget(
    connection: Connection, runtime: WorkerRuntime, saga_id: str, by: str | None, shared_threads: Collection[str] = ()
) -> list[str]:
    """Destroy the keys of a saga and its subtasks, and erase their threads and streams, in one commit.

    Return the sagas' ids. A thread that others have written to must be among `shared_threads`.
    """
    saga_id = history.storable_id(saga_id)
    family = archive.with_subtasks(connection, saga_id)
    archives, destroyed, was_forgotten = {}, False, False
    for member in family:
        if origin := queries.origin(connection, member):
            archives[member] = archive.restore(connection, member)
            was_forgotten |= origin.retired == "forgotten"
            commit = SagaCommit(
                connection, CallingWorkflow(runtime, member, "", str(uuid4())), SagaRef(), "saga:forgotten"
            )
            if unfinished := archive.unfinished_self_or_dependent(connection, member):
                relation = "" if unfinished == saga_id else f", and is related to {saga_id}"
                raise SetupError(f"{unfinished} is open or needs attention{relation}, so nothing was forgotten.")
            if not commit.saga_row.retired:
                _record_forgotten(commit, by)
            graph_retention.delete_stream(connection, member)
        # A workflow that never began a saga has a key too, for its history. The empty id names the shared key.
        destroyed |= bool(member) and keys.destroy(connection, member)
    if threads := _idle_threads(connection, family):
        agreed = {shared_threads} if isinstance(shared_threads, str) else set(shared_threads)
        if unnamed := [thread for thread in threads if thread.is_shared and thread.id not in agreed]:
            raise SetupError(
                f"Forgetting {saga_id} would erase {'; '.join(map(describe_thread, unnamed))}. Nothing was forgotten. "
                "To erase a shared thread, name it in shared_threads=, or confirm it in `stepwell forget`."
            )
        destroyed |= graph_retention.erase_threads(connection, [thread.id for thread in threads])
    if not (destroyed or was_forgotten):
        raise SetupError(f"{_require_saga(connection, saga_id)} was never encrypted, so it has no key to destroy.")
    connection.commit()
    for member, paths in archives.items():
        for path in paths:
            scope_archive.discard(connection, member, path)
    return family


def describe_thread(thread: Thread) -> str:
    """Name a thread, and whatever else has written to it."""
    others = [*thread.other_sagas, *["something outside Stepwell"] * thread.is_used_outside]
    return f"the thread {thread.id}" + (f", which is shared with {', '.join(others)}" if others else "")


def _idle_threads(connection: Connection, family: list[str]) -> list[Thread]:
    """Lock and return the threads that these sagas wrote to. Raise `SetupError` if another saga still needs one."""
    threads = graph_retention.lock_threads(connection, family)
    for thread_id, other in graph_retention.undoable_runs(connection, [thread.id for thread in threads]):
        if other not in family and archive.unfinished_self_or_dependent(connection, other):
            raise SetupError(
                f"{other} has a run on the thread {thread_id} that is open or may still be undone, so nothing was "
                "forgotten. Let that saga end first."
            )
    return threads


def _record_forgotten(commit: SagaCommit, by: str | None) -> None:
    """Record in the chain that the key was destroyed, so that a key which is merely missing fails an audit."""
    saga_row = commit.saga_row
    saga_row.cipher = PayloadCipher(commit.connection, vault=Vault())
    saga_row.state, saga_row.stored_state, saga_row.channel_versions = {}, "{}", {}
    saga_row.cause = saga_row.cause and replace(saga_row.cause, detail="")
    archive.mark_forgotten(commit.connection, saga_row.id)
    commit.record_without_commit(Entry("resolution", "forgotten", result={"by": by}))


async def rotate(database: Database, progress: Callable[[int], None] = lambda _: None) -> int:
    """Wrap every saga's key with the first master key, and return how many keys were rewrapped."""
    if not database.vault.master_keys:
        raise SetupError("Set STEPWELL_MASTER_KEYS to the new master key, followed by the old ones.")
    total, after = 0, UUID(int=0)
    async with maintenance_pool(database) as pool:
        while rewrapped := await pool.run(partial(keys.rewrap, after=after)):
            total += len(rewrapped)
            progress(total)
            after = rewrapped[-1]
    return total


def _require_saga(connection: Connection, saga_id: str) -> str:
    if not queries.summary(connection, history.storable_id(saga_id)):
        raise history.no_such_saga(saga_id)
    return history.storable_id(saga_id)
