"""Verify a saga's hash chain of checkpoints against its stored rows."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from stepwell.errors import NotFound, SetupError, Unconfigured
from stepwell.execution.checkpoint_bridge import NOT_HASHED, chain_key
from stepwell.ops.history import SagaReader
from stepwell.ops.maintenance_pool import maintenance_pool
from stepwell.payloads.packing import FORGOTTEN
from stepwell.protocol.keys import DECISION, FORK, scope_in, status_key
from stepwell.protocol.values import Json, canonical, digest
from stepwell.store.archive import Row
from stepwell.store.database import Database
from stepwell.store.scopes import ScopeRow
from stepwell.timing.throttle import throttled

# Each of these journal columns is repeated in the checkpoint's metadata, where it is hashed.
_METADATA_KEY_BY_COLUMN = {"key": "journal_key", "name": "step_name", "version": "step_version"} | {
    name: name for name in ("outcome", "kind", "has_undo", "is_final")
}


@dataclass(frozen=True)
class ChainHead:
    """The last checkpoint of a saga's chain. A copy that is kept elsewhere exposes a rewrite of the whole chain.

    Attributes:
        saga_id: The saga's id.
        seq: The checkpoint's sequence number.
        key: The checkpoint's hash, which covers all earlier checkpoints.
    """

    saga_id: str
    seq: int
    key: str


@dataclass(frozen=True)
class Audit:
    """The result of auditing one saga.

    Attributes:
        saga_id: The saga's id.
        problem: The first problem that was found, or `None` if the saga passed.
        seal: The head of the saga's chain, or `None` if its rows could not be read.
    """

    saga_id: str
    problem: str | None
    seal: ChainHead | None = None


async def audit_in_background(database: Database, saga_id: str) -> Audit:
    """Run `audit` throttled and on a separate connection, so that it does not slow running sagas."""
    async with maintenance_pool(database) as pool:
        return await pool.run(partial(audit, saga_id=saga_id))


def audit(connection: Connection, saga_id: str, earlier: ChainHead | None = None) -> Audit:
    """Verify one saga's chain and, if an `earlier` head is given, that the chain still contains it."""
    try:
        reader = SagaReader(connection, saga_id)
        [saga_row] = reader.rows["head"]
        problem = next(_problems(reader, saga_row, earlier), None)
    except NotFound:
        return Audit(saga_id, "its row in stepwell.sagas is missing")
    except Unconfigured:
        raise
    except SetupError as error:
        return Audit(saga_id, str(error))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        return Audit(saga_id, f"what is stored cannot be read ({type(error).__name__}: {error})")
    return Audit(saga_id, problem, ChainHead(saga_row["id"], saga_row["seq"], saga_row["chain_key"]))


def _problems(reader: SagaReader, saga_row: Row, earlier: ChainHead | None) -> Iterator[str]:
    journal = {row["seq"]: row for row in reader.journal}
    # LangGraph orders checkpoints by their ids.
    chain = [reader.checkpoints[name] for name in sorted(reader.checkpoints)]
    numbers = [checkpoint["metadata"].get("sequence") for checkpoint in chain]
    expected = range(1, saga_row["seq"] + 1)
    for seq in sorted(set(expected) - (set(numbers) & set(journal))):
        yield f"checkpoint {seq} is missing" if seq in journal else f"the journal row of checkpoint {seq} is missing"
    if numbers[: saga_row["seq"]] != list(expected):
        first = next(seq for seq, found in zip(expected, numbers, strict=False) if seq != found)
        yield f"checkpoint {first} is out of order"
    if any(numbers[saga_row["seq"] :]) or len(reader.journal) > saga_row["seq"]:
        yield f"there are checkpoints or journal rows after its last, {saga_row['seq']}"

    is_forgotten = bool(reader.journal) and reader.journal[-1]["key"] == "saga:forgotten"
    parent: Row = {"checkpoint_id": None, "metadata": {"idempotency_key": None, "saga_status": "mirrored"}}
    state: dict[str, Json] = {}
    for seq, checkpoint in throttled(zip(expected, chain, strict=False)):
        metadata, row, state = checkpoint["metadata"], journal[seq], reader.channels(checkpoint["checkpoint"])
        hash_matches = metadata["idempotency_key"] == chain_key(saga_row["id"], _without(metadata, NOT_HASHED), state)
        if not hash_matches and not (FORGOTTEN in state.values() and is_forgotten):
            yield f"checkpoint {seq} has been edited"
        if (checkpoint["parent_checkpoint_id"], metadata["parent_key"]) != (
            parent["checkpoint_id"],
            _chain_key_of(parent),
        ):
            yield f"checkpoint {seq} does not follow the one before it"
        if not _journal_matches_checkpoint(reader, row, checkpoint, is_forgotten):
            yield f"the journal row of checkpoint {seq} has been edited"
        if earlier and earlier.seq == seq and earlier.key != _chain_key_of(checkpoint):
            yield f"checkpoint {seq} is not the one in the digest"
        parent = checkpoint
    stored = reader.value(reader.rows["stepwell.sagas"][0]["state"])
    recorded = (
        _chain_key_of(parent),
        parent["metadata"]["saga_status"],
        parent["metadata"].get("no_return"),
        canonical(state),
    )
    if (saga_row["chain_key"], saga_row["status"], saga_row["no_return"], canonical(stored)) != recorded:
        yield "its row in stepwell.sagas does not match its last checkpoint"
    if not is_forgotten:
        yield from _problems_outside_chain(reader)
        yield from _problems_of_scopes(reader)
    if earlier and earlier.seq > saga_row["seq"]:
        yield f"it has {saga_row['seq']} checkpoints, and had {earlier.seq} in the digest"


