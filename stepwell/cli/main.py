"""The commands and their flags. Each imports its work only when it runs, so that `--help` is quick."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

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
    """Run Postgres, Temporal with its web UI, and a worker, keeping data in .stepwell/."""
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


def main() -> None:
    try:
        cli()
    except Exception as error:
        from stepwell.cli.mistakes import explain

        if (message := explain(error)) is None:
            raise
        sys.exit(f"stepwell: {message}")
