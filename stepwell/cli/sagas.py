"""`stepwell list` and `stepwell show`."""

from collections.abc import Sequence

import typer

from stepwell.cli.output import print_json, print_table, say
from stepwell.cli.servers import migrated_database
from stepwell.ops import history
from stepwell.ops.formatting import outcome_of, state_change, what_happened, why
from stepwell.ops.history import Moment, Story
from stepwell.protocol.values import as_text
from stepwell.store import queries
from stepwell.store.queries import SagaSummary
from stepwell.text.escaping import printable


def list_sagas(status: str | None, limit: int, *, as_json: bool) -> None:
    with migrated_database() as connection:
        sagas = queries.summaries(connection, status=status, limit=limit + 1)
    print_list(sagas, status, limit, as_json=as_json)


def print_list(sagas: Sequence[SagaSummary], status: str | None, limit: int, *, as_json: bool) -> None:
    if as_json:
        print_json(sagas[:limit])
    elif sagas:
        print_summaries(sagas[:limit])
    else:
        typer.echo(f"No saga is {status}." if status else "There are no sagas yet.")
    if len(sagas) > limit:
        typer.echo(f"These are the newest {limit}. There are more: raise --limit.", err=True)


def print_summaries(sagas: Sequence[SagaSummary]) -> None:
    rows = [(saga.id, saga.workflow_type, saga.status, saga.updated_at, why(saga)) for saga in sagas]
    print_table(["Saga", "Workflow", "Status", "Updated", "Why"], rows, wrap=["Why"])


def show_saga(saga_id: str, *, as_json: bool) -> None:
    with migrated_database() as connection:
        story = history.story_of(connection, saga_id)
    if as_json:
        print_json(story)
    else:
        _print_story(story)


def export_trace(saga_id: str) -> None:
    from stepwell.ops.trace_export import export_story

    with migrated_database() as connection:
        story = history.story_of(connection, saga_id)
    say(f"Exported {len(story.journal)} checkpoints as the trace {export_story(story)}.", err=True)


def show_state(saga_id: str, at: int, *, as_json: bool) -> None:
    with migrated_database() as connection:
        state = history.state_at(connection, saga_id, at)
    if as_json:
        return print_json(state)
    for name, value in state.items():
        say(f"{name} = {as_text(value)}")
    return None


def show_differences(saga_id: str, at: int | None, *, as_json: bool) -> None:
    with migrated_database() as connection:
        differences = history.differences(connection, saga_id, at)[0 if at is None else -1 :]
    if as_json:
        return print_json(differences)
    for one in differences:
        say(f"{one.seq} {one.key}{'' if one.after else ': no change'}")
        for name, value in one.after.items():
            say(f"    {name}: {f'{as_text(one.before[name])} -> ' if name in one.before else ''}{as_text(value)}")
    return None


def _print_story(story: Story) -> None:
    saga = story.saga
    typer.echo(printable(f"{saga.id} ({saga.workflow_type}): {saga.status}"))
    if reason := why(saga):
        typer.echo(printable(reason))
    typer.echo()
    rows = [
        (moment.seq, moment.at, what_happened(moment), outcome_of(moment), _events(moment), state_change(moment))
        for moment in story.journal
    ]
    print_table(["#", "At", "What", "Outcome", "Events", "Checkpoint"], rows, wrap=["Outcome", "Events", "Checkpoint"])
    if story.inherited:
        say(f"Answered from its parent's journal: {', '.join(story.inherited)}")
    if story.forks:
        say(f"Forks: {', '.join(story.forks)}")
    for retry in story.retrying:
        typer.echo(printable(f"{retry['key']} has failed {retry['failures']} times, last with: {retry['message']}"))
    for approval in story.approvals:
        if approval.outcome is None:
            until = f" until {approval.expires_at.astimezone():%Y-%m-%d %H:%M:%S}" if approval.expires_at else ""
            typer.echo(f"\nThe approval {approval.id} ({approval.name}) waits{until}. It is about:")
            say(f"  {approval.subject}")


def _events(moment: Moment) -> str:
    return ", ".join(event["type"] for event in moment.events)
