"""The commands that inspect, recover and fork sagas."""

from datetime import timedelta
from enum import StrEnum
from typing import Annotated, Literal

import typer

from stepwell.cli.commands.options import AppOption, DryRunOption, JsonOption, SagaArgument, YesOption, at_most_one

commands = typer.Typer()


class SagaStatus(StrEnum):
    """The values of `stepwell list --status`."""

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
    status: Annotated[SagaStatus | None, typer.Option(help="List only sagas with this status.")] = None,
    needs_attention: Annotated[
        bool, typer.Option("--needs-attention", help="List only sagas that need manual action. Also asks Temporal.")
    ] = False,
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="The most sagas to list.")] = 50,
    as_json: JsonOption = False,
) -> None:
    """List sagas, newest first."""
    at_most_one(status=status, needs_attention=needs_attention)
    if needs_attention:
        from stepwell.cli.attention import list_needing_attention

        list_needing_attention(limit, as_json=as_json)
    else:
        from stepwell.cli.sagas import list_sagas

        list_sagas(status.value if status else None, limit, as_json=as_json)


@commands.command()
def show(
    saga_id: SagaArgument,
    at: Annotated[int | None, typer.Option(metavar="N", help="Show the state at this checkpoint.")] = None,
    diff: Annotated[
        bool, typer.Option("--diff", help="Show what each checkpoint changed. With --at, only that one.")
    ] = False,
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
def follow(
    saga_id: SagaArgument,
    after: Annotated[int, typer.Option(min=0, metavar="N", help="Begin after the chunk at this position.")] = 0,
    wait: Annotated[
        int, typer.Option(min=0, max=86_400, metavar="SECONDS", help="How long to wait for the workflow to be started.")
    ] = 10,
    as_json: Annotated[bool, typer.Option("--json", help="Print each chunk as a line of JSON, for scripts.")] = False,
) -> None:
    """Print a saga's tokens and updates as they come, until it ends. Exits with 1 unless it completes."""
    from stepwell.cli.follow import follow

    follow(saga_id, after, timedelta(seconds=wait), as_json=as_json)


@commands.command()
def recover(
    saga_id: SagaArgument,
    resume: Annotated[
        bool, typer.Option("--resume", help="Start the workflow again. Committed steps are not repeated.")
    ] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Undo the committed steps and effects, newest first.")] = False,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    force: Annotated[bool, typer.Option("--force", help="Undo even after two rounds of undoing have failed.")] = False,
    current_version: Annotated[
        bool, typer.Option("--current-version", help="Use the current build, not the one the saga is pinned to.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """Resume or undo a saga whose workflow ended before it did.

    Verifies the saga's effects, prints a plan and asks for confirmation. Exits with 1 if manual action is needed.
    """
    from stepwell.cli.recover import recover

    at_most_one(resume=resume, undo=undo)
    action: Literal["resume", "undo"] | None = "resume" if resume else "undo" if undo else None
    recover(
        saga_id, action, dry_run=dry_run, force=force, confirmed=yes, as_json=as_json, current_version=current_version
    )


@commands.command()
def reconcile(
    since: Annotated[
        str, typer.Option(metavar="TIME", help="Also check workflows that closed within this time.")
    ] = "1d",
    as_json: JsonOption = False,
    app: AppOption = None,
) -> None:
    """After a failover or a restore, find the sagas whose commits the database lost. Exits with 1 if there are any."""
    from stepwell.cli.attention import reconcile

    reconcile(app, since, as_json=as_json)


@commands.command()
def resolve(
    saga_id: SagaArgument,
    key: Annotated[
        str | None, typer.Argument(metavar="[KEY]", help="Which effect or undo, if there are several.")
    ] = None,
    done: Annotated[bool, typer.Option("--done", help="The effect happened, or you did the undo by hand.")] = False,
    result: Annotated[str | None, typer.Option(metavar="JSON", help="With --done, the effect's result.")] = None,
    retry: Annotated[bool, typer.Option("--retry", help="The effect did not happen: send it again.")] = False,
    give_up: Annotated[bool, typer.Option("--give-up", help="The effect did not happen: treat it as refused.")] = False,
    dismiss: Annotated[
        bool, typer.Option("--dismiss", help="You have dealt with the whole saga: close it and clear its problems.")
    ] = False,
    by: Annotated[str | None, typer.Option(help="Your name, for the journal. By default, your login name.")] = None,
    note: Annotated[str | None, typer.Option(help="A comment, for the journal.")] = None,
    app: AppOption = None,
) -> None:
    """Record the outcome of an effect that is in doubt, or that you did a failed undo by hand."""
    from stepwell.cli.resolve import resolve

    at_most_one(done=done, retry=retry, give_up=give_up, dismiss=dismiss)
    if not (done or retry or give_up or dismiss):
        raise typer.BadParameter("say what happened, with --done, --retry, --give-up or --dismiss")
    if dismiss and (key or result):
        raise typer.BadParameter("--dismiss is for the whole saga, and takes no key or result")
    resolution: Literal["done", "retry", "give_up"] | None = None
    if done:
        resolution = "done"
    elif retry:
        resolution = "retry"
    elif give_up:
        resolution = "give_up"
    resolve(app, saga_id, key, resolution, result, by, note)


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
    from stepwell.cli.fork import fork

    fork(app, saga_id, at, settings or [], new_id, dry_run=dry_run, confirmed=yes)


@commands.command()
def sweep(
    every: Annotated[
        str | None, typer.Option(metavar="TIME", help="Sweep on a Temporal Schedule at this interval, such as 5m.")
    ] = None,
    off: Annotated[bool, typer.Option("--off", help="Remove the sweep's schedule.")] = False,
    recover: Annotated[
        bool, typer.Option("--recover", help="Also recover each saga automatically, at most once.")
    ] = False,
    app: AppOption = None,
) -> None:
    """Mark each saga whose workflow has ended before it did, and emit an event for it."""
    from stepwell.cli.attention import sweep

    at_most_one(every=every, off=off)
    sweep(app, every, recover=recover, off=off)
