"""`stepwell list` and `stepwell show`."""

from collections.abc import Sequence

import typer

from stepwell.cli.output import print_json, print_table, say
from stepwell.cli.servers import migrated_database
from stepwell.ops import past
from stepwell.protocol import Cause, is_approval, is_request, undone_by
from stepwell.store import reading
from stepwell.store.reading import Moment, SagaSummary, Story
from stepwell.text import printable
from stepwell.values import Json, as_text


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
    rows = [(saga.id, saga.workflow_type, saga.status, saga.updated_at, _why(saga)) for saga in sagas]
    print_table(["Saga", "Workflow", "Status", "Updated", "Why"], rows, wrap=["Why"])


def show_saga(saga_id: str, *, as_json: bool) -> None:
    with migrated_database() as connection:
        story = past.story_of(connection, saga_id)
    if as_json:
        print_json(story)
    else:
        _print_story(story)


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
    if why := _why(saga):
        typer.echo(printable(why))
    typer.echo()
    rows = [
        (moment.seq, moment.at, _what(moment), _outcome(moment), _events(moment), _state_change(moment))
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


def _why(saga: SagaSummary) -> str:
    if saga.attention:
        return "; ".join(saga.attention.values())
    if saga.waiting_for:
        return ", ".join(_wait(key, name) for key, name in saga.waiting_for.items())
    return _cause(saga.cause) if saga.cause else ""


def _wait(key: str, name: str) -> str:
    if is_approval(key):
        return f"approval of {name} (id {key})"
    return f"a reply to {name}" if is_request(key) else f"the outcome of {name}"


def _what(moment: Moment) -> str:
    match moment.kind:
        case "step":
            return f"step {moment.key.removesuffix('#1')}"
        case "reservation" | "effect":
            key = moment.key.removeprefix("reply:")
            return f"effect {moment.name if undone_by(key) else key.removesuffix('#1')}"
        case "undo":
            return f"undo {moment.name} (of {moment.arguments.removesuffix('#1')})"
        case "standing":
            return f"undo passes over {moment.arguments.removesuffix('#1')}"
        case "reply":
            return f"reply to {moment.name}"
        case "resolution":
            return f"resolve {moment.arguments or 'saga'}"
        case "fork":
            return f"fork of {moment.name}"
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
        case "reservation":
            return f"reserved, key {result['key']}"
        case "effect":
            return "committed" + {"verify": ", as verify found", "person": ", as a person said"}.get(
                moment.arguments["source"], ""
            )
        case "standing":
            return "it is irreversible, and stands"
        case "resolution" | "recovery":
            said = result.get("note") or result.get("why")
            word = f"{moment.name.replace('_', ' ')}, " if moment.kind == "resolution" else ""
            return f"{word}by {result['by'] or 'a program'}" + (f": {said}" if said else "")
        case "fork":
            return f"at its checkpoint {moment.arguments['parent']['sequence']}"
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
