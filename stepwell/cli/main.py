"""The entry point."""

import sys

import typer

from stepwell.cli.commands import data, events, running, sagas

cli = typer.Typer(
    help="A Temporal workflow step as one Postgres commit. Reads DATABASE_URL and TEMPORAL_ADDRESS, "
    "or finds the servers of `stepwell dev` in this folder.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for topic in (running, sagas, events, data):
    cli.add_typer(topic.commands)


def main() -> None:
    """Run the `stepwell` command."""
    try:
        cli()
    except Exception as error:
        from stepwell.cli.errors import explain

        if (message := explain(error)) is None:
            raise
        sys.exit(f"stepwell: {message}")
