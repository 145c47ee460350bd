"""The journal entries between an approval that has terms and its decision.

They are in the journal, and not in a table of their own, so that they are encrypted, audited, archived and forgotten as
every entry is, by older versions too. Their keys are `progress_key`s, numbered from 1 without gaps.

| kind | result |
|---|---|
| `terms` | The `Terms`. The first entry has them, and a later one replaces them when the answer's model has changed. |
| `submission` | A `Submission` from the page or the API, whose value waits for the workflow to validate it. |
| `approver` | An `Approver`: one person's approval, which counts. |
| `discarded` | A `Discarded`: a submission that added no approval. |
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from pydantic import TypeAdapter
from sqlalchemy import Connection

from stepwell.protocol.approvals import Problem, Submission, Terms, ValidAnswer, person_key
from stepwell.protocol.keys import progress_key
from stepwell.protocol.values import Json
from stepwell.store.keys import PayloadCipher

KINDS = ("terms", "submission", "approver", "discarded")


@dataclass(frozen=True)
class Approver:
    """One person's approval, with its time in ISO 8601."""

    submission: Submission
    answer: ValidAnswer | None
    at: str


@dataclass(frozen=True)
class Discarded:
    """A stored submission that added no approval. It has no `problem` if that person had approved the value before."""

    submission: Submission
    problem: Problem | None


_SUBMISSION, _APPROVER, _DISCARDED = TypeAdapter(Submission), TypeAdapter(Approver), TypeAdapter(Discarded)


@dataclass
class Progress:
    """How far an approval that has terms has got."""

    terms: Terms = field(default_factory=Terms)
    approvers: list[Approver] = field(default_factory=list)
    unchecked: list[Submission] = field(default_factory=list)
    """The submissions that wait for the workflow, oldest first."""
    discarded: list[Discarded] = field(default_factory=list)
    length: int = 0
    """The number of entries."""
    _schemas: dict[int | None, Json] = field(default_factory=dict)
    """The answer's schema as it was when each submission was stored, by the submission's number."""

    @property
    def needed(self) -> int:
        """How many more people must approve."""
        return self.terms.approvers - len(self.approvers)

    @property
    def approved_by(self) -> tuple[str, ...]:
        """The names of those who have approved, in order."""
        return tuple(name for approver in self.approvers if (name := approver.submission.verdict.by))

    @property
    def answer(self) -> ValidAnswer | None:
        """The first approver's value, which all the others agree with."""
        return self.approvers[0].answer if self.approvers else None

    @property
    def first_value(self) -> str | None:
        """The first approver's value as it was sent."""
        return self.approvers[0].submission.value if self.approvers else None

    def approval_by(self, name: str | None) -> Approver | None:
        """Return this person's approval, if they have given it."""
        key = person_key(name)
        return next((one for one in self.approvers if person_key(one.submission.verdict.by) == key), None)

    def changed_defaults(self, submission: Submission) -> list[str]:
        """Return the fields that a stored submission left to their default, and whose default has changed since."""
        before, now = (_defaults_in(schema) for schema in (self._schemas.get(submission.number), self.terms.answer))
        sent = json.loads(submission.value or "{}")
        left_out = before.keys() - sent.keys() if isinstance(sent, dict) else ()
        return [name for name in now if name in left_out and before[name] != now[name]]

    def add(self, kind: str, result: Json) -> None:
        """Take in the next journal entry."""
        self.length += 1
        checked = None
        if kind == "terms":
            self.terms = Terms(**result)
        elif kind == "submission":
            self.unchecked.append(replace(_SUBMISSION.validate_python(result), number=self.length))
            self._schemas[self.length] = self.terms.answer
        elif kind == "approver":
            self.approvers.append(_APPROVER.validate_python(result))
            checked = self.approvers[-1].submission.number
        elif kind == "discarded":
            self.discarded.append(_DISCARDED.validate_python(result))
            checked = self.discarded[-1].submission.number
        self.unchecked = [submission for submission in self.unchecked if submission.number != checked]


def _defaults_in(schema: Json) -> dict[str, Json]:
    fields = schema.get("properties", {}) if schema else {}
    return {name: part["default"] for name, part in fields.items() if "default" in part}


def from_entries(entries: Iterable[tuple[str, Json]]) -> Progress | None:
    """Return the progress that an approval's entries add up to, or `None` for an approval without terms."""
    progress = Progress()
    for kind, result in entries:
        progress.add(kind, result)
    return progress if progress.length else None


def read(connection: Connection, saga_id: str, approval_id: str) -> Progress | None:
    """Return an approval's progress, or `None` if it has no terms."""
    return read_many(connection, [(saga_id, approval_id)])[0]


def read_many(connection: Connection, approvals: Sequence[tuple[str, str]]) -> list[Progress | None]:
    """Return the progress of each approval, which is given as its saga's id and its own."""
    # Each key is looked up whole. Under most collations, a search by prefix would read all of the saga's journal.
    rows = connection.exec_driver_sql(
        """
        WITH RECURSIVE entries AS (
            SELECT place, saga_id, prefix, 0 AS number, NULL::text AS kind, NULL::text AS result
            FROM unnest(%s::text[], %s::text[]) WITH ORDINALITY AS wanted (saga_id, prefix, place)
            UNION ALL
            SELECT place, saga_id, prefix, number + 1, next.kind, next.result FROM entries, LATERAL (
                SELECT kind, result FROM stepwell.journal
                WHERE saga_id = entries.saga_id AND key = prefix || (number + 1) AND outcome IS NOT NULL LIMIT 1
            ) AS next
        )
        SELECT place, kind, result FROM entries WHERE number > 0 ORDER BY place, number
        """,
        (
            [saga_id for saga_id, _ in approvals],
            [progress_key(approval_id, 1).removesuffix("1") for _, approval_id in approvals],
        ),
    ).all()
    cipher = PayloadCipher(connection)
    entries: list[list[tuple[str, Json]]] = [[] for _ in approvals]
    for place, kind, result in rows:
        entries[place - 1].append((kind, cipher.load(result)))
    return list(map(from_entries, entries))


def allow_approval(connection: Connection, approval_id: str) -> None:
    """Tell the trigger `require_terms_met` that this transaction has checked the approval's terms."""
    connection.exec_driver_sql("SELECT set_config('stepwell.terms_met', %s, true)", (approval_id,))
