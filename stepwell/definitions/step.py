"""A step: a function that runs in one database transaction, exactly once."""

from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import TYPE_CHECKING, Any, overload

from stepwell.definitions.definition import DEFAULT_TIMEOUT, Args, Definition, Result
from stepwell.store.isolation import isolation_level_named

if TYPE_CHECKING:
    from stepwell.definitions.transaction import SyncTransaction, Transaction


class Step(Definition[*Args, Result]):
    """A function that commits exactly once for each time that a saga runs it. Made by `@step`."""

    kind = "step"

    def __init__(
        self, function: Callable[..., Any], *, local: bool, isolation_level: str | None = None, **options: Any
    ) -> None:
        super().__init__(function, **options)
        self.local = local
        self.isolation_level = isolation_level and isolation_level_named(isolation_level)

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


AnyStep = Step[*tuple[Any, ...], Any]


class _StepDecorator:
    """Makes a function a step: one database transaction, committed exactly once.

    Use it bare, or with options:

    - `name`: what the journal calls it; the function's name by default. Keep the old one when you rename.
    - `version`: recorded with each commit, for people who read the journal. It is no part of the step's identity.
    - `point_of_no_return`: once it commits, the saga only goes forward, and nothing before it is undone.
    - `local`: whether to try it first as a local activity. Turn that off for a step that takes seconds.
    - `timeout`: how long one attempt may take, and so how long a frozen worker keeps its locks; 10 seconds by default.
    - `isolation_level`: that of its transaction, such as `"SERIALIZABLE"`; the engine's by default.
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
        isolation_level: str = ...,
    ) -> "_StepDecorator": ...

    def __call__(self, function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
        options = self._options | options
        return _StepDecorator(**options) if function is None else Step(function, **options)


step = _StepDecorator(name=None, version=1, point_of_no_return=False, local=True, timeout=DEFAULT_TIMEOUT)
