"""What Stepwell raises."""

from pydantic import ValidationError
from temporalio.exceptions import ApplicationError

from stepwell.text import printable

_PROBLEMS_SHOWN = 5


class StepwellError(ApplicationError):
    """Final: Temporal never retries it, and a workflow that does not catch it fails. `type` says which kind it is."""

    def __init__(self, message: str, *, type: str = "StepFailed") -> None:
        super().__init__(printable(message), type=type, non_retryable=True)


class Refused(StepwellError):
    """A business "no", decided once: the step's writes are discarded, and the saga is undone unless it is caught.

    `reason` is for programs, such as `"insufficient_funds"`. `detail` is for people.
    """

    def __init__(self, reason: str, detail: str = "") -> None:
        self.reason = printable(str(reason))
        self.detail = printable(str(detail))
        super().__init__(f"{self.reason}: {self.detail}" if detail else self.reason, type="Refused")


class SetupError(Exception):
    """Nothing was started, because of a setting or an installation. The message says what to change."""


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
