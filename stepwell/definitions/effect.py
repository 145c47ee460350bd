"""An effect: a call to the outside world, which no transaction can take back."""

import copy
import inspect
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import TYPE_CHECKING, Any, Concatenate, Self, TypedDict, TypeVar, Unpack, overload
from weakref import WeakSet

from temporalio.exceptions import ApplicationError

from stepwell.definitions.callables import Binding, name_of
from stepwell.definitions.definition import Args, Definition, Result
from stepwell.definitions.resources import Resource, find_resource
from stepwell.protocol.values import Json
from stepwell.protocol.values.notes import Notes
from stepwell.text.escaping import printable

if TYPE_CHECKING:
    from stepwell.definitions.transaction import SyncTransaction, Transaction

Undone = TypeVar("Undone")
Function = TypeVar("Function", bound=Callable[..., Any])
Hook = TypeVar(
    "Hook", bound="Callable[Concatenate[Transaction, ...], Any] | Callable[Concatenate[SyncTransaction, ...], Any]"
)

_LONGEST_HEARTBEAT_TIMEOUT = timedelta(seconds=10)


class NotDone(ApplicationError):
    """Raised by an effect to say that its request was certainly not carried out, so that it is safe to send again.

    Raised by a `verify`, it says that the provider has no record of the effect.

    Args:
        why: The reason, for people.
        retry_after: The least time to wait before the next attempt, such as a provider's `Retry-After`.
    """

    def __init__(self, why: str = "it was not carried out", *, retry_after: timedelta | None = None) -> None:
        super().__init__(printable(why), type="NotDone", next_retry_delay=retry_after)


@dataclass(frozen=True)
class Attempt:
    """The first argument of an effect, its undo and its `verify`. It holds no database connection."""

    key: str
    """The idempotency key to hand to the provider. It is the same for every attempt, and for `verify`."""
    saga_id: str
    """The id of the workflow that runs the effect."""
    undo_reason: str | None = None
    """Why the saga is being undone, or `None` while it goes forward."""
    _deadline: float = field(default=0, repr=False)
    _resources: Sequence[object] = field(default=(), repr=False)
    _database: Any = field(default=None, repr=False)
    _number: int = field(default=1, repr=False)

    @property
    def seconds_left(self) -> float:
        """The time until this attempt's deadline. Make it a blocking client's timeout, since no thread can be
        stopped.
        """
        return max(0.001, self._deadline - time.monotonic())

    def resource(self, kind: type[Resource]) -> Resource:
        """Return an object that the worker was given in `resources=[...]`, such as a client.

        Args:
            kind: The object's class, or a base class of it.

        Returns:
            The one resource of that class.

        Raises:
            SetupError: The worker has no such resource, or more than one.
        """
        return find_resource(self._resources, kind)


def deadline_of(attempt: Attempt) -> float:
    """Return the attempt's deadline, by `time.monotonic`."""
    return attempt._deadline


def number_of(attempt: Attempt) -> int:
    """Return how many attempts of the effect have begun, with this one."""
    return attempt._number


def database_of(attempt: Attempt) -> Any:
    """Return the worker's database, for Stepwell's own effects, such as an agent's turn."""
    return attempt._database


class Timing(TypedDict, total=False):
    """The options of an effect that `Effect.using` can change."""

    timeout: timedelta
    key_lifetime: timedelta | None
    settling: timedelta


