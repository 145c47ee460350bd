"""The flags that several commands share."""

from typing import Annotated

import typer

AppOption = Annotated[
    str | None,
    typer.Option(
        "--app",
        envvar="STEPWELL_APP",
        metavar="MODULE:NAME",
        help="The app to load. By default, workers.main:app in this folder, or else the bundled shop.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]
SagaArgument = Annotated[str, typer.Argument(metavar="ID", help="A workflow id.")]
YesOption = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask for confirmation.")]
DryRunOption = Annotated[bool, typer.Option("--dry-run", help="Print the plan, and change nothing.")]


def at_most_one(**flags: object) -> None:
    """Raise a usage error if more than one of these flags was given."""
    if len(given := [f"--{name.replace('_', '-')}" for name, value in flags.items() if value]) > 1:
        raise typer.BadParameter(f"{' and '.join(given)} do not go together")
