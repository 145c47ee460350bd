"""The base class of steps and effects. Both workflow code and activity code use it."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, TypeVarTuple, get_args, get_origin

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo
from temporalio import workflow

from stepwell.definitions.callables import POSITIONAL, Binding, doc_of, fingerprint, hints_of, name_of, require_callable
from stepwell.errors import describe_validation_error
from stepwell.protocol.values import Json, Serialized, Unstorable, check_size, from_plain, write_value
from stepwell.protocol.values.notes import Notes
from stepwell.text.escaping import printable

Args = TypeVarTuple("Args")
Result = TypeVar("Result")

DEFAULT_TIMEOUT = timedelta(seconds=10)


class Definition(Generic[*Args, Result]):
    """The base of `Step` and `Effect`: a named function whose typed arguments and result the journal can store."""

    kind: ClassVar[str]
    local = False
    isolation_level: str | None = None

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None,
        version: int,
        point_of_no_return: bool,
        timeout: timedelta,
    ) -> None:
        require_callable(function, f"The {self.kind} {name or name_of(function)}")
        self.function = function
        self.fingerprint = fingerprint(function)
        self.undo_binding: Binding | None = None
        self._undo_fingerprint: object = None
        self.name = name or name_of(function)
        self.version = version
        self.point_of_no_return = point_of_no_return
        self.timeout = timeout
        self.summary = summary_of(function)
        self.__doc__ = doc_of(function)
        self._title = f"{self.kind.capitalize()} {self.name}"
        self._first_parameter = "tx" if self.kind == "step" else "attempt"

        if not self.name.replace("-", "_").replace(".", "_").isidentifier():
            raise ValueError(f"{self.name!r} cannot name a step. Give name=, in letters, digits, '_', '-' and '.'.")
        if timeout <= timedelta(0):
            raise ValueError(f"The timeout of {self.kind} {self.name} must be above zero.")
        self.signature = self._stored_parameters(function)

    def _stored_parameters(self, function: Callable[..., Any]) -> inspect.Signature:
        """Return the parameters that `saga.run` passes. Keyword-only ones keep their defaults, as in a partial."""
        parameters = list(inspect.signature(function).parameters.values())
        passed = [parameter for parameter in parameters if parameter.kind in (*POSITIONAL, parameter.VAR_POSITIONAL)]
        if not passed or any(
            parameter.kind is parameter.KEYWORD_ONLY and parameter.default is parameter.empty
            for parameter in parameters
        ):
            first = "a transaction" if self.kind == "step" else "an attempt"
            raise TypeError(f"{self._title} must take {first}, and then only parameters that go by position.")
        if passed[0].name in ("self", "cls"):
            raise TypeError(f"{self._title} is a method. Make it from an instance: {self.kind}(instance.{self.name}).")
        # The first parameter receives the transaction or the attempt. If it is `*args`, it receives the rest too.
        return inspect.Signature(passed[1:] if passed[0].kind in POSITIONAL else passed)

    @property
    def undo_function(self) -> Callable[..., Any] | None:
        """The function that was attached with `undo`, if any."""
        return self.undo_binding.function if self.undo_binding else None

    @property
    def leaves_a_mark(self) -> bool:
        """Whether undoing a saga has to deal with a committed call of this definition."""
        return self.undo_function is not None

    @property
    def activity_timeout(self) -> timedelta:
        """The timeout of one attempt of the activity that runs this definition."""
        return self.timeout

    @property
    def heartbeat_timeout(self) -> timedelta | None:
        """The heartbeat timeout of the activity that runs this definition, if it has one."""
        return None

    @property
    def transactional(self) -> list[Callable[..., Any]]:
        """The user's functions that are given a transaction."""
        return [self.function, self.undo_function] if self.undo_function else [self.function]

    def _accept_undo(self, function: Callable[..., Any]) -> None:
        """Attach `function` as the undo, or raise `TypeError` if it cannot be one."""
        if self.point_of_no_return:
            raise TypeError(f"{self._title} is a point of no return, so an undo of it would never run.")
        self.undo_binding = self._bind("undo", self.undo_binding, function, self._first_parameter, "result")
        self._undo_fingerprint = self._undo_fingerprint or fingerprint(function)

    def is_equivalent_to(self, other: "AnyDefinition") -> bool:
        """Return whether this definition can run in place of `other`, which may be a sandbox's copy of it."""
        if (self.kind, self.point_of_no_return) != (other.kind, other.point_of_no_return):
            return False
        # The copy may lack the undo, because another module can attach it.
        if other.undo_function not in (None, self.undo_function) and other._undo_fingerprint != self._undo_fingerprint:
            return False
        return self.function == other.function or self.fingerprint == other.fingerprint

    def _bind(self, role: str, known: Binding | None, function: Callable[..., Any], first: str, *last: str) -> Binding:
        """Return the binding for an undo or a hook. `known` is the one that already has this role, if any."""
        if known is None:
            return Binding(function, f"The {role} of {self.name}", first, self.signature, *last)
        # A sandbox imports the workflow's module again, and so attaches the same function again.
        if workflow.unsafe.in_sandbox() and name_of(known.function) == name_of(function):
            return known
        raise TypeError(f"{self._title} already has the {role} {name_of(known.function)}.")

    def write_arguments(self, args: Sequence[object]) -> list[Json]:
        """Serialize a call's arguments as plain JSON, without the notes that `encode_arguments` adds."""
        return list(self.encode_arguments(args).plain)

    def encode_arguments(self, args: Sequence[object]) -> Serialized:
        """Serialize a call's arguments as plain JSON with notes.

        Raises:
            TypeError: If the number of arguments is wrong.
            Unstorable: If the function would not receive exactly these values.
        """
        what = f"An argument of {self.kind} {self.name}"
        try:
            adapters = self._adapters_for(args)
        except TypeError as error:
            message = f"{self._title}: {error}."
            if hasattr(self.function, "__wrapped__"):
                message += " A parameter that a decorator supplies must be keyword-only, with a default."
            raise TypeError(message) from None
        written = [write_value(value, what, adapter) for value, (_, adapter) in zip(args, adapters, strict=True)]
        plain = [argument.plain for argument in written]
        notes = [argument.notes for argument in written]
        check_size([plain, notes] if any(notes) else plain, what)
        return Serialized(plain, {"arguments": notes} if any(notes) else None)

    def with_defaults(self, plain: Sequence[Json], notes: Notes | None) -> Notes | None:
        """Add to `notes` the defaults that this call runs with, so that its undo gets them even if they change."""
        defaults = {}
        for name, parameter in list(self.signature.parameters.items())[len(plain) :]:
            if _has_default_factory(parameter.default):
                default = _default_of(parameter)
                with suppress(Unstorable):
                    defaults[name] = list(write_value(default, name, self.parameter_adapters[name]))
            elif name in self._stored_defaults:
                defaults[name] = self._stored_defaults[name]
        return {**(notes or {}), "defaults": defaults} if defaults else notes

    def read_arguments(self, plain: Sequence[Json], notes: Notes | None = None) -> list[Any]:
        """Deserialize a call's arguments. Defaults fill in for parameters that were added after it was recorded."""
        notes = notes or {}
        argument_notes = notes.get("arguments") or [None] * len(plain)
        try:
            values = []
            for (name, adapter), value, note in zip(self._adapters_for(plain), plain, argument_notes, strict=True):  # noqa: B007
                values.append(from_plain(value, adapter, note))
            for name, parameter in list(self.signature.parameters.items())[len(plain) :]:
                recorded = notes.get("defaults", {}).get(name)
                if recorded not in (None, self._stored_defaults.get(name)):
                    values.append(from_plain(recorded[0], self.parameter_adapters[name], recorded[1]))
                elif parameter.kind in POSITIONAL:
                    values.append(_default_of(parameter))
        except ValidationError as error:
            # The workflow validated the arguments, so the code has changed since. That is a bug, not bad input.
            raise TypeError(
                f"this version of {self.name} cannot read {name}: {describe_validation_error(error)}"
            ) from None
        return values

    def without_trailing_defaults(self, values: list[Any], given: int) -> list[Any]:
        """Drop trailing defaults beyond the `given` arguments, because a decorator may want to fill those in."""
        parameters = list(self.signature.parameters.values())
        while given < len(values) <= len(parameters) and values[-1] is parameters[len(values) - 1].default:
            values = values[:-1]
        return values

    def read_result(self, plain: Json, notes: Notes | None) -> Any:
        """Deserialize a call's result. `notes` are the notes of the whole call."""
        return from_plain(plain, self.result_adapter, (notes or {}).get("result"))

    def _adapters_for(self, args: Sequence[object]) -> list[tuple[str, TypeAdapter[Any]]]:
        """Return the parameter name and type adapter for each argument. Extra arguments belong to `*args`."""
        self.signature.bind(*args)
        adapters = list(self.parameter_adapters.items())
        return [adapters[min(index, len(adapters) - 1)] for index in range(len(args))]

    @cached_property
    def _stored_defaults(self) -> dict[str, list[Json]]:
        """The defaults that can be serialized, with their notes. Any other, such as a function, counts as code."""
        stored = {}
        for name, parameter in self.signature.parameters.items():
            if parameter.default is not parameter.empty and not _has_default_factory(parameter.default):
                with suppress(Unstorable):
                    stored[name] = list(write_value(_default_of(parameter), name, self.parameter_adapters[name]))
        return stored

    @cached_property
    def hints(self) -> dict[str, Any]:
        """The function's type hints. An awaitable return type is replaced by the type that it yields."""
        hints = hints_of(self.function)
        if get_origin(hints.get("return")) in (Awaitable, Coroutine):
            hints["return"] = get_args(hints["return"])[-1]
        return hints

    @cached_property
    def parameter_adapters(self) -> dict[str, TypeAdapter[Any]]:
        """The Pydantic type adapter of each parameter, by name."""
        return {name: TypeAdapter(self.hints.get(name, Any)) for name in self.signature.parameters}

    @cached_property
    def result_adapter(self) -> TypeAdapter[Result]:
        """The Pydantic type adapter of the result."""
        return TypeAdapter(self.hints.get("return", Any))

    if not TYPE_CHECKING:  # Hidden from the type checker, so that it still rejects a direct call.

        def __call__(self, *_args, **_options):
            raise TypeError(
                f"{self._title} is run by a saga: saga.run({self.name}, ...). To use its code inside another, call "
                f"{self.name}.function(...); its undo is then not run."
            )

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name}>"


