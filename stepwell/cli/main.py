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
    limit: Annotated[int, typer.Option(min=1, max=1_000_000, help="How many at most.")] = 50,
    as_json: JsonOption = False,
) -> None:
    """List sagas, newest first."""
    from stepwell.cli.sagas import list_sagas

    list_sagas(status.value if status else None, limit, as_json=as_json)


@cli.command()
def show(
    saga_id: Annotated[str, typer.Argument(metavar="ID", help="A workflow id.")], as_json: JsonOption = False
) -> None:
    """Show a saga's steps, undos, events, decisions and checkpoints, in order."""
    from stepwell.cli.sagas import show_saga

    show_saga(saga_id, as_json=as_json)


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
