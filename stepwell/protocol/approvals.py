"""The messages of an approval that has terms: an answer, several approvers, or people who are excluded.

As with those in `messages.py`, only ever add a field, with a default. The journal stores them too.
"""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from stepwell.protocol.messages import Approval, AskCall, Decision, SagaRef, Verdict
from stepwell.protocol.values import digest

MAX_NAME_LENGTH = 200

# What `printable` makes of invisible characters. A tab counts only at either end, since `CORP\tina` is a name.
_ESCAPED_SPACE = re.compile(r"^(\s|\\[tnr])+|(\s|\\[tnr])+$|\\(x[01789a][0-9a-f]|u[0-9a-f]{4}|U[0-9a-f]{8})|\s")


def person_key(name: str | None) -> str:
    """Return what two spellings of one name share: no case, spaces or invisible characters. It is empty for no name."""
    return _ESCAPED_SPACE.sub("", unicodedata.normalize("NFKC", name or "")).casefold()


@dataclass(frozen=True)
class Terms:
    """What it takes to approve."""

    approvers: int = 1
    exclude: list[str] = field(default_factory=list)
    answer: dict[str, Any] | None = None
    """The JSON Schema of the answer's model."""
    schema_is_binding: bool = False
    """The model accepts nothing that its schema rules out. That is not so if it has aliases or converts its input."""
    takes_any_value: bool = False
    """The workflow has nothing to validate, since a graph or an agent does that, and asks again if need be."""

    @property
    def needs_names(self) -> bool:
        """Whether an approval counts only if it says who gave it."""
        return self.approvers > 1 or bool(self.exclude)

    def excludes(self, name: str | None) -> bool:
        """Return whether this person's approval does not count."""
        return person_key(name) in map(person_key, self.exclude)

    def without_schema(self) -> "Terms":
        """Return the terms with nothing of the answer's schema but its default, to keep it out of the history."""
        if self.answer is None:
            return self
        return replace(self, answer={name: part for name, part in self.answer.items() if name == "default"})

    def has_same_rules(self, other: "Terms") -> bool:
        """Return whether the two differ in nothing but the model of their answer."""
        return (
            self.approvers == other.approvers
            and set(map(person_key, self.exclude)) == set(map(person_key, other.exclude))
            and (self.answer is None) == (other.answer is None)
        )


@dataclass(frozen=True)
class Submission:
    """One person's decision, as they sent it."""

    verdict: Verdict
    value: str | None = None
    """The value as JSON text, not yet validated."""
    number: int | None = None
    """Its number among the approval's journal entries, if it waited there for the workflow to validate it."""

    @property
    def fingerprint(self) -> str:
        """A digest of the person, the outcome and the value, by which a repeat is recognized."""
        return digest([person_key(self.verdict.by), self.verdict.outcome, json.loads(self.value or "null")])


@dataclass(frozen=True)
class ValidAnswer:
    """A value that the answer's model has accepted."""

    value: Any
    """The model's instance as plain JSON, with its defaults filled in."""
    digest: str
    """A digest in which equal amounts and equal instants are the same, however they were written."""
    chosen_digest: str
    """The same, without the fields that were left to a default factory, whose result may differ each time."""

    def agrees_with(self, other: "ValidAnswer") -> bool:
        """Return whether two people have approved the same value."""
        return self.digest == other.digest or self.chosen_digest == other.chosen_digest


@dataclass(frozen=True)
class Problem:
    """Why a decision did not count. It is `invalid` if another value might."""

    kind: Literal["invalid", "conflict"]
    message: str


@dataclass(frozen=True)
class AskWithTermsCall(AskCall):
    """Asks for an approval that has terms. It is an activity of its own, which an older worker does not take."""

    terms: Terms


@dataclass(frozen=True)
class SubmitCall:
    """Records one person's decision, or the expiry, on an approval that has terms.

    The workflow makes this call whatever the model says of the value. So its commands are the same in a replay, even
    if a validator depends on the time or has changed.
    """

    saga: SagaRef
    id: str
    submission: Submission
    answer: ValidAnswer | None = None
    invalid_because: str | None = None


@dataclass(frozen=True)
class ApprovalStatus:
    """The `result` of the reply to an `AskWithTermsCall` or a `SubmitCall`."""

    approval: Approval
    terms: Terms
    """The recorded terms, as `Terms.without_schema` gives them."""
    approved_by: list[str]
    counted: list[str]
    """The `Submission.fingerprint` of each approval that has counted."""
    first_value: str | None = None
    """The value that further approvers must agree with, as it was sent."""
    unchecked: Submission | None = None
    """The oldest submission that waits in the database for the workflow to validate it."""
    recorded: Decision | None = None
    """What the call's submission came to, if it counted. With no `problem` either, `unchecked` must go first."""
    problem: Problem | None = None


def as_response(decision: Decision, *, has_terms: bool) -> dict[str, Any]:
    """Return a decision as the update and the HTTP API give it. An approval without terms has its original fields."""
    response = asdict(decision)
    if not has_terms:
        return {name: response[name] for name in ("id", "outcome", "by", "reason", "at")}
    if decision.outcome == "pending":
        needed = describe_needed(decision.needed, len(decision.approved_by))
        response["message"] = f"The approval is recorded, and {needed}."
    elif decision.outcome == "submitted":
        response["message"] = "The value is stored, and does not count until the workflow has validated it."
    return response


def describe_needed(needed: int, approved: int) -> str:
    """Say how many people must still approve, when so many have."""
    return f"{needed}{' more' if approved else ''} {'person' if needed == 1 else 'people'} must approve"


def already_decided(approval_id: str, outcome: str, by: str | None) -> str:
    """Say that a decision came too late."""
    return (
        f"The approval {approval_id} was already {outcome}{f' by {by}' if by else ''}, and the first decision stands."
    )


def takes_no_value(name: str) -> str:
    """Say that a value was sent to an approval that has no answer."""
    return f'The approval {name} takes no "value". Approve it as it is, or reject it.'


def approval_call(name: str) -> str:
    """Return the name under which the calls that ask for this approval are counted and keyed."""
    return f"approval:{name}"


def describe_approvers(approved_by: Sequence[str], approvers: int, needed: int, exclude: Sequence[str]) -> list[str]:
    """Return sentences on who has approved an open approval, how many more must, and who may not."""
    sentences = []
    if approved_by:
        sentences.append(f"Approved by {', '.join(approved_by)}.")
    if approvers > 1:
        sentences.append(f"{describe_needed(needed, len(approved_by))}.")
    if exclude:
        sentences.append(f"Excluded from approving: {', '.join(exclude)}.")
    return sentences
