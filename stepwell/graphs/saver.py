"""The checkpointer that a durable graph runs on. It reads and writes the rows that `PostgresSaver` does."""

import asyncio
import math
import random
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator, Sequence
from functools import partial, wraps
from typing import Any, TypeVar, cast

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import (
    WRITES_IDX_MAP,
    BaseCheckpointSaver,
    ChannelVersions,
    Checkpoint,
    CheckpointMetadata,
    CheckpointTuple,
    get_checkpoint_id,
    get_serializable_checkpoint_metadata,
)
from langgraph.checkpoint.serde import types
from langgraph.checkpoint.serde.base import SerializerProtocol
from langgraph.types import Interrupt
from sqlalchemy import Connection

from stepwell.errors import Cause
from stepwell.execution.event_loop import await_on, block_on
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction
from stepwell.graphs.carryover import RECORD_CHANNEL, Record, record_id, without_records
from stepwell.graphs.guard import Guard
from stepwell.store import thread_deletion, threads
from stepwell.store.errors import describe, is_from_database
from stepwell.store.threads import RUN_FIELD, SAGA_FIELD, ChannelRow, CheckpointRow, Search, WriteRow

Result = TypeVar("Result")
Method = TypeVar("Method", bound=Callable[..., Coroutine[Any, Any, Any]])

# Metadata cannot be encrypted, so under encryption it keeps only what LangGraph itself reads.
_OWN_METADATA = CheckpointMetadata.__annotations__.keys()


def _on_own_loop(method: Method) -> Method:
    """Run a saver's method on the worker's event loop, even for a subgraph that a node runs with `asyncio.run`."""

    @wraps(method)
    async def on_own_loop(saver: "GuardedSaver", *args: Any, **options: Any) -> Any:
        return await await_on(saver._loop, method(saver, *args, **options))

    return cast(Method, on_own_loop)


