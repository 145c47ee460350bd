"""The checkpoint bridge: a saga's state after each commit, in the format that LangGraph reads."""

import random
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer

from stepwell.payloads.packing import PACKED_BLOB
from stepwell.protocol.values import Json, Unstorable, as_text, digest
from stepwell.store.journal import Blob, CheckpointRows, Entry, SagaRow
from stepwell.store.keys import PACKED, PayloadCipher
from stepwell.store.outbox import OutboxRow

_SERIALIZER = JsonPlusSerializer()
_UUID_EPOCH = datetime(1582, 10, 15, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_LONGEST_INLINE = 200

NOT_HASHED = ("source", "step", "parents", "idempotency_key")


def advance(
    saga_row: SagaRow, key: str, entry: Entry, state: dict[str, Json], events: Sequence[OutboxRow], seed: str | None
) -> CheckpointRows:
    """Advance `saga_row` by one checkpoint, and return the rows of LangGraph's tables that record it."""
    changed = [name for name in state if name not in saga_row.state or _differ(state[name], saga_row.state[name])]
    cipher, parent_id, written = saga_row.cipher, saga_row.checkpoint_id, changed
    is_encrypted = bool(cipher.vault.master_keys)
    if is_encrypted and not saga_row.stored_state.startswith(PACKED):
        # Encryption is new to this saga, so its small channels were inline and have no blobs yet.
        written = list(state)
    if written:
        saga_row.stored_state = cipher.dump(state)
    saga_row.seq += 1
    saga_row.state = state
    saga_row.checkpoint_id = id_after(parent_id, saga_row.now)
    # LangGraph counts on from the digits before the dot. The rest keeps versions apart from its own.
    saga_row.channel_versions = saga_row.channel_versions | dict.fromkeys(
        written, f"{saga_row.seq:032}.{saga_row.checkpoint_id}"
    )

    facts = {
        "sequence": saga_row.seq,
        "journal_key": key,
        "step_name": entry.name,
        "step_version": entry.version,
        "outcome": entry.outcome,
        "kind": entry.kind,
        "has_undo": entry.has_undo,
        "is_final": entry.is_final,
        "saga_status": saga_row.status,
        "no_return": saga_row.no_return,
        "input_digest": digest(entry.arguments),
        "output_digest": digest(entry.result),
        "effects": [{"id": str(event.id), "type": event.type} for event in events],
        "pending": sorted(saga_row.pending),
        "random_seed": seed,
        "parent_key": saga_row.chain_key,
    }
    if entry.notes:
        facts["notes_digest"] = digest(entry.notes)
    if entry.kind == "fork":
        facts["forked_from"] = entry.arguments["parent"]
    saga_row.chain_key = chain_key(saga_row.id, facts, state)
    inline = {} if is_encrypted else {name: value for name, value in state.items() if _fits_inline(value)}
    return CheckpointRows(
        parent_id,
        checkpoint={
            "v": 4,
            "id": saga_row.checkpoint_id,
            "ts": saga_row.now.astimezone(UTC).isoformat(),
            "channel_values": inline,
            "channel_versions": saga_row.channel_versions,
            "versions_seen": {},
            "updated_channels": changed,
        },
        metadata={
            "source": "fork" if entry.kind == "fork" else "loop",
            "step": saga_row.seq - 1,
            "parents": {},
            **facts,
            "idempotency_key": saga_row.chain_key,
        },
        blobs=[_blob(cipher, name, state[name]) for name in written if name not in inline],
    )


def chain_key(saga_id: str, facts: dict[str, Any], state: dict[str, Json]) -> str:
    """Return a checkpoint's hash. `facts` include its parent's hash, so each one covers the whole chain before it."""
    return digest({"saga": saga_id, "facts": facts, "state": state})


def read_blob(cipher: PayloadCipher, blob: Blob) -> Json:
    """Return the value of a channel that is stored as a blob."""
    return (
        cipher.load(blob.data.decode()) if blob.type == PACKED_BLOB else _SERIALIZER.loads_typed((blob.type, blob.data))
    )


def _differ(one: Json, other: Json) -> bool:
    # They are compared as text too, because Python takes 1, 1.0 and True to be equal, and two dicts in any order.
    return one is not other and (one != other or (not isinstance(one, str) and as_text(one) != as_text(other)))


def _fits_inline(value: Json) -> bool:
    # JSONB rejects NUL and respells floats, and an inline value is copied into every later checkpoint.
    if isinstance(value, str):
        return len(value) <= _LONGEST_INLINE and "\0" not in value
    return value is None or isinstance(value, int)


def _blob(cipher: PayloadCipher, channel: str, value: Json) -> Blob:
    if cipher.vault.is_enabled and cipher.vault.needs_packing(len(text := as_text(value))):
        return Blob(channel, PACKED_BLOB, cipher.pack(text).encode())
    try:
        return Blob(channel, *_SERIALIZER.dumps_typed(value))
    except TypeError as error:
        raise Unstorable(f"The channel {channel}", f"LangGraph's format refuses it ({error})") from None


def id_after(parent_id: str | None, now: datetime) -> str:
    """Return a UUIDv6, as LangGraph's ids are, that sorts after its parent even if the clock has gone back."""
    ticks = (now - _UUID_EPOCH) // _MICROSECOND * 10
    if parent_id:
        ticks = max(ticks, int(parent_id[:8] + parent_id[9:13] + parent_id[15:18], 16) + 1)
    clock, noise = f"{ticks:015x}", f"{0b10 << 62 | random.getrandbits(62):x}"
    return f"{clock[:8]}-{clock[8:12]}-6{clock[12:]}-{noise[:4]}-{noise[4:]}"