class Effect(Definition[*Args, Result]):
    """A call to the outside world that is recorded before and after, and never repeated blindly.

    Make one with `@effect`, which describes the options, and run it with `Saga.run`.
    """

    kind = "effect"

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str | None = None,
        version: int = 1,
        point_of_no_return: bool = False,
        irreversible: bool = False,
        repeatable: bool = False,
        timeout: timedelta = timedelta(seconds=30),
        key_lifetime: timedelta | None = None,
        settling: timedelta = timedelta(minutes=5),
    ) -> None:
        super().__init__(function, name=name, version=version, point_of_no_return=point_of_no_return, timeout=timeout)
        if irreversible and repeatable:
            raise TypeError(f"Effect {self.name} cannot be both irreversible and harmless to repeat.")
        self.irreversible = irreversible
        self.repeatable = repeatable
        self.key_lifetime = key_lifetime
        self.settling = settling
        self.undoing: AnyEffect | None = None
        self.bindings: dict[str, Binding] = {}
        """The `verify`, `before` and `after` hooks, by those names."""
        self._copies: WeakSet[AnyEffect] = WeakSet()
        """The copies that `using` has made, which must get an undo that is declared later."""
        self._check_timing()

    @overload
    def undo(
        self, function: Callable[[Attempt, *Args, Result], Awaitable[Undone]], /
    ) -> "Effect[*Args, Result, Undone]": ...

    @overload
    def undo(self, function: Callable[[Attempt, *Args, Result], Undone], /) -> "Effect[*Args, Result, Undone]": ...

    def undo(self, function: Callable[..., Any], /) -> Any:
        """Declare the function that takes the effect back when its saga is undone. Use it as a decorator.

        Args:
            function: Takes an `Attempt`, the effect's arguments and its result.

        Returns:
            The undo, which is an effect too, with the same timing. It can have a `verify` and hooks of its own.

        Raises:
            TypeError: The effect is irreversible, is a point of no return or has an undo, or the parameters do not fit.
        """
        if self.irreversible:
            raise TypeError(f"Effect {self.name} is irreversible, so it can have no undo.")
        self._accept_undo(function)
        self.undoing = self.undoing or _UndoEffect(self, function)
        for changed in self._copies:
            changed._take_undo_of(self)
        return self.undoing

    @overload
    def verify(
        self, function: Callable[[Attempt, *Args], Awaitable[Result]], /
    ) -> Callable[[Attempt, *Args], Awaitable[Result]]: ...

    @overload
    def verify(self, function: Callable[[Attempt, *Args], Result], /) -> Callable[[Attempt, *Args], Result]: ...

    def verify(self, function: Callable[..., Any], /) -> Callable[..., Any]:
        """Declare the function that looks the effect up when its outcome is unknown. Use it as a decorator.

        Args:
            function: Takes what the effect takes. It returns the effect's result, raises the `Refused` that the effect
                would have raised, or raises `NotDone` if the provider has no record of it.

        Returns:
            The same function.

        Raises:
            TypeError: The effect has a `verify` already, or the parameters do not fit.
        """
        return self._hook("verify", function, "attempt")

    def before(self, function: Hook, /) -> Hook:
        """Declare a function that runs in the commit that reserves the effect. Use it as a decorator.

        Args:
            function: Takes a transaction and the effect's arguments. If it raises `Refused`, nothing is sent.

        Returns:
            The same function.

        Raises:
            TypeError: The effect has this hook already, or the parameters do not fit.
        """
        return self._hook("before", function, "tx")

    def after(self, function: Hook, /) -> Hook:
        """Declare a function that runs in the commit that records the effect's success. Use it as a decorator.

        Args:
            function: Takes a transaction, the effect's arguments and its result, whether that came from the call, from
                `verify` or from a person.

        Returns:
            The same function.

        Raises:
            TypeError: The effect has this hook already, or the parameters do not fit.
        """
        return self._hook("after", function, "tx", "result")

    def using(self, **timing: Unpack[Timing]) -> Self:
        """Make a copy of the effect and its undo with other timing, such as from settings.

        Args:
            **timing: Any of `timeout`, `key_lifetime` and `settling`.

        Returns:
            The copy. List it in `steps` in place of this effect.

        Raises:
            TypeError: An option is not one of those three.
            ValueError: A length of time is out of range.
        """
        if unknown := timing.keys() - Timing.__annotations__.keys():
            raise TypeError(f"using() takes timeout, key_lifetime and settling, and not {', '.join(unknown)}.")
        changed = copy.copy(self)
        vars(changed).update(timing, undoing=self.undoing and self.undoing.using(**timing))
        changed._check_timing()
        self._copies.add(changed)
        return changed

    def _take_undo_of(self, original: "AnyEffect") -> None:
        if original.undoing and not self.undoing:
            self.undo_binding, self._undo_fingerprint = original.undo_binding, original._undo_fingerprint
            self.undoing = original.undoing.using(
                timeout=self.timeout, key_lifetime=self.key_lifetime, settling=self.settling
            )

    @property
    def hooks(self) -> dict[str, Callable[..., Any]]:
        """The user's `verify`, `before` and `after` functions, by those names."""
        return {name: binding.function for name, binding in self.bindings.items()}

    @property
    def sender(self) -> Callable[..., Any]:
        """The function to call, with an `Attempt` and the values that `read_arguments` returns."""
        return self.function

    @property
    def leaves_a_mark(self) -> bool:
        """Whether undoing its saga has to undo the effect, or to report that it cannot be undone."""
        return self.undoing is not None or self.irreversible

    @property
    def is_harmless(self) -> bool:
        """Whether it makes no difference how often it happens, even in a saga that is undone."""
        return self.repeatable and not self.leaves_a_mark

    @property
    def activity_timeout(self) -> timedelta:
        """The timeout of one activity, which may verify, send and commit. The heartbeat detects a dead worker."""
        return 4 * self.timeout + timedelta(minutes=2)

    @property
    def heartbeat_timeout(self) -> timedelta:
        return max(timedelta(seconds=2), min(self.timeout, _LONGEST_HEARTBEAT_TIMEOUT))

    @property
    def transactional(self) -> list[Callable[..., Any]]:
        own = [function for name, function in self.hooks.items() if name != "verify"]
        return own + (self.undoing.transactional if self.undoing else [])

    def _hook(self, name: str, function: Function, first: str, *last: str) -> Function:
        self.bindings[name] = self._bind(name, self.bindings.get(name), function, first, *last)
        return function

    def _check_timing(self) -> None:
        lifetime = timedelta.max if self.key_lifetime is None else self.key_lifetime
        if min(self.timeout, lifetime) <= timedelta(0) or self.settling < timedelta(0):
            raise ValueError(
                f"Effect {self.name} needs a timeout and key_lifetime above zero, and no negative settling."
            )


