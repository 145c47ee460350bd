"""Hold each chain of checkpoints against what is stored."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from sqlalchemy import Connection

from stepwell.errors import NotFound, SetupError, Unconfigured
from stepwell.execution.checkpoint_bridge import NOT_HASHED, chain_key
from stepwell.ops.background import background_of
from stepwell.ops.history import Reader
from stepwell.payloads.packing import FORGOTTEN
from stepwell.protocol.keys import DECISION, FORK
from stepwell.protocol.values import Json, canonical, digest
from stepwell.store.archive import Row
from stepwell.store.database import Database
from stepwell.timing.throttle import throttled

# A journal's column, and the fact that repeats it.
_JOURNAL_FACTS = {"key": "journal_key", "name": "step_name", "version": "step_version"} | {
    name: name for name in ("outcome", "kind", "has_undo", "is_final")
}


@dataclass(frozen=True)
class Seal:
    """The head of a saga's chain at some time. Kept elsewhere, it shows up a chain that was rewritten whole."""

    saga_id: str
    seq: int
    key: str


@dataclass(frozen=True)
class Audit:
    saga_id: str
    problem: str | None
    """The first that was found."""
    seal: Seal | None = None


async def audit_in_background(database: Database, saga_id: str) -> Audit:
    """As `audit`, for a process that may be running orders."""
    async with background_of(database) as background:
        return await background.run(partial(audit, saga_id=saga_id))


def audit(connection: Connection, saga_id: str, earlier: Seal | None = None) -> Audit:
    try:
        reader = Reader(connection, saga_id)
        [head] = reader.rows["head"]
        problem = next(_problems(reader, head, earlier), None)
    except NotFound:
        return Audit(saga_id, "its row in stepwell.sagas is missing")
    except Unconfigured:
        raise
    except SetupError as error:
        return Audit(saga_id, str(error))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        return Audit(saga_id, f"what is stored cannot be read ({type(error).__name__}: {error})")
    return Audit(saga_id, problem, Seal(head["id"], head["seq"], head["chain_key"]))


def _problems(reader: Reader, head: Row, earlier: Seal | None) -> Iterator[str]:
    journal = {row["seq"]: row for row in reader.journal}
    # As LangGraph orders them.
    chain = [reader.checkpoints[name] for name in sorted(reader.checkpoints)]
    numbers = [link["metadata"].get("sequence") for link in chain]
    expected = range(1, head["seq"] + 1)
    for seq in sorted(set(expected) - (set(numbers) & set(journal))):
        yield f"checkpoint {seq} is missing" if seq in journal else f"the journal row of checkpoint {seq} is missing"
    if numbers[: head["seq"]] != list(expected):
        first = next(seq for seq, found in zip(expected, numbers, strict=False) if seq != found)
        yield f"checkpoint {first} is out of order"
    if any(numbers[head["seq"] :]) or len(reader.journal) > head["seq"]:
        yield f"there are checkpoints or journal rows after its last, {head['seq']}"

    is_forgotten = bool(reader.journal) and reader.journal[-1]["key"] == "saga:forgotten"
    parent: Row = {"checkpoint_id": None, "metadata": {"idempotency_key": None, "saga_status": "mirrored"}}
    state: dict[str, Json] = {}
    for seq, link in throttled(zip(expected, chain, strict=False)):
        facts, row, state = link["metadata"], journal[seq], reader.channels(link["checkpoint"])
        is_hashed = facts["idempotency_key"] == chain_key(head["id"], _without(facts, NOT_HASHED), state)
        if not is_hashed and not (FORGOTTEN in state.values() and is_forgotten):
            yield f"checkpoint {seq} has been edited"
        if (link["parent_checkpoint_id"], facts["parent_key"]) != (parent["checkpoint_id"], _key(parent)):
            yield f"checkpoint {seq} does not follow the one before it"
        if not _agree(reader, row, link, is_forgotten):
            yield f"the journal row of checkpoint {seq} has been edited"
        if earlier and earlier.seq == seq and earlier.key != _key(link):
            yield f"checkpoint {seq} is not the one in the digest"
        parent = link
    stored = reader.value(reader.rows["stepwell.sagas"][0]["state"])
    recorded = (_key(parent), parent["metadata"]["saga_status"], parent["metadata"].get("no_return"), canonical(state))
    if (head["chain_key"], head["status"], head["no_return"], canonical(stored)) != recorded:
        yield "its row in stepwell.sagas does not match its last checkpoint"
    if not is_forgotten:
        yield from _problems_beside_the_chain(reader)
    if earlier and earlier.seq > head["seq"]:
        yield f"it has {head['seq']} checkpoints, and had {earlier.seq} in the digest"


