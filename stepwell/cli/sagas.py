"""`stepwell list` and `stepwell show`."""

from collections.abc import Sequence

import typer

from stepwell.cli.output import print_json, print_table, say
from stepwell.cli.servers import migrated_database
from stepwell.ops import past
from stepwell.ops.past import Moment, Story
from stepwell.ops.telling import outcome_of, state_change, what_happened, why
from stepwell.store import reading
from stepwell.store.reading import SagaSummary
from stepwell.text import printable
from stepwell.values import as_text


def list_sagas(status: str | None, limit: int, *, ask_temporal: bool, as_json: bool) -> None:
    if ask_temporal:
        from stepwell.cli.operations import needing_attention

        sagas, status = needing_attention(), "in need of attention"
    else:
        with migrated_database() as connection:
            sagas = reading.summaries(connection, status=status, limit=limit + 1)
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
        story = past.story_of(connection, saga_id)
    if as_json:
        print_json(story)
    else:
        _print_story(story)


def export_trace(saga_id: str) -> None:
    from stepwell.ops.graph import export_story

    with migrated_database() as connection:
        story = past.story_of(connection, saga_id)
    say(f"Exported {len(story.journal)} checkpoints as the trace {export_story(story)}.", err=True)


def show_state(saga_id: str, at: int, *, as_json: bool) -> None:
    with migrated_database() as connection:
        state = past.state_at(connection, saga_id, at)
    if as_json:
        return print_json(state)
    for name, value in state.items():
        say(f"{name} = {as_text(value)}")
    return None


def show_differences(saga_id: str, at: int | None, *, as_json: bool) -> None:
    with migrated_database() as connection:
        differences = past.differences(connection, saga_id, at)[0 if at is None else -1 :]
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
