"""Introspection of any callable: a function, a decorator's wrapper, a partial, a bound method or an object."""

import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from decimal import Decimal
from enum import Enum
from functools import partial
from types import SimpleNamespace
from typing import Any, get_type_hints

from pydantic import BaseModel

from stepwell.protocol.values.classes import qualified_name
from stepwell.protocol.values.parts import parts_of

Function = Callable[..., Any]

POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_SCALARS = (str, bytes, int, float, Decimal, Enum)
_MAX_CLOSURE_DEPTH = 4
# What `Binding._count_leading` returns when the results cannot be told apart from the arguments.
_AMBIGUOUS = -1


def wrapped_callables(function: Any) -> Iterator[Any]:
    """Yield `function` and each callable that it is known to wrap, outermost first."""
    while True:
        yield function
        if isinstance(function, partial):
            function = function.func
        elif inspect.ismethod(function):
            function = function.__func__
        else:
            if not inspect.isroutine(function) and inspect.isfunction(call := type(function).__call__):
                yield from wrapped_callables(call)
            function = getattr(function, "__wrapped__", None)
            if not function:
                return


def innermost(function: Function) -> Any:
    """Return the callable that is inside all of this one's wrappers."""
    return [*wrapped_callables(function)][-1]


def name_of(function: Function) -> str:
    """Return a callable's name, looking through partials. A callable object is named for its class."""
    named = next(
        layer for layer in wrapped_callables(function) if hasattr(layer, "__name__") or not isinstance(layer, partial)
    )
    return str(getattr(named, "__name__", type(named).__name__))


def doc_of(function: Function) -> str | None:
    """Return a callable's docstring, looking through partials and wrappers."""
    for layer in wrapped_callables(function):
        if type(layer) is not partial and layer.__doc__:
            return inspect.getdoc(layer)
    return None


def looks_async(function: Function) -> bool:
    """Guess whether a callable is async. This is only a guess, because a plain function can return an awaitable."""
    return any(inspect.iscoroutinefunction(layer) for layer in wrapped_callables(function))


def require_callable(function: Function, title: str) -> None:
    """Raise `TypeError` unless calling `function` runs its code. `title` names it in the message."""
    if not callable(function):
        raise TypeError(f"{title} must be callable, and is a {type(function).__name__}.")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError(f"{title} has a `yield`, so calling it would not run it.")


def hints_of(function: Function) -> dict[str, Any]:
    """Return the type hints of a callable's positional parameters and its result.

    The first parameter, the transaction or the attempt, is left out because its hint is never needed.
    """
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    stored = [parameter for parameter in parameters[1:] if parameter.kind in (*POSITIONAL, parameter.VAR_POSITIONAL)]
    annotations = {parameter.name: parameter.annotation for parameter in stored} | {
        "return": signature.return_annotation
    }
    declared = {name: hint for name, hint in annotations.items() if hint is not signature.empty}
    inner = innermost(function)
    namespace = getattr(inner, "__globals__", None) or vars(sys.modules[inner.__module__])
    return get_type_hints(SimpleNamespace(__annotations__=declared), namespace, include_extras=True)


def fingerprint(function: Any, depth: int = 0) -> tuple[Any, ...]:
    """Return a value that is equal for a function and a sandbox's copy of it, and differs for other functions.

    Functions from one factory share their code, so the plain values that they captured are included too.
    """
    traits: list[Any] = []
    for layer in wrapped_callables(function):
        captured: list[Any] = []
        if isinstance(layer, partial):
            captured = [*layer.args, *layer.keywords.values()]
        elif inspect.isfunction(layer):
            traits.append((qualified_name(layer), layer.__code__.co_firstlineno))
            for cell in layer.__closure__ or ():
                with suppress(ValueError):  # The variable has no value yet.
                    captured.append(cell.cell_contents)
        elif inspect.isbuiltin(layer):
            traits.append(layer.__qualname__)
        else:
            owner = getattr(layer, "__self__", layer)
            traits.append(qualified_name(owner if isinstance(owner, type) else type(owner)))
            captured = [] if isinstance(owner, type) else list(getattr(owner, "__dict__", {}).values())
        traits += [_fingerprint_value(value, depth) for value in captured]
    return tuple(traits)


