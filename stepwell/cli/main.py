"""The commands and their flags. Each imports its work only when it runs, so that `--help` is quick."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Literal

import typer

cli = typer.Typer(
    help="A Temporal workflow step as one Postgres commit. Reads DATABASE_URL and TEMPORAL_ADDRESS, "
    "or finds the servers of `stepwell dev` in this folder.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

AppOption = Annotated[
    str | None,
    typer.Option(
        "--app",
        envvar="STEPWELL_APP",
        metavar="MODULE:NAME",
        help="The app to load. By default workers.main:app in this folder, or else the bundled shop.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


class Standing(StrEnum):
    RUNNING = "running"
    WAITING = "waiting"
    COMPLETED = "completed"
    UNDOING = "undoing"
    UNDONE = "undone"
    NEEDS_ATTENTION = "needs_attention"
    DISMISSED = "dismissed"
    MIRRORED = "mirrored"


@cli.command()
def dev(
    app: AppOption = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="Temporal's port.")] = 7233,
    ui_port: Annotated[int, typer.Option(min=1, max=65535, help="The port of Temporal's web UI.")] = 8233,
    samples: Annotated[bool, typer.Option(help="Add the app's samples to a database that has no sagas.")] = True,
) -> None:
    """Run Postgres, Temporal with its web UI, a worker and a relay, keeping data in .stepwell/."""
    from stepwell.cli.dev import run_dev

    run_dev(app, port=port, ui_port=ui_port, samples=samples)


@cli.command()
def migrate(app: AppOption = None) -> None:
    """Bring Stepwell's, LangGraph's and the app's tables up to date."""
    from stepwell.app import load_app
    from stepwell.cli.servers import database_url
    from stepwell.store.migrate import migrate

    migrate(database_url(), load_app(app).migrations)
    typer.echo("The database is up to date.")


@cli.command()
def worker(app: AppOption = None) -> None:
    """Run the app's workflows and steps. On SIGTERM or Ctrl-C, finish the work in flight and stop."""
    from stepwell.cli.worker import run_worker

    run_worker(app)


@cli.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")]) -> None:
    """Copy the shop out as a project of your own, with a test."""
    from stepwell.cli.init import create_project

    create_project(folder)


@cli.command("list")
def list_sagas(
    status: Annotated[Standing | None, typer.Option(help="Only sagas that stand like this.")] = None,
    needs_attention: Annotated[
        bool, typer.Option("--needs-attention", help="Only those that need a person, going by Temporal as well.")
    ] = False,
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many at most.")] = 50,
    as_json: JsonOption = False,
) -> None:
    """List sagas, newest first."""
    from stepwell.cli.sagas import list_sagas

    _at_most_one(status=status, needs_attention=needs_attention)
    list_sagas(status.value if status else None, limit, ask_temporal=needs_attention, as_json=as_json)


