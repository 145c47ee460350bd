"""Stepwell's exceptions, and `Cause`, the form in which the journal records an error.

The command line imports this module at start-up, so it must not import SQLAlchemy or the rest of the library.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from pydantic import ValidationError
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable
from stepwell.text.installation import install_command

_MAX_FIELDS_SHOWN = 5


@dataclass(frozen=True)
class Cause:
    """Why a call has no result, or why a saga was undone. The kind `stopped` means that this run must not continue."""

    kind: Literal["refused", "failed", "cancelled", "stopped"]
    reason: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.reason}: {self.detail}" if self.detail else self.reason

    def as_error(self) -> "StepwellError":
        """Return the exception that the workflow raises for this cause."""
        if self.kind == "refused":
            return Refused(self.reason, self.detail)
        return StepwellError(self.detail, type=self.reason)


CANCELLED = Cause("cancelled", "cancelled")


class StepwellError(ApplicationError):
    """A final error: Temporal never retries it, and a workflow that does not catch it fails.

    Args:
        message: What went wrong. Control characters are escaped, and a long message is truncated.
        type: The kind of error, for programs to check. It is available as `error.type`.
    """

    def __init__(self, message: str, *, type: str = "StepFailed") -> None:
        # Temporal's SDK neither logs a benign failure nor counts it as an error.
        category = ApplicationErrorCategory.BENIGN if type == "Refused" else ApplicationErrorCategory.UNSPECIFIED
        super().__init__(printable(message), type=type, non_retryable=True, category=category)


class Refused(StepwellError):
    """A business refusal, which is decided once and never retried.

    Raise it in a step to discard the step's writes. Unless the workflow catches it, the saga is undone.

    Args:
        reason: A code for programs, such as `"insufficient_funds"`. It is available as `error.reason`.
        detail: An explanation for people. It is available as `error.detail`.
    """

    def __init__(self, reason: str, detail: str = "") -> None:
        self.reason = printable(str(reason))
        self.detail = printable(str(detail))
        super().__init__(f"{self.reason}: {self.detail}" if detail else self.reason, type="Refused")

    def as_cause(self) -> Cause:
        """Return this refusal in the form that the journal records."""
        return Cause("refused", self.reason, self.detail)


class SagaLost(StepwellError):
    """The database lacks commits that the saga's workflow has seen, as after a failover or a restore."""

    def __init__(self, saga_id: str, problem: str = "The database has lost some of its commits.") -> None:
        advice = f"It goes no further until it is recovered: see `{stepwell_command('recover', saga_id)}`."
        super().__init__(f"{saga_id} is ahead of its database. {problem} {advice}", type="SagaLost")


class SetupError(Exception):
    """A setting, the wiring or the installation is wrong, so nothing was started. The message says what to change."""


class NotFound(SetupError):
    """What an operation refers to, such as an approval, does not exist."""


class InvalidValue(SetupError):
    """The value that came with an approval is not one that the approval takes."""


class Unconfigured(SetupError):
    """This process lacks the master key or the object storage that the data was written with."""


class Outage(Exception):
    """A key service or an object store is unavailable. The call is retried, as in an outage of the database."""


class Raised(Exception):
    """Wraps an exception from a user's function that asyncio would otherwise not treat as a failure."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(f"{type(error).__name__}: {error}".removesuffix(": "))


class Forgotten(StepwellError):
    """A value cannot be decrypted, because its saga's key has been destroyed."""

    def __init__(self) -> None:
        super().__init__("the key of this value has been destroyed", type="SagaForgotten")


def describe_validation_error(error: ValidationError) -> str:
    """Summarize a validation error in one line that names the invalid fields and quotes none of their values."""
    details = error.errors(include_url=False, include_input=False)
    lines = []
    for detail in details[:_MAX_FIELDS_SHOWN]:
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in detail["loc"]).lstrip(".")
        message = detail["msg"].removeprefix("Value error, ")
        lines.append(f"{printable(field, limit=100)}: {message}" if field else message)
    if len(details) > _MAX_FIELDS_SHOWN:
        lines.append(f"and {len(details) - _MAX_FIELDS_SHOWN} more")
    return "; ".join(lines)


class MissingExtra(SetupError):
    """An optional dependency is not installed. The message has the command that installs it."""

    def __init__(self, extra: str, what: str = "This") -> None:
        super().__init__(f"{what} needs the `{extra}` extra. Install it with: {install_command(extra)}")


def import_extra(module: str, extra: str, what: str) -> Any:
    """Import a module that comes with an extra, or raise `MissingExtra` saying that `what` needs the extra."""
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise MissingExtra(extra, what) from None
