"""What a step is, and what it shares with an effect. Both sides read this: workflows and activities."""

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
from stepwell.errors import problems
from stepwell.protocol.values import Json, Unstorable, Written, check_size, from_plain, write_value
from stepwell.protocol.values.notes import Notes
from stepwell.text.escaping import printable

if TYPE_CHECKING:
    pass

Args = TypeVarTuple("Args")
Result = TypeVar("Result")

DEFAULT_TIMEOUT = timedelta(seconds=10)


class Definition(Generic[*Args, Result]):
    """What a step and an effect share: a name in the journal, and typed arguments and a result that can be stored."""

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
        self._first = "tx" if self.kind == "step" else "attempt"

        if not self.name.replace("-", "_").replace(".", "_").isidentifier():
            raise ValueError(f"{self.name!r} cannot name a step. Give name=, in letters, digits, '_', '-' and '.'.")
        if timeout <= timedelta(0):
            raise ValueError(f"The timeout of {self.kind} {self.name} must be above zero.")
        self.signature = self._stored_parameters(function)

    def _stored_parameters(self, function: Callable[..., Any]) -> inspect.Signature:
        """Those that `saga.run` passes. Keyword parameters keep their defaults, as those of a partial do."""
        parameters = list(inspect.signature(function).parameters.values())
        passed = [one for one in parameters if one.kind in (*POSITIONAL, one.VAR_POSITIONAL)]
        if not passed or any(one.kind is one.KEYWORD_ONLY and one.default is one.empty for one in parameters):
            first = "a transaction" if self.kind == "step" else "an attempt"
            raise TypeError(f"{self._title} must take {first}, and then only parameters that go by position.")
        if passed[0].name in ("self", "cls"):
            raise TypeError(f"{self._title} is a method. Make it from an instance: {self.kind}(instance.{self.name}).")
        return inspect.Signature(passed[passed[0].kind in POSITIONAL :])

    @property
    def undo_function(self) -> Callable[..., Any] | None:
        return self.undo_binding.function if self.undo_binding else None

    @property
    def leaves_a_mark(self) -> bool:
        """Whether undoing its saga has to deal with it."""
        return self.undo_function is not None

    @property
    def activity_timeout(self) -> timedelta:
        return self.timeout

    @property
    def heartbeat_timeout(self) -> timedelta | None:
        return None

    @property
    def transactional(self) -> list[Callable[..., Any]]:
        """The user's functions that are given a transaction."""
        return [self.function, *filter(None, [self.undo_function])]

    def _accept_undo(self, function: Callable[..., Any]) -> None:
        if self.point_of_no_return:
            raise TypeError(f"{self._title} is a point of no return, so an undo of it would never run.")
        self.undo_binding = self._bind("undo", self.undo_binding, function, self._first, "result")
        self._undo_fingerprint = self._undo_fingerprint or fingerprint(function)

    def stands_for(self, given: "AnyDefinition") -> bool:
        """Whether running this one does what was asked of `given`, which may be a sandbox's copy of it."""
        if (self.kind, self.point_of_no_return) != (given.kind, given.point_of_no_return):
            return False
        # The copy may lack the undo, which another module can attach.
        has_its_undo = given.undo_function in (None, self.undo_function) or (
            given._undo_fingerprint == self._undo_fingerprint
        )
        return has_its_undo and (self.function == given.function or self.fingerprint == given.fingerprint)

    def _bind(self, role: str, known: Binding | None, function: Callable[..., Any], first: str, *last: str) -> Binding:
        if known is None:
            return Binding(function, f"The {role} of {self.name}", first, self.signature, *last)
        # A sandbox imports the workflow's module again, and so attaches the same function again.
        if workflow.unsafe.in_sandbox() and name_of(known.function) == name_of(function):
            return known
        raise TypeError(f"{self._title} already has the {role} {name_of(known.function)}.")

    def write_arguments(self, args: Sequence[object]) -> list[Json]:
        """As plain JSON, without the notes that `encode_arguments` gives too."""
        return list(self.encode_arguments(args).plain)

    def encode_arguments(self, args: Sequence[object]) -> Written:
        """Raises `Unstorable` unless the step will be given exactly these values."""
        what = f"An argument of {self.kind} {self.name}"
        try:
            adapters = self._adapters_for(args)
        except TypeError as error:
            advice = " A parameter that a decorator supplies must be keyword-only, with a default."
            raise TypeError(f"{self._title}: {error}.{advice * hasattr(self.function, '__wrapped__')}") from None
        written = [write_value(value, what, adapter) for value, (_, adapter) in zip(args, adapters, strict=True)]
        plain, notes = [one.plain for one in written], [one.notes for one in written]
        check_size([plain, notes] if any(notes) else plain, what)
        return Written(plain, {"arguments": notes} if any(notes) else None)

    def with_defaults(self, plain: Sequence[Json], notes: Notes | None) -> Notes | None:
        """`notes`, and the defaults that this call runs with, which its undo must get even if they have changed."""
        defaults = {}
        for name, parameter in list(self.signature.parameters.items())[len(plain) :]:
            if _is_made_anew(parameter.default):
                made = _default_of(parameter)
                with suppress(Unstorable):
                    defaults[name] = list(write_value(made, name, self.parameter_adapters[name]))
            elif name in self._defaults:
                defaults[name] = self._defaults[name]
        return {**(notes or {}), "defaults": defaults} if defaults else notes

    def read_arguments(self, plain: Sequence[Json], notes: Notes | None = None) -> list[Any]:
        """Typed arguments. Defaults fill in for parameters that were added since they were recorded."""
        notes = notes or {}
        noted = notes.get("arguments") or [None] * len(plain)
        try:
            values = []
            for (name, adapter), value, note in zip(self._adapters_for(plain), plain, noted, strict=True):  # noqa: B007
                values.append(from_plain(value, adapter, note))
            for name, parameter in list(self.signature.parameters.items())[len(plain) :]:
                recorded = notes.get("defaults", {}).get(name)
                if recorded not in (None, self._defaults.get(name)):
                    values.append(from_plain(recorded[0], self.parameter_adapters[name], recorded[1]))
                elif parameter.kind in POSITIONAL:
                    values.append(_default_of(parameter))
        except ValidationError as error:
            # The workflow checked them, so this is other code than wrote them: a bug, and not bad input.
            raise TypeError(f"this version of {self.name} cannot read {name}: {problems(error)}") from None
        return values

    def as_called(self, values: list[Any], given: int) -> list[Any]:
        """Without the defaults that the function would take by itself, which a decorator may want to fill in."""
        parameters = list(self.signature.parameters.values())
        while given < len(values) <= len(parameters) and values[-1] is parameters[len(values) - 1].default:
            values = values[:-1]
        return values

    def read_result(self, plain: Json, notes: Notes | None) -> Any:
        """`notes` are those of the whole call."""
        return from_plain(plain, self.result_adapter, (notes or {}).get("result"))

    def _adapters_for(self, args: Sequence[object]) -> list[tuple[str, TypeAdapter[Any]]]:
        self.signature.bind(*args)
        named = list(self.parameter_adapters.items())
        return [named[min(place, len(named) - 1)] for place in range(len(args))]

    @cached_property
    def _defaults(self) -> dict[str, list[Json]]:
        """Those that can be stored, each with its notes. Any other, such as a function, is part of the code."""
        stored = {}
        for name, parameter in self.signature.parameters.items():
            if parameter.default is not parameter.empty and not _is_made_anew(parameter.default):
                with suppress(Unstorable):
                    stored[name] = list(write_value(_default_of(parameter), name, self.parameter_adapters[name]))
        return stored

    @cached_property
    def hints(self) -> dict[str, Any]:
        hints = hints_of(self.function)
        if get_origin(hints.get("return")) in (Awaitable, Coroutine):
            hints["return"] = get_args(hints["return"])[-1]
        return hints

    @cached_property
    def parameter_adapters(self) -> dict[str, TypeAdapter[Any]]:
        return {name: TypeAdapter(self.hints.get(name, Any)) for name in self.signature.parameters}

    @cached_property
    def result_adapter(self) -> TypeAdapter[Result]:
        return TypeAdapter(self.hints.get("return", Any))

    if not TYPE_CHECKING:  # so that the type checker still refuses the call

        def __call__(self, *_args, **_options):
            raise TypeError(
                f"{self._title} is run by a saga: saga.run({self.name}, ...). To use its code inside another, call "
                f"{self.name}.function(...); its undo is then not run."
            )

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name}>"


AnyDefinition = Definition[*tuple[Any, ...], Any]


class Bundle(ABC):
    """Steps and effects that belong together, such as an agent's. It is listed in `steps=[...]` as one."""

    modules: set[str]
    """Those that a workflow's sandbox should share with the worker."""

    @property
    @abstractmethod
    def definitions(self) -> Sequence[AnyDefinition]: ...


def _default_of(parameter: inspect.Parameter) -> Any:
    """Under Pydantic's `validate_call`, it may be given as `Field(default=...)`."""
    default = parameter.default
    if _is_made_anew(default):
        return default.get_default(call_default_factory=True)
    return default.default if isinstance(default, FieldInfo) and not default.is_required() else default


def _is_made_anew(default: object) -> bool:
    return isinstance(default, FieldInfo) and default.default_factory is not None


def summary_of(function: Callable[..., Any]) -> str:
    """The line that Temporal's web UI shows beside a step or an undo."""
    line = (doc_of(function) or name_of(function).replace("_", " ").strip().capitalize() or "Step").splitlines()[0]
    return printable(line.rstrip("."), limit=100)
