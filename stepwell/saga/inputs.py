"""A workflow's input. It is kept for recovery, and if it is bad it fails the workflow, and not only its task."""

import copyreg
import inspect
from abc import ABCMeta
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import to_json
from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue
from temporalio.converter import JSONPlainPayloadConverter, PayloadConverter

from stepwell.errors import StepwellError, problems
from stepwell.protocol.values.exact import was_valid_at_first
from stepwell.protocol.values.validators import Checks, validator_for
from stepwell.protocol.workflow_input import pack_input
from stepwell.saga.converter import JSON_ENCODING, JsonConverter, is_stepwells


@dataclass
class _Starting:
    workflow_type: str
    is_saga: bool
    is_continued: bool
    """Then its input came from the workflow's own code, and a mismatch is a bug for a deploy to fix."""
    parameter_types: list[type]
    payloads: list[Payload] = field(default_factory=list)
    rejection: StepwellError | None = None
    """By a check that may have passed when the run began, as one of a date would."""


class FailsOnBadInput(PayloadConverter):
    """Mixed into the client's payload converter, since input is decoded before any interceptor runs."""

    starting: _Starting | None = None
    """Until the input of the workflow that this converter belongs to has been decoded."""

    def to_payloads(self, values: Sequence[Any]) -> list[Payload]:
        if len(values) == 1 and is_stepwells(type(values[0])) and isinstance(self.json, JSONPlainPayloadConverter):
            # That one would sort the keys of a step's values, and make six bytes of each accented letter.
            return [Payload(metadata={"encoding": JSON_ENCODING}, data=to_json(values[0]))]
        payloads: list[Payload] = super().to_payloads(values)  # type: ignore[safe-super]
        return payloads

    def from_payloads(self, payloads: Sequence[Payload], type_hints: list[type] | None = None) -> list[Any]:
        decode = super().from_payloads  # type: ignore[safe-super]
        if not (starting := self.starting) or starting.payloads:
            return decode(payloads, type_hints)
        starting.payloads.extend(payloads)
        if starting.is_saga and not type_hints and len(payloads) < len(starting.parameter_types):
            # The SDK drops every type once a parameter with a default is not given.
            type_hints = starting.parameter_types[: len(payloads)]
        try:
            values = decode(payloads, type_hints)
        except ValidationError as error:
            starting.rejection = None if starting.is_continued else _bad_input(starting.workflow_type, problems(error))
            try:
                pairs = zip(payloads, type_hints or (), strict=True)
                values = [
                    _timeless(one, hint) if _is_json(one, hint) else decode([one], [hint])[0] for one, hint in pairs
                ]
            except ValueError:
                raise starting.rejection or error from None
        # Null and bytes have encodings of their own, which ignore the hint.
        for value, hint in zip(values, type_hints or (), strict=False):
            if starting.is_saga and not starting.is_continued and isinstance(value, bytes | None) and _is_model(hint):
                raise _bad_input(starting.workflow_type, f"it must be an object with the fields {_fields(hint)}")
        return values

    @property
    def json(self) -> object:
        return getattr(self, "converters", {}).get(JSON_ENCODING)


class _Mixed(ABCMeta):
    """Its classes have no name to be found by, and an activity in a process pool is sent its converter by pickle."""


@cache
def failing_on_bad_input(converter: type[PayloadConverter]) -> Any:
    return _Mixed(converter.__name__, (FailsOnBadInput, converter), {})


copyreg.pickle(_Mixed, lambda mixed: (failing_on_bad_input, (mixed.__bases__[1],)))


def _is_json(payload: Payload, hint: type) -> bool:
    return payload.metadata.get("encoding") == JSON_ENCODING and hint is not RawValue


def _timeless(payload: Payload, hint: type) -> Any:
    return validator_for(TypeAdapter(hint), Checks.TIMELESS).validate_json(payload.data)


def expect_input(info: workflow.Info, *, is_saga: bool) -> None:
    """Each run has its own converter, which cannot otherwise tell the input from, say, an activity's result."""
    if converter := _converter():
        types = workflow._Runtime.current()._defn.arg_types or []  # type: ignore[attr-defined]
        converter.starting = _Starting(info.workflow_type, is_saga, bool(info.continued_run_id), list(types))
    convert_for_saga(is_saga)


def convert_for_saga(is_saga: bool) -> None:
    if (converter := _converter()) and isinstance(converter.json, JsonConverter):
        converter.json.for_saga = is_saga


def take_input(count: int) -> str | None:
    """The input as it came, packed as text. Decoded and encoded again, it might not be the same."""
    if not ((converter := _converter()) and (starting := converter.starting)):
        return None
    heard, converter.starting = starting.payloads[:count], None
    if starting.rejection and not was_valid_at_first("input"):
        raise starting.rejection
    return pack_input(heard) if len(heard) == count else None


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
