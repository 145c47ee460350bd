"""What Stepwell raises, and how the journal records it."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any, Literal

from pydantic import ValidationError
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from stepwell.text.commands import stepwell_command
from stepwell.text.escaping import printable
from stepwell.text.installation import install_command

_PROBLEMS_SHOWN = 5


@dataclass(frozen=True)
class Cause:
    """Why a call has no result, or why a saga was undone. After `stopped`, this run may not go on."""

    kind: Literal["refused", "failed", "cancelled", "stopped"]
    reason: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.reason}: {self.detail}" if self.detail else self.reason

    def as_error(self) -> "StepwellError":
        if self.kind == "refused":
            return Refused(self.reason, self.detail)
        return StepwellError(self.detail, type=self.reason)


class StepwellError(ApplicationError):
    """Final: Temporal never retries it, and a workflow that does not catch it fails. `type` says which kind it is."""

    def __init__(self, message: str, *, type: str = "StepFailed") -> None:
        # Temporal's SDK neither logs a benign failure nor counts it as an error.
        category = ApplicationErrorCategory.BENIGN if type == "Refused" else ApplicationErrorCategory.UNSPECIFIED
        super().__init__(printable(message), type=type, non_retryable=True, category=category)


class Refused(StepwellError):
    """A business "no", decided once: the step's writes are discarded, and the saga is undone unless it is caught.

    `reason` is for programs, such as `"insufficient_funds"`. `detail` is for people.
    """

    def __init__(self, reason: str, detail: str = "") -> None:
        self.reason = printable(str(reason))
        self.detail = printable(str(detail))
        super().__init__(f"{self.reason}: {self.detail}" if detail else self.reason, type="Refused")

    def as_cause(self) -> Cause:
        return Cause("refused", self.reason, self.detail)


class SagaLost(StepwellError):
    """The database lacks commits that the saga's workflow has heard of, as after a failover or a restore."""

    def __init__(self, saga_id: str, problem: str = "The database has lost some of its commits.") -> None:
        advice = f"It goes no further until it is recovered: see `{stepwell_command('recover', saga_id)}`."
        super().__init__(f"{saga_id} is ahead of its database. {problem} {advice}", type="SagaLost")


class SetupError(Exception):
    """Nothing was started, because of a setting or an installation. The message says what to change."""


class NotFound(SetupError):
    pass


class Unconfigured(SetupError):
    """This process lacks the master key or the object storage that the data was written with."""


class Outage(Exception):
    """A key service or an object store is away. It passes, as an outage of the database does."""


class Raised(Exception):
    """Carries what a user's function raised, where asyncio would take that for something other than a failure."""

    def __init__(self, error: BaseException) -> None:
        super().__init__(f"{type(error).__name__}: {error}".removesuffix(": "))


class Forgotten(StepwellError):
    def __init__(self) -> None:
        super().__init__("the key of this value has been destroyed", type="SagaForgotten")


def problems(error: ValidationError) -> str:
    """One line that names each bad field, and quotes none of the values."""
    found = error.errors(include_url=False, include_input=False)
    lines = []
    for problem in found[:_PROBLEMS_SHOWN]:
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
        message = problem["msg"].removeprefix("Value error, ")
        lines.append(f"{printable(field, limit=100)}: {message}" if field else message)
    if len(found) > _PROBLEMS_SHOWN:
        lines.append(f"and {len(found) - _PROBLEMS_SHOWN} more")
    return "; ".join(lines)


class MissingExtra(SetupError):
    def __init__(self, extra: str, what: str = "This") -> None:
        super().__init__(f"{what} needs the `{extra}` extra. Install it with: {install_command(extra)}")


def import_extra(module: str, extra: str, what: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise MissingExtra(extra, what) from None
