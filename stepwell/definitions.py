"""What a step is, and what it shares with an effect. Both sides read this: workflows and activities."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, TypeVarTuple, get_type_hints, overload

from pydantic import TypeAdapter, ValidationError

from stepwell.errors import SetupError, problems
from stepwell.text import printable
from stepwell.values import Json, check_size, from_plain, to_faithful_plain

if TYPE_CHECKING:
    from stepwell.steps.transaction import SyncTransaction, Transaction

Args = TypeVarTuple("Args")
Result = TypeVar("Result")
Resource = TypeVar("Resource")

DEFAULT_TIMEOUT = timedelta(seconds=10)
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Definition(Generic[*Args, Result]):
    """What a step and an effect share: a name in the journal, and typed arguments and a result that can be stored."""

    kind: ClassVar[str]
    local = False

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None,
        version: int,
        point_of_no_return: bool,
        timeout: timedelta,
    ) -> None:
        self.function = function
        self.undo_function: Callable[..., Any] | None = None
        self.name = name or function.__name__
        self.version = version
        self.point_of_no_return = point_of_no_return
        self.timeout = timeout
        self.summary = summary_of(function)
        self.__doc__ = function.__doc__
        self._title = f"{self.kind.capitalize()} {self.name}"
        self._first = "tx" if self.kind == "step" else "attempt"

        if not self.name.replace("-", "_").replace(".", "_").isidentifier():
            raise ValueError(f"{self.name!r} cannot name a step. Use letters, digits, '_', '-' and '.'.")
        if timeout <= timedelta(0):
            raise ValueError(f"The timeout of {self.kind} {self.name} must be above zero.")
        parameters = list(inspect.signature(function).parameters.values())
        if not parameters or any(parameter.kind not in _POSITIONAL for parameter in parameters):
            first = "a transaction" if self.kind == "step" else "an attempt"
            raise TypeError(f"{self._title} must take {first}, and then only plain positional parameters.")
        self.signature = inspect.Signature(parameters[1:])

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
        if self.undo_function:
            raise TypeError(f"{self._title} already has the undo {self.undo_function.__name__}.")
        self._require_parameters("undo", function, self._first, "result")
        self.undo_function = function

    def _require_parameters(self, role: str, function: Callable[..., Any], first: str, *last: str) -> None:
        expected = [first, *self.signature.parameters, *last]
        try:
            inspect.signature(function).bind(*expected)
        except TypeError:
            raise TypeError(f"The {role} of {self.name} must take ({', '.join(expected)}).") from None

    def write_arguments(self, args: Sequence[object]) -> list[Json]:
        """As plain JSON, provided that the step will be given equal values."""
        what = f"An argument of {self.kind} {self.name}"
        try:
            given = self.signature.bind(*args).arguments
        except TypeError as error:
            raise TypeError(f"{self._title}: {error}") from None
        plain = [to_faithful_plain(value, what, self.parameter_adapters[name]) for name, value in given.items()]
        check_size(plain, what)
        return plain

    def read_arguments(self, plain: Sequence[Json]) -> list[Any]:
        """Typed arguments. Defaults fill in for parameters that were added since they were recorded."""
        adapters = self.parameter_adapters
        bound = self.signature.bind(*plain)
        for name, value in bound.arguments.items():
            try:
                bound.arguments[name] = from_plain(value, adapters[name])
            except ValidationError as error:
                # The workflow checked them, so this is other code than wrote them: a bug, and not bad input.
                raise TypeError(f"this version of {self.name} cannot read {name}: {problems(error)}") from None
        bound.apply_defaults()
        return list(bound.args)

    @cached_property
    def hints(self) -> dict[str, Any]:
        return get_type_hints(self.function, include_extras=True)

    @cached_property
    def parameter_adapters(self) -> dict[str, TypeAdapter[Any]]:
        return {name: TypeAdapter(self.hints.get(name, Any)) for name in self.signature.parameters}

    @cached_property
    def result_adapter(self) -> TypeAdapter[Result]:
        return TypeAdapter(self.hints.get("return", Any))

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name}>"


class Step(Definition[*Args, Result]):
    """A function that commits exactly once for each time that a saga runs it. Made by `@step`."""

    kind = "step"

    def __init__(self, function: Callable[..., Any], *, local: bool, **options: Any) -> None:
        super().__init__(function, **options)
        self.local = local

    @overload
    def undo(
        self, function: "Callable[[Transaction, *Args, Result], Awaitable[None]]", /
    ) -> "Callable[[Transaction, *Args, Result], Awaitable[None]]": ...

    @overload
    def undo(
        self, function: "Callable[[SyncTransaction, *Args, Result], None]", /
    ) -> "Callable[[SyncTransaction, *Args, Result], None]": ...

    def undo(self, function: Callable[..., Any], /) -> Callable[..., Any]:
        """Runs once if this step committed and its saga is undone. It is given the step's arguments and result."""
        self._accept_undo(function)
        return function


AnyDefinition = Definition[*tuple[Any, ...], Any]
AnyStep = Step[*tuple[Any, ...], Any]


class Bundle(ABC):
    """Steps and effects that belong together, such as an agent's. It is listed in `steps=[...]` as one."""

    modules: set[str]
    """Those that a workflow's sandbox should share with the worker."""

    @property
    @abstractmethod
    def definitions(self) -> Sequence[AnyDefinition]: ...


def find_resource(resources: Sequence[object], kind: type[Resource]) -> Resource:
    for resource in resources:
        if isinstance(resource, kind):
            return resource
    raise SetupError(f"This worker has no {kind.__name__}. Add one to resources=[...].")


def summary_of(function: Callable[..., Any]) -> str:
    """The line that Temporal's web UI shows beside a step or an undo."""
    line = (inspect.getdoc(function) or function.__name__.replace("_", " ").capitalize()).splitlines()[0]
    return printable(line.rstrip("."), limit=100)


class _StepDecorator:
    """Makes a function a step: one database transaction, committed exactly once.

    Use it bare, or with options:

    - `name`: what the journal calls it; the function's name by default. Keep the old one when you rename.
    - `version`: recorded with each commit, for people who read the journal. It is no part of the step's identity.
    - `point_of_no_return`: once it commits, the saga only goes forward, and nothing before it is undone.
    - `local`: whether to try it first as a local activity. Turn that off for a step that takes seconds.
    - `timeout`: how long one attempt may take, and so how long a frozen worker keeps its locks; 10 seconds by default.
    """

    def __init__(self, **options: Any) -> None:
        self._options = options

    @overload
    def __call__(self, function: "Callable[[Transaction, *Args], Awaitable[Result]]", /) -> Step[*Args, Result]: ...

    @overload
    def __call__(self, function: "Callable[[SyncTransaction, *Args], Result]", /) -> Step[*Args, Result]: ...

    @overload
    def __call__(
        self,
        /,
        *,
        name: str = ...,
        version: int = ...,
        point_of_no_return: bool = ...,
        local: bool = ...,
        timeout: timedelta = ...,
    ) -> "_StepDecorator": ...

    def __call__(self, function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
        options = self._options | options
        return _StepDecorator(**options) if function is None else Step(function, **options)


step = _StepDecorator(name=None, version=1, point_of_no_return=False, local=True, timeout=DEFAULT_TIMEOUT)
