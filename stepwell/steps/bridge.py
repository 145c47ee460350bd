"""The checkpoint bridge: a saga's state after each commit, in the format that LangGraph reads."""

import random
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

from langgraph.checkpoint.serde.jsonplus import JsonPlusSerializer

from stepwell.store.journal import PACKED_BLOB, Blob, CheckpointRows, Entry, Head
from stepwell.store.keys import PACKED, Box
from stepwell.store.outbox import OutboxRow
from stepwell.values import Json, Unstorable, as_text, digest

_SERIALIZER = JsonPlusSerializer()
_UUID_EPOCH = datetime(1582, 10, 15, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)
_LONGEST_INLINE = 200

NOT_HASHED = ("source", "step", "parents", "idempotency_key")


def advance(
    head: Head, key: str, entry: Entry, state: dict[str, Json], events: Sequence[OutboxRow], seed: str | None
) -> CheckpointRows:
    """Move `head` on by one checkpoint, and give the rows that record it."""
    changed = [name for name in state if name not in head.state or _differ(state[name], head.state[name])]
    box, parent_id, written = head.box, head.checkpoint_id, changed
    is_encrypted = bool(box.vault.masters)
    if is_encrypted and not head.stored_state.startswith(PACKED):
        written = list(state)  # encryption is new to this saga, whose small channels have no blobs yet
    if written:
        head.stored_state = box.dump(state)
    head.seq += 1
    head.state = state
    head.checkpoint_id = _id_after(parent_id, head.now)
    # LangGraph counts on from the digits before the dot. The rest keeps versions apart from its own.
    head.channel_versions = head.channel_versions | dict.fromkeys(written, f"{head.seq:032}.{head.checkpoint_id}")

    facts = {
        "sequence": head.seq,
        "journal_key": key,
        "step_name": entry.name,
        "step_version": entry.version,
        "outcome": entry.outcome,
        "kind": entry.kind,
        "has_undo": entry.has_undo,
        "is_final": entry.is_final,
        "saga_status": head.status,
        "no_return": head.no_return,
        "input_digest": digest(entry.arguments),
        "output_digest": digest(entry.result),
        "effects": [{"id": str(event.id), "type": event.type} for event in events],
        "pending": sorted(head.pending),
        "random_seed": seed,
        "parent_key": head.chain_key,
    }
    if entry.notes:
        facts["notes_digest"] = digest(entry.notes)
    if entry.kind == "fork":
        facts["forked_from"] = entry.arguments["parent"]
    head.chain_key = chain_key(head.id, facts, state)
    inline = {} if is_encrypted else {name: value for name, value in state.items() if _fits_inline(value)}
    return CheckpointRows(
        parent_id,
        checkpoint={
            "v": 4,
            "id": head.checkpoint_id,
            "ts": head.now.astimezone(UTC).isoformat(),
            "channel_values": inline,
            "channel_versions": head.channel_versions,
            "versions_seen": {},
            "updated_channels": changed,
        },
        metadata={
            "source": "fork" if entry.kind == "fork" else "loop",
            "step": head.seq - 1,
            "parents": {},
            **facts,
            "idempotency_key": head.chain_key,
        },
        blobs=[_blob(box, name, state[name]) for name in written if name not in inline],
    )


def chain_key(saga_id: str, facts: dict[str, Any], state: dict[str, Json]) -> str:
    """The facts include the parent's key, so each key vouches for the whole chain before it."""
    return digest({"saga": saga_id, "facts": facts, "state": state})


def read_blob(box: Box, blob: Blob) -> Json:
    return box.load(blob.data.decode()) if blob.type == PACKED_BLOB else _SERIALIZER.loads_typed((blob.type, blob.data))


def _differ(one: Json, other: Json) -> bool:
    # As text too, because Python takes 1, 1.0 and True to be equal, and two dicts in any order.
    return one is not other and (one != other or (not isinstance(one, str) and as_text(one) != as_text(other)))


def _fits_inline(value: Json) -> bool:
    # JSONB rejects NUL and respells floats, and an inline value is copied into every later checkpoint.
    if isinstance(value, str):
        return len(value) <= _LONGEST_INLINE and "\0" not in value
    return value is None or isinstance(value, int)


def _blob(box: Box, channel: str, value: Json) -> Blob:
    if box.vault.is_on and box.vault.changes(len(text := as_text(value))):
        return Blob(channel, PACKED_BLOB, box.pack(text).encode())
    try:
        return Blob(channel, *_SERIALIZER.dumps_typed(value))
    except TypeError as error:
        raise Unstorable(f"The channel {channel}", f"LangGraph's format refuses it ({error})") from None


def _id_after(parent_id: str | None, now: datetime) -> str:
    """A UUIDv6, as LangGraph's are, that sorts after its parent even if the clock has gone back."""
    ticks = (now - _UUID_EPOCH) // _MICROSECOND * 10
    if parent_id:
        ticks = max(ticks, int(parent_id[:8] + parent_id[9:13] + parent_id[15:18], 16) + 1)
    clock, noise = f"{ticks:015x}", f"{0b10 << 62 | random.getrandbits(62):x}"
    return f"{clock[:8]}-{clock[8:12]}-6{clock[12:]}-{noise[:4]}-{noise[4:]}"
