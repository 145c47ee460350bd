"""An approval together with its terms and its progress, as the commands, the page and the API show it."""

from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection

from stepwell.protocol.approvals import describe_approvers
from stepwell.protocol.values import Json, as_text
from stepwell.store import approval_progress, approvals
from stepwell.store.approval_progress import Discarded, Progress
from stepwell.store.approvals import ApprovalRow


@dataclass(frozen=True)
class SubmittedValue:
    """A value from the page or the API that has not counted. It has no `problem` until the workflow has checked it."""

    by: str | None
    reason: str | None
    text: str | None
    problem: str | None = None


@dataclass(frozen=True)
class ApprovalReport(ApprovalRow):
    """An approval's row, and what its journal entries add to it.

    Attributes:
        answer: The JSON Schema of the value that it takes, if it takes one.
        approvers: How many people must approve in all.
        exclude: The people whose approval does not count.
        approved_by: The people who have approved, in order.
        value: The value that they approved, as JSON data.
        value_as_sent: That value as the first of them sent it, as JSON text.
        submitted: The values that were refused, and then those that wait for the workflow, oldest first.
    """

    answer: dict[str, Any] | None = None
    approvers: int = 1
    exclude: list[str] = field(default_factory=list)
    approved_by: list[str] = field(default_factory=list)
    value: Json = None
    value_as_sent: str | None = None
    submitted: list[SubmittedValue] = field(default_factory=list)

    @property
    def needed(self) -> int:
        """How many more people must approve."""
        return 0 if self.outcome else self.approvers - len(self.approved_by)


def report_of(row: ApprovalRow, progress: Progress | None) -> ApprovalReport:
    """Combine an approval's row with its progress, which only an approval that has terms has."""
    if progress is None:
        is_approved = row.outcome == "approved"
        return ApprovalReport(**vars(row), approved_by=[row.decided_by] if is_approved and row.decided_by else [])
    refused = [discarded for discarded in progress.discarded if discarded.problem]
    unchecked = [Discarded(submission, None) for submission in progress.unchecked]
    return ApprovalReport(
        **vars(row),
        answer=progress.terms.answer,
        approvers=progress.terms.approvers,
        exclude=progress.terms.exclude,
        approved_by=list(progress.approved_by),
        value=progress.answer.value if progress.answer else None,
        value_as_sent=progress.first_value,
        submitted=list(map(_submitted_value, refused + unchecked)),
    )


def _submitted_value(one: Discarded) -> SubmittedValue:
    verdict = one.submission.verdict
    return SubmittedValue(
        verdict.by, verdict.reason, one.submission.value, one.problem.message if one.problem else None
    )


def waiting(connection: Connection, limit: int, offset: int) -> list[ApprovalReport]:
    """Return a page of the open approvals that have not expired, oldest first."""
    rows = approvals.waiting(connection, limit, offset)
    return list(map(report_of, rows, approval_progress.read_many(connection, [(row.saga_id, row.id) for row in rows])))


def describe_progress(approval: ApprovalReport) -> list[str]:
    """Return sentences on who has approved an open approval, and who is still needed."""
    sentences = describe_approvers(approval.approved_by, approval.approvers, approval.needed, approval.exclude)
    sentences += [
        f"The value from {submitted.by} does not count until the workflow has validated it."
        for submitted in approval.submitted
        if not submitted.problem
    ]
    return sentences


def describe_progress_entry(kind: str, result: Json) -> str:
    """Return the outcome of one of the journal entries that `store/approval_progress.py` lists, in words."""
    if kind == "terms":
        parts = [f"{result['approvers']} approver{'s' if result['approvers'] > 1 else ''}"]
        parts += [f"not {name}" for name in result["exclude"]]
        return ", ".join(parts if result["answer"] is None else [*parts, "with a value"])
    submission = result.get("submission", result)
    verdict = submission["verdict"]
    by = f" by {verdict['by']}" if verdict["by"] else ""
    if kind == "submission":
        return f"submitted{by}: {submission['value'] or 'no value'}"
    if kind == "discarded":
        return f"not counted, as submitted{by}: {result['problem']['message'] if result['problem'] else 'a repeat'}"
    value = f" with {as_text(result['answer']['value'])}" if result["answer"] else ""
    return f"approved{by}{value}" + (f": {verdict['reason']}" if verdict["reason"] else "")