class GuardedSaver(BaseCheckpointSaver[str]):
    """Converts between LangGraph's checkpoints and their rows. Its `Guard` decides when a row is committed."""

    def __init__(self, caller: CallingWorkflow, guard: Guard, serde: SerializerProtocol | None = None) -> None:
        super().__init__(serde=serde)
        self._caller, self._guard, self._loop = caller, guard, asyncio.get_running_loop()
        self._is_encrypted = bool(caller.database.vault.master_keys)
        self._read_inline: set[tuple[str, str]] = set()
        """The channels, with their versions, that were read from within a checkpoint and so have no row."""

    @_on_own_loop
    async def aget_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        search = Search(*_thread_of(config), get_checkpoint_id(config), limit=1)
        if held := self._guard.held_checkpoints(search):
            return held[-1]
        found = await self._read(search)
        return self._guard.on_read(config, found[0]) if found else None

    async def alist(
        self,
        config: RunnableConfig | None,
        *,
        filter: dict[str, Any] | None = None,
        before: RunnableConfig | None = None,
        limit: int | None = None,
    ) -> AsyncIterator[CheckpointTuple]:
        for found in await self._read(_search(config, filter, before, limit)):
            yield self._as_listed(found)

    @_on_own_loop
    async def aput(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        (thread_id, namespace), parent_id = _thread_of(config), get_checkpoint_id(config)
        inline, channels = {}, []
        for name, value in checkpoint["channel_values"].items():
            version = checkpoint["channel_versions"].get(name)
            if self._fits_inline(value):
                inline[name] = value
                continue
            if type(value).__module__ == types.__name__:
                inline[name] = True  # This is how the stock saver marks the snapshot of a `DeltaChannel`.
            if name in new_versions or (name, version) in self._read_inline:
                channels.append(ChannelRow(thread_id, namespace, name, str(version), *self._dump(name, value)))
        stored = {**checkpoint, "channel_values": inline}
        row = CheckpointRow(
            thread_id, namespace, checkpoint["id"], parent_id, stored, self._metadata(config, metadata), channels
        )
        saved = _as_tuple(row, checkpoint, [])
        row.metadata.update(self._guard.limits.stamp(namespace, metadata))
        # The record is queued first, so the checkpoint is never on disk without it.
        if record := self._guard.carryover.for_checkpoint(parent_id or "", checkpoint, metadata):
            self._guard.queue.batch.writes.append(self._record_row(saved.config, record_id(), record))
        self._guard.on_checkpoint(config, row, saved)
        return saved.config

    @_on_own_loop
    async def aput_writes(
        self, config: RunnableConfig, writes: Sequence[tuple[str, Any]], task_id: str, task_path: str = ""
    ) -> None:
        place = (*_thread_of(config), config["configurable"]["checkpoint_id"], task_id, task_path)
        rows = [
            WriteRow(*place, WRITES_IDX_MAP.get(channel, index), channel, *self._dump(channel, value))
            for index, (channel, value) in enumerate(writes)
        ]
        record = self._guard.carryover.for_writes(place[2], self._guard.tasks.by_id.get(task_id), task_path, writes)
        if rows and record:
            rows.append(self._record_row(config, record_id(task_id), record))
        if rows:
            self._guard.on_writes(rows, _interrupts_in(writes))

    @_on_own_loop
    async def adelete_thread(self, thread_id: str) -> None:
        await self._guard.flush_for_reading()
        delete = partial(thread_deletion.delete_thread, fence=self._guard.queue.fence, thread_id=str(thread_id))
        if saga_id := await self._transact(delete):
            raise ValueError(f"The thread {thread_id} cannot be deleted, since the saga {saga_id} needs it.")
        self._guard.forget_thread(str(thread_id))

    def get_tuple(self, config: RunnableConfig) -> CheckpointTuple | None:
        return self._from_thread(self.aget_tuple(config))

    def put(
        self,
        config: RunnableConfig,
        checkpoint: Checkpoint,
        metadata: CheckpointMetadata,
        new_versions: ChannelVersions,
    ) -> RunnableConfig:
        return self._from_thread(self.aput(config, checkpoint, metadata, new_versions))

    def put_writes(
        self, config: RunnableConfig, writes: Sequence[tuple[str, Any]], task_id: str, task_path: str = ""
    ) -> None:
        self._from_thread(self.aput_writes(config, writes, task_id, task_path))

    def delete_thread(self, thread_id: str) -> None:
        self._from_thread(self.adelete_thread(thread_id))

    def get_next_version(self, current: str | None, channel: None) -> str:
        # The random part keeps a run from reusing the versions of one that was undone.
        return f"{int(str(current or 0).partition('.')[0]) + 1:032}.{random.random():016}"

    def _from_thread(self, work: Coroutine[Any, Any, Result]) -> Result:
        mistake = "A subgraph's invoke() would block the worker in an `async def`. Use `await ainvoke()`."
        return block_on(self._loop, work, mistake)

    def _fits_inline(self, value: object) -> bool:
        if value is None or self._is_encrypted:
            return value is None
        # JSONB has no NUL and no NaN.
        if isinstance(value, str):
            return "\0" not in value and not self._caller.database.vault.offloads(len(value))
        return isinstance(value, int) or (isinstance(value, float) and math.isfinite(value))

    def _dump(self, channel: str, value: object) -> tuple[str, bytes]:
        try:
            kind, data = self.serde.dumps_typed(value)
        except Exception as error:
            # LangGraph would raise this only when the graph ends, and steps would commit until then.
            self._guard.stop.abort(Cause("failed", "Unstorable", f"LangGraph cannot save {channel}: {describe(error)}"))
        return kind, bytes(data)

    def _record_row(self, config: RunnableConfig, own_id: str, record: Record) -> WriteRow:
        place = (*_thread_of(config), config["configurable"]["checkpoint_id"], own_id, "")
        # Under a negative index, it replaces the record of an earlier invocation.
        return WriteRow(*place, -1, RECORD_CHANNEL, *self._dump(RECORD_CHANNEL, record))

    def _as_listed(self, found: CheckpointTuple) -> CheckpointTuple:
        return self._guard.limits.on_read(without_records(found), is_resumed=False)

    def _metadata(self, config: RunnableConfig, metadata: CheckpointMetadata) -> dict[str, Any]:
        fields = get_serializable_checkpoint_metadata(config, metadata).items()
        kept = {name: value for name, value in fields if name in _OWN_METADATA or not self._is_encrypted}
        return kept | {SAGA_FIELD: self._caller.saga_id, RUN_FIELD: self._guard.queue.fence.run}

    @_on_own_loop
    async def _read(self, search: Search) -> Sequence[CheckpointTuple]:
        await self._guard.flush_for_reading()
        held = self._guard.held_checkpoints(search)
        rows = await self._transact(partial(threads.read, search=search))
        stored = [await self._load(row, writes) for row, writes in rows]
        # One may have been released, and committed, during the read.
        held = [one for one in held if all(one.config != other.config for other in stored)]
        return sorted([*held, *stored], key=lambda one: one.checkpoint["id"], reverse=True)[: search.limit]

    async def _transact(self, work: Callable[[Connection], Result]) -> Result:
        """Run a transaction. The database's errors stop the attempt, since a node would take them for its own."""
        try:
            return await run_transaction(self._caller.database, work, isolation_level="READ COMMITTED")
        except Exception as error:
            if not is_from_database(error):
                raise
            self._guard.stop.abort(error)

    async def _load(self, row: CheckpointRow, writes: Sequence[WriteRow]) -> CheckpointTuple:
        inline, versions = row.checkpoint.get("channel_values") or {}, row.checkpoint["channel_versions"]
        if self._caller.database.vault.is_enabled:
            self._read_inline.update((name, versions.get(name)) for name in inline)
        values = inline | {one.channel: self._value(one) for one in row.channels if one.type != "empty"}
        if row.checkpoint["v"] < 4 and row.parent_id and (sends := await self._sends_of_parent(row)):
            values[types.TASKS] = sends
            versions[types.TASKS] = max(versions.values(), default=self.get_next_version(None, None))
        checkpoint = cast(Checkpoint, row.checkpoint | {"channel_values": values})
        return _as_tuple(row, checkpoint, [(one.task_id, one.channel, self._value(one)) for one in writes])

    async def _sends_of_parent(self, row: CheckpointRow) -> Sequence[Any]:
        """Return a checkpoint's pending `Send`s, which formats before 4 kept only as its parent's writes."""
        parents = await self._transact(
            partial(threads.read, search=Search(row.thread_id, row.namespace, row.parent_id))
        )
        return [self._value(one) for _, writes in parents for one in writes if one.channel == types.TASKS]

    def _value(self, row: ChannelRow | WriteRow) -> Any:
        return self.serde.loads_typed((row.type, row.data))

    def list(
        self,
        config: RunnableConfig | None,
        *,
        filter: dict[str, Any] | None = None,
        before: RunnableConfig | None = None,
        limit: int | None = None,
    ) -> Iterator[CheckpointTuple]:
        return map(self._as_listed, self._from_thread(self._read(_search(config, filter, before, limit))))


def _thread_of(config: RunnableConfig) -> tuple[str, str]:
    return str(config["configurable"]["thread_id"]), config["configurable"].get("checkpoint_ns", "")


def _interrupts_in(writes: Sequence[tuple[str, Any]]) -> list[Interrupt]:
    """Return a task's interrupts. LangGraph allows a single one in place of a sequence."""
    written = dict(writes).get(types.INTERRUPT, ())
    return [one for one in (written if isinstance(written, Sequence) else [written]) if isinstance(one, Interrupt)]


def _search(
    config: RunnableConfig | None, metadata: dict[str, Any] | None, before: RunnableConfig | None, limit: int | None
) -> Search:
    last = get_checkpoint_id(before) if before else None
    if not config:
        return Search(before=last, metadata=metadata, limit=limit)
    namespace = config["configurable"].get("checkpoint_ns")
    return Search(_thread_of(config)[0], namespace, get_checkpoint_id(config), last, metadata, limit)


def _as_tuple(row: CheckpointRow, checkpoint: Checkpoint, writes: list[tuple[str, str, Any]]) -> CheckpointTuple:
    def config_of(checkpoint_id: str) -> RunnableConfig:
        place = {"thread_id": row.thread_id, "checkpoint_ns": row.namespace, "checkpoint_id": checkpoint_id}
        return {"configurable": place}

    parent = config_of(row.parent_id) if row.parent_id else None
    # A graph that reads its own metadata finds what it would on the stock saver.
    metadata = {name: value for name, value in row.metadata.items() if name not in (SAGA_FIELD, RUN_FIELD)}
    return CheckpointTuple(config_of(row.id), checkpoint, cast(CheckpointMetadata, metadata), parent, writes)
