"""What has become of each of a saga's scopes, for `stepwell show`, the page and recovery."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from stepwell.protocol.keys import OUTERMOST, status_key
from stepwell.store.archive import SagaArchive
from stepwell.store.scopes import ScopeRow


@dataclass(frozen=True)
class ScopeSummary:
    """One scope of a saga, and what has become of it.

    Attributes:
        key: The scope's key, with which the journal keys of its calls begin.
        parent: The key of the scope around it, or `None` if that is the saga.
        is_final: Whether it was opened with `final=True`.
        status: `running`, `completed`, `undoing` or `undone`. A scope that is undone with one around it has that
            one's status.
        message_id: The update or the signal whose handler began it, if one did.
        no_return: The key of its point of no return, if it has passed one.
        is_pruned: Whether its rows are in object storage.
    """

    key: str
    parent: str | None
    is_final: bool
    status: str
    message_id: str | None
    no_return: str | None
    is_pruned: bool


def summarize_scopes(tables: SagaArchive) -> list[ScopeSummary]:
    """Return a saga's scopes, in the order in which they were opened."""
    opened = {row["key"]: (row["seq"] or 0, row["at"]) for row in tables["stepwell.journal"]}
    rows = sorted(tables["stepwell.scopes"], key=lambda row: opened.get(status_key(row["key"], "opened"), (0, "")))
    statuses, summaries = {OUTERMOST: tables["head"][0]["status"]}, []
    for scope in map(ScopeRow.parse, rows):
        around = statuses.get(scope.parent)
        stands = scope.only_goes_forward or (scope.is_final and scope.status == "completed")
        follows = around in ("undoing", "undone") and not stands and scope.status != "undone"
        statuses[scope.key] = status = around if follows else scope.status
        summaries.append(
            ScopeSummary(
                scope.key,
                scope.parent or None,
                scope.is_final,
                str(status),
                scope.message_id,
                scope.no_return,
                bool(scope.archive),
            )
        )
    return summaries


def describe_scope(is_final: bool, parent: str | None, message_id: str | None) -> str:
    """Return what sets a scope apart, such as `final, inside order`."""
    facts = [
        "final" if is_final else "",
        f"inside {parent}" if parent else "",
        f"by {message_id}" if message_id else "",
    ]
    return ", ".join(filter(None, facts))


def scopes_in_words(scopes: Sequence[ScopeSummary]) -> list[str]:
    """Return a line that counts a saga's scopes by status, and a line for each that is open."""
    if not scopes:
        return []
    counts = Counter("final" if scope.is_final and scope.status == "completed" else scope.status for scope in scopes)
    pruned = sum(scope.is_pruned for scope in scopes)
    summary = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    lines = [f"Scopes: {summary}." + (f" Read from object storage: {pruned:,}." if pruned else "")]
    for scope in scopes:
        if scope.status in ("running", "undoing"):
            facts = describe_scope(scope.is_final, scope.parent, scope.message_id)
            past = f", and is past its point of no return, {scope.no_return}" if scope.no_return else ""
            lines.append(f"The scope {scope.key}{f' ({facts})' if facts else ''} is {scope.status}{past}.")
    return lines
