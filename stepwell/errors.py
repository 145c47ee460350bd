"""Stepwell's exceptions, and `Cause`, the form in which the journal records an error.

The command line imports this module at start-up, so it must not import SQLAlchemy or the rest of the library.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from pydantic import ValidationError
from temporalio.exceptions import (
    ActivityError,
    ApplicationError,
    ApplicationErrorCategory,
    ChildWorkflowError,
    FailureError,
    NexusOperationError,
    TemporalError,
)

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

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy bypasses the constructor, because a subclass's may take any parameters.
        return _new_error, (type(self), self.args), vars(self)


def _new_error(kind: type[StepwellError], args: tuple[object, ...]) -> StepwellError:
    return kind.__new__(kind, *args)


class Refused(StepwellError):
    """A business refusal, which is decided once and never retried.

    Raise it in a step to discard the step's writes. Unless the workflow catches it, the saga is undone. A client or a
    parent workflow reads it with `Refused.find`.

    Args:
        reason: A code for programs, such as `"insufficient_funds"`. It is available as `error.reason`.
        detail: An explanation for people. It is available as `error.detail`.
    """

    def __init__(self, reason: str, detail: str = "") -> None:
        self.reason = printable(str(reason))
        self.detail = printable(str(detail))
        super().__init__(f"{self.reason}: {self.detail}" if detail else self.reason, type="Refused")

    @staticmethod
    def find(error: BaseException | None) -> "Refused | None":
        """Return the refusal that a workflow, an update, a child workflow or an activity failed with.

        ```python
        except WorkflowFailureError as failure:
            if refused := Refused.find(failure):
                print(refused.reason, refused.detail)
        ```

        Args:
            error: Whatever was caught. Temporal's wrappers are followed to the error that was raised, however deep.

        Returns:
            The refusal, or `None` for any other error, even one that was raised because of a refusal. A refusal that
            came through Temporal is a plain `Refused`, whichever subclass was raised.
        """
        while _is_wrapper(error):
            assert error
            error = error.__cause__
        if isinstance(error, BaseExceptionGroup):
            found = [Refused.find(member) for member in error.exceptions]
            return found[0] if all(found) else None
        if isinstance(error, Refused):
            return error
        if isinstance(error, ApplicationError) and error.type == "Refused":
            return Refused(*_reason_and_detail(error))
        return None

    @property
    def details(self) -> Sequence[Any]:
        """The failure's details in Temporal: any that a subclass has set, and then `{"reason": ..., "detail": ...}`."""
        if not (hasattr(self, "reason") and hasattr(self, "detail")):  # A subclass may skip the constructor.
            return super().details
        return (*super().details, {"reason": printable(str(self.reason)), "detail": printable(str(self.detail))})

    def as_cause(self) -> Cause:
        """Return this refusal in the form that the journal records."""
        return Cause("refused", self.reason, self.detail)


def _is_wrapper(error: BaseException | None) -> bool:
    """Return whether an error only says where its cause was raised.

    No other error's cause is followed, because Temporal also sends as a cause whatever was being handled at the time.
    """
    is_from_client = isinstance(error, TemporalError) and not isinstance(error, FailureError)
    return is_from_client or isinstance(error, ActivityError | ChildWorkflowError | NexusOperationError)


def _reason_and_detail(error: ApplicationError) -> tuple[str, str]:
    match error.details:
        case [*_, {"reason": str(reason), "detail": str(detail)}]:
            return reason, detail
    if error.message == "Encoded failure" and error.failure and error.failure.HasField("encoded_attributes"):
        return "unreadable", "The reason is encrypted, and this client has no key for it."
    # A worker of format 1 sends only the message.
    reason, _, detail = error.message.partition(": ")
    return reason, detail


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
