"""Hold each chain of checkpoints against what is stored."""

from collections.abc import Iterator
from dataclasses import dataclass

from sqlalchemy import Connection

from stepwell.errors import NotFound, SetupError, Unconfigured
from stepwell.ops.past import FORGOTTEN, Reader
from stepwell.steps.bridge import NOT_HASHED, chain_key
from stepwell.store.dossier import Row
from stepwell.values import Json, canonical, digest

_JOURNAL_FACTS = ("journal_key", "step_name", "step_version", "outcome")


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
    # As LangGraph orders them. A graph that has gone on with the thread adds its own after these.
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
    parent: Row = {"checkpoint_id": None, "metadata": {"idempotency_key": None}}
    state: dict[str, Json] = {}
    for seq, link in zip(expected, chain, strict=False):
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
    if (head["chain_key"], canonical(stored)) != (_key(parent), canonical(state)):
        yield "its row in stepwell.sagas does not match its last checkpoint"
    if earlier and earlier.seq > head["seq"]:
        yield f"it has {head['seq']} checkpoints, and had {earlier.seq} in the digest"


def _agree(reader: Reader, row: Row, link: Row, is_forgotten: bool) -> bool:
    facts = link["metadata"]
    for column, fact in (("arguments", "input_digest"), ("result", "output_digest")):
        value = reader.value(row[column])
        if digest(value) != facts[fact] and not (is_forgotten and value == FORGOTTEN):
            return False
    columns = [row[name] for name in ("key", "name", "version", "outcome", "checkpoint_id")]
    return columns == [*(facts[name] for name in _JOURNAL_FACTS), link["checkpoint_id"]]


def _key(link: Row) -> str | None:
    key: str | None = link["metadata"]["idempotency_key"]
    return key


def _without(facts: Row, names: tuple[str, ...]) -> Row:
    return {name: value for name, value in facts.items() if name not in names}