def _agree(reader: Reader, row: Row, link: Row, is_forgotten: bool) -> bool:
    facts = link["metadata"]
    for column, fact in (("arguments", "input_digest"), ("result", "output_digest")):
        value = reader.value(row[column])
        if digest(value) != facts[fact] and not (is_forgotten and value == FORGOTTEN):
            return False
    # A worker of format 1 has no notes, and so no digest of them.
    notes = row.get("notes") and digest(reader.value(row["notes"]))
    if notes != facts.get("notes_digest") and not is_forgotten:
        return False
    is_linked = row["checkpoint_id"] == link["checkpoint_id"] and not row["inherited_from"]
    return is_linked and all(row[column] == facts[fact] for column, fact in _JOURNAL_FACTS.items())


def _problems_beside_the_chain(reader: Reader) -> Iterator[str]:
    """These rows have no checkpoints of their own, and are held against journal rows that do."""
    journal = {row["key"]: row for row in reader.rows["stepwell.journal"]}
    if inheritance(reader) != (reader.value(journal[FORK]["result"]) if FORK in journal else None):
        yield "its journal has rows that it neither committed nor inherited as they are"
    approvals = {row["key"]: row for row in reader.rows["stepwell.approvals"]}
    asked = {key for key, row in journal.items() if row["kind"] == "approval"}
    for key in throttled(sorted(approvals.keys() | asked)):
        if not (key in approvals and key in journal and _is_as_journalled(reader, approvals[key], journal)):
            yield f"the row of {key} in stepwell.approvals does not match the journal"


def _is_as_journalled(reader: Reader, approval: Row, journal: dict[str, Row]) -> bool:
    asked, decided = journal[approval["key"]], journal.get(DECISION + approval["id"])
    subject = digest(json.loads(reader.text(approval["subject"])))
    if [subject, approval["id"]] != [reader.value(asked["arguments"]), reader.value(asked["result"])]:
        return False
    if decided:
        return bool(_verdict(approval) == reader.value(decided["result"]))
    return bool(asked["inherited_from"]) or approval["outcome"] in (None, "withdrawn")


def _verdict(approval: Row) -> Json:
    return {"outcome": approval["outcome"], "by": approval["decided_by"], "reason": approval["reason"]}


def inheritance(reader: Reader) -> str | None:
    """A digest of the rows that have no place in the chain. A fork's first commit records it."""
    verdicts = {row["key"]: _verdict(row) for row in reader.rows["stepwell.approvals"]}
    rows = {row["key"]: row for row in reader.rows["stepwell.journal"] if not row["seq"] and row["key"] != FORK}
    # This is `digest` of an object that has an entry for each row, worked out a row at a time.
    hashed = hashlib.sha256()
    for place, key in enumerate(throttled(sorted(rows))):
        entry = [
            *(rows[key][column] for column in (*_JOURNAL_FACTS, "inherited_from")),
            *(reader.value(rows[key][column] or "null") for column in ("arguments", "result")),
            verdicts.get(key),
        ]
        hashed.update(f"{',' if place else '{'}{canonical(key)}:{canonical(entry)}".encode())
    hashed.update(b"}")
    return f"sha256:{hashed.hexdigest()}" if rows else None


def _key(link: Row) -> str | None:
    key: str | None = link["metadata"]["idempotency_key"]
    return key


def _without(facts: Row, names: tuple[str, ...]) -> Row:
    return {name: value for name, value in facts.items() if name not in names}
