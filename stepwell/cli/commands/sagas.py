"""Looking at sagas, and settling those that are stuck."""

from enum import StrEnum
from typing import Annotated, Literal

import typer

from stepwell.cli.commands.options import AppOption, DryRunOption, JsonOption, SagaArgument, YesOption, at_most_one

commands = typer.Typer()


class SagaStatus(StrEnum):
    RUNNING = "running"
    WAITING = "waiting"
    COMPLETED = "completed"
    UNDOING = "undoing"
    UNDONE = "undone"
    NEEDS_ATTENTION = "needs_attention"
    DISMISSED = "dismissed"
    MIRRORED = "mirrored"


@commands.command("list")
def list_sagas(
    status: Annotated[SagaStatus | None, typer.Option(help="Only sagas that stand like this.")] = None,
    needs_attention: Annotated[
        bool, typer.Option("--needs-attention", help="Only those that need a person, going by Temporal as well.")
    ] = False,
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many at most.")] = 50,
    as_json: JsonOption = False,
) -> None:
    """List sagas, newest first."""
    at_most_one(status=status, needs_attention=needs_attention)
    if needs_attention:
        from stepwell.cli.operations import list_needing_attention

        list_needing_attention(limit, as_json=as_json)
    else:
        from stepwell.cli.sagas import list_sagas

        list_sagas(status.value if status else None, limit, as_json=as_json)


@commands.command()
def show(
    saga_id: SagaArgument,
    at: Annotated[int | None, typer.Option(metavar="N", help="Show the state at this checkpoint.")] = None,
    diff: Annotated[bool, typer.Option("--diff", help="Show what each checkpoint changed, or only that at N.")] = False,
    trace: Annotated[bool, typer.Option("--trace", help="Export its checkpoints as an OpenTelemetry trace.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show a saga's steps, undos, events, decisions and checkpoints, in order."""
    from stepwell.cli import sagas

    if trace:
        at_most_one(trace=trace, diff=diff, at=at, json=as_json)
        sagas.export_trace(saga_id)
    elif diff:
        sagas.show_differences(saga_id, at, as_json=as_json)
    elif at is not None:
        sagas.show_state(saga_id, at, as_json=as_json)
    else:
        sagas.show_saga(saga_id, as_json=as_json)


@commands.command()
def recover(
    saga_id: SagaArgument,
    resume: Annotated[bool, typer.Option("--resume", help="Start its workflow again, from the journal.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Undo what stands, newest first.")] = False,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    force: Annotated[bool, typer.Option("--force", help="Undo even after two rounds of that have failed.")] = False,
    current_version: Annotated[
        bool, typer.Option("--current-version", help="Use the current workers, and not those that it is pinned to.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Check a stranded saga against the outside world, and resume it or undo it. Exits with 1 if it needs a person."""
    from stepwell.cli.operations import recover

    at_most_one(resume=resume, undo=undo)
    action: Literal["resume", "undo"] | None = "resume" if resume else "undo" if undo else None
    recover(
        saga_id, action, dry_run=dry_run, force=force, confirmed=yes, as_json=as_json, current_version=current_version
    )


@commands.command()
def reconcile(
    since: Annotated[str, typer.Option(metavar="TIME", help="How far back the lost commits may go.")] = "1d",
    as_json: JsonOption = False,
    app: AppOption = None,
) -> None:
    """After a failover or a restore, find the sagas that are ahead of the database. Exits with 1 if there are any."""
    from stepwell.cli.operations import reconcile

    reconcile(app, since, as_json=as_json)


@commands.command()
def resolve(
    saga_id: SagaArgument,
    key: Annotated[str | None, typer.Argument(metavar="[KEY]", help="Which effect or undo, if there are two.")] = None,
    done: Annotated[bool, typer.Option("--done", help="The effect happened, or you did the undo by hand.")] = False,
    result: Annotated[str | None, typer.Option(metavar="JSON", help="With --done, the effect's result.")] = None,
    retry: Annotated[bool, typer.Option("--retry", help="It did not happen: send it again.")] = False,
    give_up: Annotated[bool, typer.Option("--give-up", help="It did not happen: treat it as refused.")] = False,
    dismiss: Annotated[bool, typer.Option("--dismiss", help="You have dealt with the whole saga.")] = False,
    by: Annotated[str | None, typer.Option(help="Who says so. By default, your login name.")] = None,
    note: Annotated[str | None, typer.Option(help="For the journal.")] = None,
    app: AppOption = None,
) -> None:
    """Say what became of an effect whose outcome is unknown, or of an undo that failed."""
    from stepwell.cli.operations import resolve

    at_most_one(done=done, retry=retry, give_up=give_up, dismiss=dismiss)
    if not (done or retry or give_up or dismiss):
        raise typer.BadParameter("say what happened, with --done, --retry, --give-up or --dismiss")
    if dismiss and (key or result):
        raise typer.BadParameter("--dismiss is for the whole saga, and takes no key or result")
    resolve(
        app, saga_id, key, "done" if done else "retry" if retry else "give_up" if give_up else None, result, by, note
    )


@commands.command()
def fork(
    saga_id: SagaArgument,
    at: Annotated[int, typer.Option(metavar="N", help="The checkpoint to begin at, as `stepwell show` numbers it.")],
    new_id: Annotated[str, typer.Option("--as", metavar="NEW", help="The id of the new workflow.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="CHANNEL=VALUE", help="Change the state. May be repeated.")
    ] = None,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    app: AppOption = None,
) -> None:
    """Start a new workflow from a saga's checkpoint, with changes to its state."""
    from stepwell.cli.operations import fork

    fork(app, saga_id, at, settings or [], new_id, dry_run=dry_run, confirmed=yes)


@commands.command()
def sweep(
    every: Annotated[str | None, typer.Option(metavar="TIME", help="Do it on a Temporal Schedule, such as 5m.")] = None,
    off: Annotated[bool, typer.Option("--off", help="Remove that schedule.")] = False,
    recover: Annotated[bool, typer.Option("--recover", help="Also give each its one automatic recovery.")] = False,
    app: AppOption = None,
) -> None:
    """Mark each saga whose workflow has ended before it did, and emit an event for it."""
    from stepwell.cli.operations import sweep

    at_most_one(every=every, off=off)
    sweep(app, every, recover=recover, off=off)
