"""Bad workflow input fails the workflow. Left to the SDK, it fails only the task, which then retries for ever."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError
from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.converter import PayloadConverter

from stepwell.errors import StepwellError, problems


class FailsOnBadInput(PayloadConverter):
    """Mixed into the client's payload converter, since input is decoded before any interceptor runs."""

    starting: str | None = None
    """The type of the workflow that this converter belongs to, until its input has been decoded."""

    def from_payloads(self, payloads: Sequence[Payload], type_hints: list[type] | None = None) -> list[Any]:
        try:
            values: list[Any] = super().from_payloads(payloads, type_hints)  # type: ignore[safe-super]
        except ValidationError as error:
            if self.starting:
                raise _bad_input(self.starting, problems(error)) from None
            raise
        # Null and bytes have encodings of their own, which ignore the hint.
        for value, hint in zip(values, type_hints or (), strict=False):
            if self.starting and isinstance(value, bytes | None) and _is_model(hint):
                raise _bad_input(self.starting, f"it must be an object with the fields {_fields(hint)}")
        return values


def mark_starting(workflow_type: str | None) -> None:
    """Each run has its own converter, which cannot otherwise tell the input from, say, an activity's result."""
    converter = workflow.payload_converter()
    converter = getattr(converter, "_inner_payload_converter", converter)
    if isinstance(converter, FailsOnBadInput):
        converter.starting = workflow_type


def check_argument_count(run: Callable[..., Any], args: Sequence[Any]) -> None:
    signature = inspect.signature(run)
    try:
        signature.bind(None, *args)
    except TypeError:
        _, *parameters = signature.parameters.values()
        takes = "; ".join(
            f"{p.name}, an object with the fields {_fields(p.annotation)}" if _is_model(p.annotation) else p.name
            for p in parameters
        )
        given = f"{len(args) or 'no'} argument{'' if len(args) == 1 else 's'}"
        raise _bad_input(
            workflow.info().workflow_type, f"it was given {given}, and takes {len(parameters)} ({takes or 'none'})"
        ) from None


def _is_model(hint: Any) -> bool:
    return inspect.isclass(hint) and issubclass(hint, BaseModel)


def _fields(model: Any) -> str:
    return ", ".join(field.alias or name for name, field in model.model_fields.items() if field.is_required())


def _bad_input(workflow_type: str, why: str) -> StepwellError:
    return StepwellError(f"Invalid input for {workflow_type}: {why}", type="InvalidInput")