AnyDefinition = Definition[*tuple[Any, ...], Any]


class Bundle(ABC):
    """Steps and effects that belong together, such as an agent's. A bundle is one item in `steps=[...]`."""

    modules: set[str]
    """The modules that a workflow's sandbox should share with the worker."""

    @property
    @abstractmethod
    def definitions(self) -> Sequence[AnyDefinition]:
        """The steps and effects in this bundle."""

    def activities(self, define: Callable[..., Any]) -> Sequence[Callable[..., Any]]:
        """Return any activities of the bundle's own. `define` makes one from a name, a call's type and a handler."""
        return ()


def _default_of(parameter: inspect.Parameter) -> Any:
    """Return a parameter's default value. Under Pydantic's `validate_call`, it may be wrapped in `Field(...)`."""
    default = parameter.default
    if _has_default_factory(default):
        return default.get_default(call_default_factory=True)
    return default.default if isinstance(default, FieldInfo) and not default.is_required() else default


def _has_default_factory(default: object) -> bool:
    return isinstance(default, FieldInfo) and default.default_factory is not None


def summary_of(function: Callable[..., Any]) -> str:
    """Return the line that Temporal's web UI shows beside a step or an undo: from its docstring, or else its name."""
    text = doc_of(function) or name_of(function).replace("_", " ").strip().capitalize() or "Step"
    return printable(text.splitlines()[0].rstrip("."), limit=100)
