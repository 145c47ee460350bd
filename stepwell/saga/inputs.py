"""Keep a workflow's input for recovery, and make bad input fail the workflow and not only its task."""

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

from stepwell.errors import StepwellError, describe_validation_error
from stepwell.protocol.values.exact import was_valid_in_original_run
from stepwell.protocol.values.validators import Checks, validator_for
from stepwell.protocol.workflow_input import pack_input
from stepwell.saga.converter import JSON_ENCODING, JsonConverter, is_stepwell_type


@dataclass
class _PendingInput:
    """What the converter knows about a run whose input is being decoded."""

    workflow_type: str
    is_saga: bool
    is_continued: bool
    """If so, its input came from the workflow's own code, and a mismatch is a bug for a deploy to fix."""
    parameter_types: list[type]
    payloads: list[Payload] = field(default_factory=list)
    rejection: StepwellError | None = None
    """The error from a check that may have passed when the run began, such as a check that a date is in the future."""


class FailsOnBadInput(PayloadConverter):
    """A mixin for the client's payload converter, since input is decoded before any interceptor runs."""

    pending_input: _PendingInput | None = None
    """Set until the input of this converter's workflow has been decoded."""

    def to_payloads(self, values: Sequence[Any]) -> list[Payload]:
        if len(values) == 1 and is_stepwell_type(type(values[0])) and isinstance(self.json, JSONPlainPayloadConverter):
            # Temporal's default converter would sort the keys of a step's values, and escape each accent.
            return [Payload(metadata={"encoding": JSON_ENCODING}, data=to_json(values[0]))]
        payloads: list[Payload] = super().to_payloads(values)  # type: ignore[safe-super]
        return payloads

    def from_payloads(self, payloads: Sequence[Payload], type_hints: list[type] | None = None) -> list[Any]:
        decode = super().from_payloads  # type: ignore[safe-super]
        if not (pending_input := self.pending_input) or pending_input.payloads:
            return decode(payloads, type_hints)
        pending_input.payloads.extend(payloads)
        if pending_input.is_saga and not type_hints and len(payloads) < len(pending_input.parameter_types):
            # The SDK drops every type once a parameter with a default is not given.
            type_hints = pending_input.parameter_types[: len(payloads)]
        try:
            values = decode(payloads, type_hints)
        except ValidationError as error:
            pending_input.rejection = (
                None
                if pending_input.is_continued
                else _bad_input(pending_input.workflow_type, describe_validation_error(error))
            )
            try:
                pairs = zip(payloads, type_hints or (), strict=True)
                values = [
                    _decode_without_time_checks(payload, hint)
                    if _is_json(payload, hint)
                    else decode([payload], [hint])[0]
                    for payload, hint in pairs
                ]
            except ValueError:
                raise pending_input.rejection or error from None
        # Null and bytes have encodings of their own, which ignore the hint.
        for value, hint in zip(values, type_hints or (), strict=False):
            if (
                pending_input.is_saga
                and not pending_input.is_continued
                and isinstance(value, bytes | None)
                and _is_model(hint)
            ):
                raise _bad_input(
                    pending_input.workflow_type, f"it must be an object with the fields {_required_fields(hint)}"
                )
        return values

    @property
    def json(self) -> object:
        """The converter's part that handles JSON, if it has one."""
        return getattr(self, "converters", {}).get(JSON_ENCODING)


class _MixedConverterType(ABCMeta):
    """The metaclass of converters that have the mixin, which lets them be pickled though they cannot be imported.

    An activity in a process pool is sent its converter by pickle.
    """


@cache
def with_input_checks(converter: type[PayloadConverter]) -> Any:
    """Return a subclass of a payload converter that has the `FailsOnBadInput` mixin."""
    return _MixedConverterType(converter.__name__, (FailsOnBadInput, converter), {})


copyreg.pickle(_MixedConverterType, lambda mixed: (with_input_checks, (mixed.__bases__[1],)))


def _is_json(payload: Payload, hint: type) -> bool:
    return payload.metadata.get("encoding") == JSON_ENCODING and hint is not RawValue


def _decode_without_time_checks(payload: Payload, hint: type) -> Any:
    return validator_for(TypeAdapter(hint), Checks.TIMELESS).validate_json(payload.data)


def expect_input(info: workflow.Info, *, is_saga: bool) -> None:
    """Tell this run's converter that the input comes next, which it cannot tell from an activity's result."""
    if converter := _converter():
        types = workflow._Runtime.current()._defn.arg_types or []  # type: ignore[attr-defined]
        converter.pending_input = _PendingInput(info.workflow_type, is_saga, bool(info.continued_run_id), list(types))
    convert_for_saga(is_saga)


def convert_for_saga(is_saga: bool) -> None:
    """Choose the format of this run's payloads: Pydantic's for a saga, and otherwise Temporal's default."""
    if (converter := _converter()) and isinstance(converter.json, JsonConverter):
        converter.json.for_saga = is_saga


def take_input(count: int) -> str | None:
    """Return the input's original payloads, packed as text. Decoding and encoding them again might change them."""
    converter = _converter()
    if converter is None or converter.pending_input is None:
        return None
    pending_input, converter.pending_input = converter.pending_input, None
    payloads = pending_input.payloads[:count]
    if pending_input.rejection and not was_valid_in_original_run("input"):
        raise pending_input.rejection
    return pack_input(payloads) if len(payloads) == count else None


def _converter() -> FailsOnBadInput | None:
    converter = workflow.payload_converter()
    converter = getattr(converter, "_inner_payload_converter", converter)
    return converter if isinstance(converter, FailsOnBadInput) else None


def check_argument_count(run: Callable[..., Any], args: Sequence[Any]) -> None:
    """Fail the workflow if its run method cannot take this many arguments."""
    signature = inspect.signature(run)
    try:
        signature.bind(None, *args)
    except TypeError:
        _, *parameters = signature.parameters.values()
        takes = "; ".join(map(_describe_parameter, parameters))
        given = f"{len(args) or 'no'} argument{'' if len(args) == 1 else 's'}"
        raise _bad_input(
            workflow.info().workflow_type, f"it was given {given}, and takes {len(parameters)} ({takes or 'none'})"
        ) from None


def check_arguments_before_init() -> None:
    """Run `check_argument_count` before an `@workflow.init` method, whose `TypeError` would only fail the task."""
    runtime: Any = workflow._Runtime.current()
    # No interceptor runs before it. An SDK that lacks this private method fails only the task, as it would anyway.
    instantiate = getattr(runtime, "_instantiate_workflow_object", None)
    init = getattr(runtime._defn.cls.__init__, "__code__", None)
    if not (instantiate and init and init.co_argcount > 1):
        return

    def check_and_instantiate() -> Any:
        check_argument_count(runtime._defn.run_fn, runtime._workflow_input.args)
        return instantiate()

    runtime._instantiate_workflow_object = check_and_instantiate


def _describe_parameter(parameter: inspect.Parameter) -> str:
    if _is_model(parameter.annotation):
        return f"{parameter.name}, an object with the fields {_required_fields(parameter.annotation)}"
    return parameter.name


def _is_model(hint: Any) -> bool:
    return inspect.isclass(hint) and issubclass(hint, BaseModel)


def _required_fields(model: Any) -> str:
    return ", ".join(field.alias or name for name, field in model.model_fields.items() if field.is_required())


def _bad_input(workflow_type: str, problem: str) -> StepwellError:
    return StepwellError(f"Invalid input for {workflow_type}: {problem}", type="InvalidInput")
