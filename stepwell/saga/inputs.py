"""A workflow's input. It is kept for recovery, and if it is bad it fails the workflow, and not only its task."""

import base64
import inspect
import zlib
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import BaseModel, ValidationError
from temporalio import workflow
from temporalio.api.common.v1 import Payload, Payloads
from temporalio.common import RawValue
from temporalio.converter import PayloadConverter

from stepwell.errors import StepwellError, problems

# It travels with the saga's first call, and the two must fit Temporal's 2 MiB for a payload.
MOST_PACKED_BYTES = 900_000


class FailsOnBadInput(PayloadConverter):
    """Mixed into the client's payload converter, since input is decoded before any interceptor runs."""

    starting: str | None = None
    """The type of the workflow that this converter belongs to, until its input has been decoded."""
    heard: list[Payload] | None = None
    """Until then, the payloads that it has been given."""

    def from_payloads(self, payloads: Sequence[Payload], type_hints: list[type] | None = None) -> list[Any]:
        if self.heard == []:
            self.heard.extend(payloads)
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


def expect_input(workflow_type: str | None) -> None:
    """Each run has its own converter, which cannot otherwise tell the input from, say, an activity's result."""
    if converter := _converter():
        converter.starting, converter.heard = workflow_type, []


def take_input(count: int) -> str | None:
    """The input as it came, packed as text. Decoded and encoded again, it might not be the same."""
    if not (converter := _converter()):
        return None
    heard, converter.starting, converter.heard = (converter.heard or [])[:count], None, None
    packed = base64.b64encode(zlib.compress(Payloads(payloads=heard).SerializeToString(deterministic=True), 1))
    return packed.decode() if len(heard) == count and len(packed) <= MOST_PACKED_BYTES else None


def unpack_input(packed: str) -> list[RawValue]:
    return [RawValue(payload) for payload in Payloads.FromString(zlib.decompress(base64.b64decode(packed))).payloads]


def _converter() -> FailsOnBadInput | None:
    converter = workflow.payload_converter()
    converter = getattr(converter, "_inner_payload_converter", converter)
    return converter if isinstance(converter, FailsOnBadInput) else None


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