def _journal_matches_checkpoint(reader: SagaReader, row: Row, checkpoint: Row, is_forgotten: bool) -> bool:
    metadata = checkpoint["metadata"]
    for column, metadata_key in (("arguments", "input_digest"), ("result", "output_digest")):
        value = reader.value(row[column])
        if digest(value) != metadata[metadata_key] and not (is_forgotten and value == FORGOTTEN):
            return False
    # A worker of format 1 writes no notes, so its checkpoints have no digest of them.
    notes = row.get("notes") and digest(reader.value(row["notes"]))
    if notes != metadata.get("notes_digest") and not is_forgotten:
        return False
    is_linked = row["checkpoint_id"] == checkpoint["checkpoint_id"] and not row["inherited_from"]
    return is_linked and all(
        row[column] == metadata[metadata_key] for column, metadata_key in _METADATA_KEY_BY_COLUMN.items()
    )


def _problems_outside_chain(reader: SagaReader) -> Iterator[str]:
    """Check inherited journal rows and approvals, which have no checkpoints, against journal rows that do."""
    journal = {row["key"]: row for row in reader.rows["stepwell.journal"]}
    if inherited_rows_digest(reader) != (reader.value(journal[FORK]["result"]) if FORK in journal else None):
        yield "its journal has rows that it neither committed nor inherited as they are"
    approvals = {row["key"]: row for row in reader.rows["stepwell.approvals"]}
    requested = {key for key, row in journal.items() if row["kind"] == "approval"}
    for key in throttled(sorted(approvals.keys() | requested)):
        if not (key in approvals and key in journal and _approval_matches_journal(reader, approvals[key], journal)):
            yield f"the row of {key} in stepwell.approvals does not match the journal"


def _problems_of_scopes(reader: SagaReader) -> Iterator[str]:
    """Check the rows that decide what is undone with what against the journal, which has each change to them."""
    journal = {row["key"]: row for row in reader.rows["stepwell.journal"]}
    rows = {row["key"]: ScopeRow.parse(row) for row in reader.rows["stepwell.scopes"]}
    has_losses = any(row["kind"] == "loss" for row in journal.values())
    opened = {scope_in(key) for key, row in journal.items() if row["kind"] == "scope"}
    for key in throttled(sorted(rows.keys() | opened)):
        opening = journal.get(status_key(key, "opened"))
        status = next((one for one in ("undone", "undoing", "completed") if status_key(key, one) in journal), "running")
        scope = rows.get(key)
        # After a failover, a scope's row is put back ahead of its journal.
        if scope and has_losses and (not opening or (scope.status, status) == ("undoing", "running")):
            continue
        if not (scope and opening) or (scope.as_opened(), scope.status) != (reader.value(opening["arguments"]), status):
            yield f"the row of the scope {key} in stepwell.scopes does not match the journal"
    listed = {(row["scope"], row["key"]) for row in reader.rows["stepwell.scope_entries"]}
    for row in throttled(reader.journal):
        if (scope_key := scope_in(row["key"])) in opened and (scope_key, row["key"]) not in listed and not has_losses:
            yield f"{row['key']} is missing from stepwell.scope_entries"


def _approval_matches_journal(reader: SagaReader, approval: Row, journal: dict[str, Row]) -> bool:
    requested, decided = journal[approval["key"]], journal.get(DECISION + approval["id"])
    subject = digest(json.loads(reader.text(approval["subject"])))
    if [subject, approval["id"]] != [reader.value(requested["arguments"]), reader.value(requested["result"])]:
        return False
    if decided:
        return bool(_verdict(approval) == reader.value(decided["result"]))
    return bool(requested["inherited_from"]) or approval["outcome"] in (None, "withdrawn")


def _verdict(approval: Row) -> Json:
    return {"outcome": approval["outcome"], "by": approval["decided_by"], "reason": approval["reason"]}


def inherited_rows_digest(reader: SagaReader) -> str | None:
    """Return a digest of the journal rows that are outside the chain. A fork's first commit records it."""
    verdicts = {row["key"]: _verdict(row) for row in reader.rows["stepwell.approvals"]}
    rows = {row["key"]: row for row in reader.rows["stepwell.journal"] if not row["seq"] and row["key"] != FORK}
    # This equals `digest` of an object with an entry for each row. It is computed by rows so that it can be throttled.
    hashed = hashlib.sha256()
    for index, key in enumerate(throttled(sorted(rows))):
        entry = [
            *(rows[key][column] for column in (*_METADATA_KEY_BY_COLUMN, "inherited_from")),
            *(reader.value(rows[key][column] or "null") for column in ("arguments", "result")),
            verdicts.get(key),
        ]
        hashed.update(f"{',' if index else '{'}{canonical(key)}:{canonical(entry)}".encode())
    hashed.update(b"}")
    return f"sha256:{hashed.hexdigest()}" if rows else None


def _chain_key_of(checkpoint: Row) -> str | None:
    key: str | None = checkpoint["metadata"]["idempotency_key"]
    return key


def _without(metadata: Row, names: tuple[str, ...]) -> Row:
    return {name: value for name, value in metadata.items() if name not in names}
