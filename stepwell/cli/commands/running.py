"""The commands that set up a project and run its processes."""

from pathlib import Path
from typing import Annotated

import typer

from stepwell.cli.commands.options import AppOption, YesOption, at_most_one

commands = typer.Typer()


@commands.command()
def dev(
    app: AppOption = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="Temporal's port.")] = 7233,
    ui_port: Annotated[int, typer.Option(min=1, max=65535, help="The port of Temporal's web UI.")] = 8233,
    web_port: Annotated[
        int, typer.Option(min=1, max=65535, help="The port of the approvals page, if it is free.")
    ] = 8234,
    samples: Annotated[bool, typer.Option(help="Add the app's samples to a database that has no sagas.")] = True,
    move_namespace: Annotated[
        bool, typer.Option("--move-namespace", help="First bind DATABASE_URL to the Temporal namespace in use.")
    ] = False,
) -> None:
    """Run Postgres, Temporal with its web UI, a worker, a relay and the approvals page, keeping data in .stepwell/."""
    from stepwell.cli.dev import run_dev

    run_dev(app, port=port, ui_port=ui_port, web_port=web_port, samples=samples, move=move_namespace)


@commands.command()
def migrate(
    context: typer.Context,
    app: AppOption = None,
    no_app: Annotated[bool, typer.Option("--no-app", help="Migrate only Stepwell's and LangGraph's tables.")] = False,
) -> None:
    """Bring Stepwell's, LangGraph's and the app's tables up to date."""
    from stepwell.cli.migrate import run_migrate

    # --no-app overrides STEPWELL_APP, which an image may set for every command.
    source = context.get_parameter_source("app")
    at_most_one(app=source is not None and source.name == "COMMANDLINE", no_app=no_app)
    run_migrate(app, no_app=no_app)


@commands.command()
def move_namespace(yes: YesOption = False) -> None:
    """Bind the database to the Temporal namespace in the environment, in place of the one that it serves."""
    from stepwell.cli.namespace import run_move

    run_move(confirmed=yes)


@commands.command()
def worker(
    app: AppOption = None,
    processes: Annotated[int, typer.Option(min=1, max=256, help="How many workers to run. Each uses one core.")] = 1,
    until_input_closes: Annotated[bool, typer.Option(hidden=True)] = False,
) -> None:
    """Run the app's workflows and steps. On SIGTERM or Ctrl-C, finish the work in flight and stop."""
    from stepwell.cli.worker import run_worker

    run_worker(app, processes, until_input_closes=until_input_closes)


@commands.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")]) -> None:
    """Create a project from the sample shop, with a test."""
    from stepwell.cli.init import create_project

    create_project(folder)


@commands.command()
def serve(
    address: Annotated[
        str, typer.Option(metavar="[HOST:]PORT", help="Where to listen. A bare port means loopback.")
    ] = "8234",
) -> None:
    """Serve the approvals page, its API and a codec server for Temporal's tools. Access needs STEPWELL_TOKENS."""
    from stepwell.cli.serve import run_server

    run_server(address)
