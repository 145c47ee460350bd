"""`stepwell list` and `stepwell show`."""

from collections.abc import Sequence

import typer

from stepwell.cli.output import print_json, print_table
from stepwell.cli.servers import migrated_database
from stepwell.errors import SetupError
from stepwell.protocol import Cause, is_request
from stepwell.store import reading
from stepwell.store.reading import Moment, SagaSummary, Story
from stepwell.text import printable
from stepwell.values import Json, as_text


def list_sagas(status: str | None, limit: int, *, as_json: bool) -> None:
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
    rows = [(saga.id, saga.workflow_type, saga.status, saga.updated_at, _why(saga)) for saga in sagas]
    print_table(["Saga", "Workflow", "Status", "Updated", "Why"], rows, wrap=["Why"])


def show_saga(saga_id: str, *, as_json: bool) -> None:
    with migrated_database() as connection:
        story = reading.story(connection, saga_id.encode(errors="replace").decode())
    if story is None:
        raise SetupError(f"There is no saga {printable(saga_id)}. Its id is the workflow's; see `stepwell list`.")
    if as_json:
        print_json(story)
    else:
        _print_story(story)


def _print_story(story: Story) -> None:
    saga = story.saga
    typer.echo(printable(f"{saga.id} ({saga.workflow_type}): {saga.status}"))
    if why := _why(saga):
        typer.echo(printable(why))
    typer.echo()
    rows = [
        (moment.seq, moment.at, _what(moment), _outcome(moment), _events(moment), _state_change(moment))
        for moment in story.journal
    ]
    print_table(["#", "At", "What", "Outcome", "Events", "Checkpoint"], rows, wrap=["Outcome", "Events", "Checkpoint"])
    for retry in story.retrying:
        typer.echo(printable(f"{retry['key']} has failed {retry['failures']} times, last with: {retry['message']}"))
    for approval in story.approvals:
        if approval.outcome is None:
            until = f" until {approval.expires_at.astimezone():%Y-%m-%d %H:%M:%S}" if approval.expires_at else ""
            typer.echo(f"\nThe approval {approval.id} ({approval.name}) waits{until}. It is about:")
            typer.echo(f"  {printable(approval.subject, limit=len(approval.subject) * 10)}")


def _why(saga: SagaSummary) -> str:
    if saga.attention:
        return "; ".join(saga.attention.values())
    if saga.waiting_for:
        waits = saga.waiting_for.items()
        return ", ".join(
            f"a reply to {name}" if is_request(key) else f"approval of {name} (id {key})" for key, name in waits
        )
    return _cause(saga.cause) if saga.cause else ""


def _what(moment: Moment) -> str:
    if moment.kind == "step":
        return f"step {moment.key.removesuffix('#1')}"
    if moment.kind == "undo":
        return f"undo {moment.name} (of {moment.arguments.removesuffix('#1')})"
    if moment.kind == "reply":
        return f"reply to {moment.name}"
    return "checkpoint" if moment.kind == "checkpoint" else f"{moment.kind} {moment.name}"


def _outcome(moment: Moment) -> str:
    result = moment.result
    if moment.outcome != "committed":
        return f"{moment.outcome}: {_cause(result)}"
    match moment.kind:
        case "approval":
            return f"asked, id {result}"
        case "decision":
            by = f" by {result['by']}" if result["by"] else ""
            return f"{result['outcome']}{by}" + (f": {result['reason']}" if result["reason"] else "")
        case "request":
            return "sent"
        case "attention":
            return str(result)
        case "saga":
            return _cause(result) if result else ""
    return "committed"


def _cause(plain: Json) -> str:
    cause = Cause(**plain)
    return cause.detail if cause.kind in ("failed", "stopped") else str(cause)


def _events(moment: Moment) -> str:
    return ", ".join(event["type"] for event in moment.events)


def _state_change(moment: Moment) -> str:
    """Large values are only named here; `--json` has the latest state whole."""
    values = moment.inline_state
    shown = [name for name in moment.changed if moment.seq > 1 or values.get(name, "") is not None]
    return " ".join(f"{name}={as_text(values[name])}" if name in values else f"{name}=…" for name in shown)
