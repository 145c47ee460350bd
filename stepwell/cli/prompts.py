"""Read an operator's input: a confirmation, their name, or a length of time."""

import getpass
from contextlib import suppress
from datetime import timedelta

import typer
from pydantic import TypeAdapter, ValidationError

from stepwell.errors import SetupError, describe_validation_error
from stepwell.timing.durations import Duration


def confirm(question: str, *, confirmed: bool) -> None:
    """Ask the question unless `--yes` was given, and raise `SetupError` unless the answer is yes."""
    with suppress(typer.Abort):
        if confirmed or typer.confirm(question, err=True):
            return
    raise SetupError("Nothing was changed. To go on without being asked, add --yes.")


def login_name() -> str | None:
    """Return the operator's login name, if the system knows it."""
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return None


def parse_duration(text: str | None, flag: str = "--every") -> timedelta | None:
    """Parse the value of a flag such as `--every 5m`, or return `None` if the flag was not given."""
    try:
        return None if text is None else TypeAdapter[timedelta](Duration).validate_python(text)
    except ValidationError as error:
        raise SetupError(f"{flag}: {describe_validation_error(error)}") from None