AnyEffect = Effect[*tuple[Any, ...], Any]


class _UndoEffect(Effect[*tuple[Any, ...], Any]):
    """The undo of an effect. Its arguments are those of the effect that it undoes, and then that effect's result."""

    def __init__(self, forward: AnyEffect, function: Callable[..., Any]) -> None:
        super().__init__(
            function,
            name=f"undo_{forward.name}" if name_of(function) == "<lambda>" else None,
            version=forward.version,
            timeout=forward.timeout,
            key_lifetime=forward.key_lifetime,
            settling=forward.settling,
        )
        self._forward = forward

    @property
    def sender(self) -> Callable[..., Any]:
        assert self._forward.undo_binding
        return self._forward.undo_binding

    def read_arguments(self, plain: Sequence[Json], notes: Notes | None = None) -> list[Any]:
        return [*self._forward.read_arguments(plain[:-1], notes), self._forward.read_result(plain[-1], notes)]

    def _bind(self, role: str, known: Binding | None, function: Callable[..., Any], first: str, *last: str) -> Binding:
        results = ("result", *(f"{name}_of_the_undo" for name in last))
        return self._forward._bind(f"{role} of the undo", known, function, first, *results)

    def _stored_parameters(self, function: Callable[..., Any]) -> inspect.Signature:
        return inspect.Signature()  # It is given the parameters of the effect that it undoes.


class _EffectDecorator:
    """The type of `effect`, which works both bare and with options."""

    def __init__(self, **options: Any) -> None:
        self._options = options

    @overload
    def __call__(self, function: Callable[[Attempt, *Args], Awaitable[Result]], /) -> Effect[*Args, Result]: ...

    @overload
    def __call__(self, function: Callable[[Attempt, *Args], Result], /) -> Effect[*Args, Result]: ...

    @overload
    def __call__(
        self,
        /,
        *,
        name: str = ...,
        version: int = ...,
        point_of_no_return: bool = ...,
        irreversible: bool = ...,
        repeatable: bool = ...,
        **timing: Unpack[Timing],
    ) -> "_EffectDecorator": ...

    def __call__(self, function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
        options = self._options | options
        return _EffectDecorator(**options) if function is None else Effect(function, **options)


effect = _EffectDecorator()
"""Make a function an effect: a call to the outside world, which is never repeated blindly.

Use it bare, or with options. The function takes an `Attempt` first, and may be `async` or plain.

Args:
    name: The effect's name in the journal. By default it is the function's.
    version: Recorded with each outcome, for people who read the journal.
    point_of_no_return: Once it may have happened, the saga only goes forward.
    key_lifetime: How long the provider remembers `attempt.key`. By default it does not.
    settling: How long after its deadline an attempt may still arrive at the provider. The default is 5 minutes.
    timeout: How long one attempt may take. The default is 30 seconds.
    irreversible: It cannot be undone. Undoing its saga skips it, and reports that.
    repeatable: Doing it twice is harmless, so an unknown outcome is simply tried again.

Returns:
    The `Effect`.

Raises:
    TypeError: The function cannot be an effect, or it is both irreversible and repeatable.
    ValueError: The name or a length of time is not valid.
"""
