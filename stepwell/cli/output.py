"""Tables for people and JSON for scripts."""

import sys
from collections.abc import Iterable, Sequence
from datetime import datetime

import typer
from pydantic_core import to_json
from rich.console import Console
from rich.table import Table
from rich.text import Text

from stepwell.text.escaping import printable

_COLOURS = {
    "completed": "green",
    "waiting": "yellow",
    "undone": "cyan",
    "needs_attention": "red",
    "refused": "yellow",
    "failed": "red",
}


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, wrap: Sequence[str] = ()) -> None:
    """Print a table. Only the columns in `wrap` are wrapped on a narrow terminal, so ids are never cut."""
    table = Table(box=None, pad_edge=False, header_style="bold")
    cells = [[_cell(value) for value in row] for row in rows]
    min_width = 0
    for index, heading in enumerate(headings):
        table.add_column(heading, no_wrap=heading not in wrap, overflow="fold")
        widest = max(row[index].cell_len for row in [[Text(title) for title in headings], *cells])
        min_width += 2 + (min(widest, 24) if heading in wrap else widest)
    for row in cells:
        table.add_row(*row)
    console = Console(highlight=False)
    console.size = (max(console.width, min_width) if sys.stdout.isatty() else 100_000, console.height)
    with console.capture() as rendered:
        console.print(table)
    typer.echo("\n".join(line.rstrip() for line in rendered.get().splitlines()))


def say(line: str = "", *, err: bool = False) -> None:
    """Print one line in full, with control characters escaped."""
    typer.echo(printable(line, limit=max(1, len(line) * 10)), err=err)


def show_progress(count: int) -> None:
    """Overwrite the running count on standard error, if that is a terminal."""
    if sys.stderr.isatty():
        typer.echo(f"{count:,}…\r", err=True, nl=False)


def print_json(value: object) -> None:
    """Print a value as indented ASCII JSON."""
    typer.echo(to_json(value, indent=2, ensure_ascii=True))


def _cell(value: object) -> Text:
    if isinstance(value, datetime):
        value = value.astimezone().strftime("%Y-%m-%d %H:%M:%S")
    # Rich would read brackets in a plain string as markup.
    text = "" if value is None else printable(str(value))
    return Text(text, style=_COLOURS.get(text, ""))