def _fingerprint_value(value: Any, depth: int) -> Any:
    """Return the part of a captured value that is the same in a sandbox's copy of it."""
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, type):
        return qualified_name(value)
    if depth >= _MAX_CLOSURE_DEPTH:
        return None
    if inspect.isroutine(value) or isinstance(value, partial):
        return fingerprint(value, depth + 1)
    if isinstance(value, tuple | list | dict | BaseModel) or is_dataclass(value):
        items = value.items() if isinstance(value, dict) else [part[1:] for part in parts_of(value) or ()]
        return [_fingerprint_value(item, depth + 1) for pair in items for item in pair]
    # Use only an object's public strings, such as a table's name. Anything else may differ between copies.
    public = {name: item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    return [repr(item) for item in public.values() if isinstance(item, str)] or None


class Binding:
    """Calls an undo or a hook with the arguments of its step, followed by the results.

    Arguments are passed by position. However, the function may leave out a parameter that has a default in the step,
    or take it by name after the results, because that is where a parameter goes when it is added later.
    """

    def __init__(self, function: Function, title: str, first: str, step: inspect.Signature, *results: str) -> None:
        """Match the function's parameters to the step's, or raise `TypeError`.

        Args:
            function: The undo or the hook.
            title: What error messages call the function.
            first: What error messages call its first parameter: `tx` or `attempt`.
            step: The step's signature, without its first parameter.
            *results: What error messages call the results that follow the step's arguments.
        """
        require_callable(function, title)
        self.function = function
        step_parameters = [parameter for parameter in step.parameters.values() if parameter.kind in POSITIONAL]
        self._names = [_bare_name(parameter.name) for parameter in step_parameters]
        self._result_count = len(results)
        signature = inspect.signature(function)
        parameters = list(signature.parameters.values())[1:]

        # How many of the step's arguments come before the results. `None` means all of them.
        self._leading: int | None = None
        step_has_varargs = len(step_parameters) != len(step.parameters)
        if not step_has_varargs:
            required = sum(parameter.default is parameter.empty for parameter in step_parameters)
            self._leading = self._count_leading(parameters, required)

        # The parameters that follow the results: each one's default, and its index among the step's arguments.
        self._defaults: dict[str, Any] = {}
        self._by_name: dict[str, int] = {}
        if self._leading is not None:
            for parameter in parameters[self._leading + self._result_count :]:
                self._defaults[parameter.name] = parameter.default
                if (name := _bare_name(parameter.name)) in self._names[self._leading :]:
                    self._by_name[parameter.name] = self._names.index(name)

        mismatch = f"{title} must take ({', '.join([first, *self._names, *results])})."
        if self._leading == _AMBIGUOUS:
            raise TypeError(mismatch)
        try:
            signature.bind(first, *self._names[: self._leading], *results, **self._by_name)
        except TypeError:
            raise TypeError(mismatch) from None

    def _count_leading(self, parameters: list[inspect.Parameter], required: int) -> int | None:
        """Return how many of the step's arguments come before the results: a count, `None` for all, or `_AMBIGUOUS`."""
        total = len(self._names)
        if required == total or any(parameter.kind is parameter.VAR_POSITIONAL for parameter in parameters):
            return None

        positional = [parameter for parameter in parameters if parameter.kind in POSITIONAL]
        matched = required
        while matched < min(total, len(positional)) and _bare_name(positional[matched].name) == self._names[matched]:
            matched += 1
        if matched == total:
            return None

        unmatched = self._names[matched:]
        if matched < len(positional) and _bare_name(positional[matched].name) in unmatched:
            # The function skips a parameter, so the next one would receive the skipped one's value.
            return _AMBIGUOUS
        if any(_bare_name(parameter.name) in unmatched for parameter in parameters[matched + self._result_count :]):
            return matched

        # The names are of no more help, so the results are the last parameters, unless those are optional.
        leading = len(positional) - self._result_count
        results = positional[min(leading, total) :][: self._result_count]
        has_optional = any(result.default is not result.empty and "result" not in result.name for result in results)
        if leading < matched or has_optional:
            return _AMBIGUOUS
        return leading if leading < total else None

    def __call__(self, first: object, *values: Any) -> Any:
        """Call the function. `values` holds all of the step's arguments, followed by the results."""
        if self._leading is None:
            return self.function(first, *values)
        results: Sequence[Any] = values[len(values) - self._result_count :]
        # A default value is not passed, because the function's decorator may fill it in, as the step's did.
        named = {
            name: values[index] for name, index in self._by_name.items() if values[index] is not self._defaults[name]
        }
        return self.function(first, *values[: self._leading], *results, **named)


def _bare_name(name: str) -> str:
    """Strip the leading underscore that marks a parameter as unused."""
    return name.lstrip("_")
