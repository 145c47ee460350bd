"""`stepwell list` and `stepwell show`."""

from collections.abc import Sequence

import typer

from stepwell.cli.output import print_json, print_table, say
from stepwell.cli.servers import migrated_database
from stepwell.ops import history
from stepwell.ops.answer_shapes import describe_answer
from stepwell.ops.approval_report import describe_progress
from stepwell.ops.formatting import describe_queues, node_of, outcome_of, state_change, what_happened, why
from stepwell.ops.history import HistoryEntry, SagaHistory
from stepwell.ops.scope_report import scopes_in_words
from stepwell.protocol.values import as_text
from stepwell.store import queries
from stepwell.store.queries import SagaSummary
from stepwell.text.escaping import printable


def list_sagas(status: str | None, limit: int, *, as_json: bool) -> None:
    """Print the newest sagas, optionally only those with one status."""
    with migrated_database() as connection:
        sagas = queries.summaries(connection, status=status, limit=limit + 1)
    print_list(sagas, status, limit, as_json=as_json)


def print_list(sagas: Sequence[SagaSummary], status: str | None, limit: int, *, as_json: bool) -> None:
    """Print up to `limit` sagas, and say so if there are more."""
    if as_json:
        print_json(sagas[:limit])
    elif sagas:
        print_summaries(sagas[:limit])
    else:
        typer.echo(f"No saga is {status}." if status else "There are no sagas yet.")
    if len(sagas) > limit:
        typer.echo(f"These are the newest {limit}. There are more: raise --limit.", err=True)


def print_summaries(sagas: Sequence[SagaSummary]) -> None:
    """Print a table with one row for each saga."""
    rows = [(saga.id, saga.workflow_type, saga.status, saga.updated_at, why(saga)) for saga in sagas]
    print_table(["Saga", "Workflow", "Status", "Updated", "Why"], rows, wrap=["Why"])


def show_saga(saga_id: str, *, as_json: bool) -> None:
    """Print a saga's history."""
    with migrated_database() as connection:
        recorded = history.read_history(connection, saga_id)
    if as_json:
        print_json(recorded)
    else:
        _print_history(recorded)


def export_trace(saga_id: str) -> None:
    """Export a saga's history as an OpenTelemetry trace."""
    from stepwell.ops.trace_export import export_history

    with migrated_database() as connection:
        recorded = history.read_history(connection, saga_id)
    say(f"Exported {len(recorded.journal)} checkpoints as the trace {export_history(recorded)}.", err=True)


def show_state(saga_id: str, at: int, *, as_json: bool) -> None:
    """Print a saga's state at the checkpoint `at`."""
    with migrated_database() as connection:
        state = history.state_at(connection, saga_id, at)
    if as_json:
        print_json(state)
        return
    for name, value in state.items():
        say(f"{name} = {as_text(value)}")


def show_differences(saga_id: str, at: int | None, *, as_json: bool) -> None:
    """Print what each checkpoint changed, or only what the checkpoint `at` did."""
    with migrated_database() as connection:
        differences = history.differences(connection, saga_id, at)
    if at is not None:
        differences = differences[-1:]
    if as_json:
        print_json(differences)
        return
    for change in differences:
        say(f"{change.seq} {change.key}{'' if change.after else ': no change'}")
        for name, value in change.after.items():
            before = f"{as_text(change.before[name])} -> " if name in change.before else ""
            say(f"    {name}: {before}{as_text(value)}")


def _print_history(recorded: SagaHistory) -> None:
    saga = recorded.saga
    typer.echo(printable(f"{saga.id} ({saga.workflow_type}): {saga.status}"))
    if reason := why(saga):
        typer.echo(printable(reason))
    typer.echo()
    _print_journal(recorded.journal)
    for line in scopes_in_words(recorded.scopes):
        say(line)
    if recorded.inherited:
        say(f"Inherited from its parent: {', '.join(recorded.inherited)}")
    if recorded.forks:
        say(f"Forks: {', '.join(recorded.forks)}")
    for retry in recorded.retrying:
        typer.echo(printable(f"{retry['key']} has failed {retry['failures']} times, last with: {retry['message']}"))
    for line in describe_queues(recorded):
        typer.echo(printable(line))
    for approval in recorded.approvals:
        if approval.outcome is None:
            until = f" until {approval.expires_at.astimezone():%Y-%m-%d %H:%M:%S}" if approval.expires_at else ""
            typer.echo(f"\nThe approval {approval.id} ({approval.name}) waits{until}. It is about:")
            say(f"  {approval.subject}")
            if approval.answer is not None:
                for line in describe_answer(approval.answer):
                    say(line)
            for sentence in describe_progress(approval):
                say(sentence)
        elif approval.outcome == "approved" and approval.answer is not None:
            say(f"The approval {approval.id} ({approval.name}) has the value {as_text(approval.value)}")


def _print_journal(journal: Sequence[HistoryEntry]) -> None:
    headings = ["#", "At", "What", "Node", "Outcome", "Events", "Checkpoint"]
    rows = [
        [one.seq, one.at, what_happened(one), node_of(one), outcome_of(one), _events(one), state_change(one)]
        for one in journal
    ]
    if not any(entry.node for entry in journal):
        column = headings.index("Node")
        del headings[column]
        for row in rows:
            del row[column]
    print_table(headings, rows, wrap=["Outcome", "Events", "Checkpoint"])


def _events(entry: HistoryEntry) -> str:
    return ", ".join(event["type"] for event in entry.events)