SagaArgument = Annotated[str, typer.Argument(metavar="ID", help="A workflow id.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask first.")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Print the plan, and change nothing.")]


@cli.command()
def show(
    saga_id: SagaArgument,
    at: Annotated[int | None, typer.Option(metavar="N", help="Show the state at this checkpoint.")] = None,
    diff: Annotated[bool, typer.Option("--diff", help="Show what each checkpoint changed, or only that at N.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Show a saga's steps, undos, events, decisions and checkpoints, in order."""
    from stepwell.cli import sagas

    if diff:
        sagas.show_differences(saga_id, at, as_json=as_json)
    elif at is not None:
        sagas.show_state(saga_id, at, as_json=as_json)
    else:
        sagas.show_saga(saga_id, as_json=as_json)


@cli.command()
def recover(
    saga_id: SagaArgument,
    resume: Annotated[bool, typer.Option("--resume", help="Start its workflow again, from the journal.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Undo what stands, newest first.")] = False,
    dry_run: DryRunOption = False,
    yes: YesOption = False,
    force: Annotated[bool, typer.Option("--force", help="Undo even after two rounds of that have failed.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Check a stranded saga against the outside world, and resume it or undo it. Exits with 1 if it needs a person."""
    from stepwell.cli.operations import recover

    _at_most_one(resume=resume, undo=undo)
    action: Literal["resume", "undo"] | None = "resume" if resume else "undo" if undo else None
    recover(saga_id, action, dry_run=dry_run, force=force, confirmed=yes, as_json=as_json)


@cli.command()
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

    _at_most_one(done=done, retry=retry, give_up=give_up, dismiss=dismiss)
    if not (done or retry or give_up or dismiss):
        raise typer.BadParameter("say what happened, with --done, --retry, --give-up or --dismiss")
    if dismiss and (key or result):
        raise typer.BadParameter("--dismiss is for the whole saga, and takes no key or result")
    resolve(
        app, saga_id, key, "done" if done else "retry" if retry else "give_up" if give_up else None, result, by, note
    )


@cli.command()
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


@cli.command()
def sweep(
    every: Annotated[str | None, typer.Option(metavar="TIME", help="Do it on a Temporal Schedule, such as 5m.")] = None,
    off: Annotated[bool, typer.Option("--off", help="Remove that schedule.")] = False,
    recover: Annotated[bool, typer.Option("--recover", help="Also give each its one automatic recovery.")] = False,
    app: AppOption = None,
) -> None:
    """Mark each saga whose workflow has ended before it did, and emit an event for it."""
    from stepwell.cli.operations import sweep

    _at_most_one(every=every, off=off)
    sweep(app, every, recover=recover, off=off)


def _at_most_one(**flags: object) -> None:
    if len(given := [f"--{name.replace('_', '-')}" for name, value in flags.items() if value]) > 1:
        raise typer.BadParameter(f"{' and '.join(given)} do not go together")


KeepOption = Annotated[float, typer.Option(min=0, max=36500, help="Prune delivered events that are older than this.")]
SinkOption = Annotated[str | None, typer.Option(metavar="NAME", help="Only for this sink.")]
IdsArgument = Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="The ids of events.")]
AllOption = Annotated[bool, typer.Option("--all", help="Every dead letter.")]


@cli.command()
def relay(
    app: AppOption = None,
    sink: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Also deliver here. May be repeated. By default, those in STEPWELL_SINKS."),
    ] = None,
    tries: Annotated[int, typer.Option(min=1, help="How often an event is rejected before it is a dead letter.")] = 5,
    keep_days: KeepOption = 7,
) -> None:
    """Deliver events to sinks and handlers. Any number may run."""
    from stepwell.cli.relay import run_relay

    run_relay(app, sink or [], tries=tries, keep_days=keep_days)


@cli.command()
def consume(
    url: Annotated[str, typer.Argument(metavar="URL", help="A Kafka topic, a Redis stream or an SQS queue.")],
    app: AppOption = None,
    group: Annotated[str | None, typer.Option(help="The consumer group. By default, the app's task queue.")] = None,
    skip: Annotated[list[str] | None, typer.Option(metavar="ID", help="Pass over this event. May be repeated.")] = None,
) -> None:
    """Feed the app's handlers, and its sagas' replies, from a broker."""
    from stepwell.cli.relay import run_consumer

    run_consumer(app, url, group, skip or [])


outbox = typer.Typer(rich_markup_mode=None)
cli.add_typer(outbox, name="outbox")


@outbox.callback(invoke_without_command=True)
def show_outbox(
    context: typer.Context,
    max_lag: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="Exit with 1 past this much lag.")] = 30,
    as_json: JsonOption = False,
) -> None:
    """Show each sink's backlog and lag, and deal with dead letters."""
    if context.invoked_subcommand is None:
        from stepwell.cli.outbox import show_backlog

        show_backlog(max_lag, as_json=as_json)


@outbox.command()
def dead(sink: SinkOption = None, as_json: JsonOption = False) -> None:
    """List the dead letters. Each holds up the later events of its key."""
    from stepwell.cli.outbox import show_dead_letters

    show_dead_letters(sink, as_json=as_json)


@outbox.command()
def retry(ids: IdsArgument = None, everything: AllOption = False, sink: SinkOption = None) -> None:
    """Try dead letters again."""
    from stepwell.cli.outbox import release

    release(ids or [], sink, everything=everything, drop=False)


@outbox.command()
def drop(ids: IdsArgument = None, everything: AllOption = False, sink: SinkOption = None) -> None:
    """Give up on dead letters, or on an event that keeps failing, so that their keys go on."""
    from stepwell.cli.outbox import release

    release(ids or [], sink, everything=everything, drop=True)


@outbox.command()
def forget(
    sink: Annotated[str, typer.Argument(metavar="NAME")],
    yes: Annotated[bool, typer.Option("--yes", help="Even if it has a backlog.")] = False,
) -> None:
    """Stop keeping events for a sink that no relay serves any more."""
    from stepwell.cli.outbox import forget

    forget(sink, confirmed=yes)


@outbox.command()
def relaying(
    setting: Literal["on", "off"],
    discard: Annotated[
        bool, typer.Option("--discard", help="With off, also empty the queue of earlier events.")
    ] = False,
) -> None:
    """Turn off where events leave by change data capture alone, so that no backlog piles up."""
    from stepwell.cli.outbox import set_relaying

    set_relaying(setting == "on", discard=discard)


@outbox.command()
def prune(keep_days: KeepOption = 7) -> None:
    """Delete old events that no sink waits for. A relay does this by itself."""
    from stepwell.cli.outbox import prune

    prune(keep_days)


def main() -> None:
    try:
        cli()
    except Exception as error:
        from stepwell.cli.mistakes import explain

        if (message := explain(error)) is None:
            raise
        sys.exit(f"stepwell: {message}")
