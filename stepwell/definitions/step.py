"""The `@step` decorator, for a function that runs in one database transaction, exactly once."""

from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import TYPE_CHECKING, Any, overload

from stepwell.definitions.definition import DEFAULT_TIMEOUT, Args, Definition, Result
from stepwell.store.isolation import parse_isolation_level

if TYPE_CHECKING:
    from stepwell.definitions.transaction import SyncTransaction, Transaction


class Step(Definition[*Args, Result]):
    """A function that commits exactly once each time that a saga runs it.

    Create a step with `@step`, and run it from a workflow with `saga.run`.

    Attributes:
        name: The step's name in the journal.
        function: The decorated function. Call it to reuse its code inside another step; its undo is then not run.
    """

    kind = "step"

    def __init__(
        self, function: Callable[..., Any], *, local: bool, isolation_level: str | None = None, **options: Any
    ) -> None:
        super().__init__(function, **options)
        self.local = local
        self.isolation_level = isolation_level and parse_isolation_level(isolation_level)

    @overload
    def undo(
        self, function: "Callable[[Transaction, *Args, Result], Awaitable[None]]", /
    ) -> "Callable[[Transaction, *Args, Result], Awaitable[None]]": ...

    @overload
    def undo(
        self, function: "Callable[[SyncTransaction, *Args, Result], None]", /
    ) -> "Callable[[SyncTransaction, *Args, Result], None]": ...

    def undo(self, function: Callable[..., Any], /) -> Callable[..., Any]:
        """Attach the step's compensation, which runs once if the step committed and its saga is undone.

        Args:
            function: The compensation. It takes a transaction, the step's arguments and then the step's result.

        Returns:
            `function` itself, so that this method works as a decorator.

        Raises:
            TypeError: If the step already has an undo or is a point of no return, or the parameters do not match.
        """
        self._accept_undo(function)
        return function


AnyStep = Step[*tuple[Any, ...], Any]


class _StepDecorator:
    """Makes a function a step: one database transaction, committed exactly once. The options are listed on `step`."""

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
"""Make a function a step: one database transaction, committed exactly once.

The function takes a `Transaction`, or a `SyncTransaction` if it is a plain `def`, followed by positional
arguments. Use the decorator bare, or with options.

Args:
    name: The step's name in the journal. It is the function's name by default, so pass the old name when you
        rename the function.
    version: A number that is recorded with each commit, for people who read the journal. It is not part of the
        step's identity.
    point_of_no_return: Whether the saga only goes forward once this step commits. Nothing before it is undone.
    local: Whether to try the step first as a local activity, which is the default. Turn this off for a step that
        takes seconds.
    timeout: How long one attempt may take, and so how long a frozen worker keeps its locks. It is 10 seconds by
        default.
    isolation_level: The transaction's isolation level, such as `"SERIALIZABLE"`. It is the engine's by default.

Returns:
    A `Step` to list in `steps=[...]`, or a decorator if only options were given.

Raises:
    TypeError: If the function is a generator or an unbound method, or its parameters do not fit.
    ValueError: If `name`, `timeout` or `isolation_level` is invalid.
"""
