"""Look into any callable: a function, a decorator's wrapper, a partial, a bound method or an object."""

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
_DEEPEST_CLOSURE = 4


def layers(function: Any) -> Iterator[Any]:
    """`function`, and each thing that it is known to pass its call on to, outermost first."""
    while True:
        yield function
        if isinstance(function, partial):
            function = function.func
        elif inspect.ismethod(function):
            function = function.__func__
        elif not inspect.isroutine(function) and inspect.isfunction(call := type(function).__call__):
            yield from layers(call)
            if not (function := getattr(function, "__wrapped__", None)):
                return
        elif not (function := getattr(function, "__wrapped__", None)):
            return


def innermost(function: Function) -> Any:
    return [*layers(function)][-1]


def name_of(function: Function) -> str:
    first = next(one for one in layers(function) if hasattr(one, "__name__") or not isinstance(one, partial))
    return str(getattr(first, "__name__", type(first).__name__))


def doc_of(function: Function) -> str | None:
    return next((inspect.getdoc(one) for one in layers(function) if type(one) is not partial and one.__doc__), None)


def looks_async(function: Function) -> bool:
    """Only a guess: a plain function can return an awaitable too."""
    return any(inspect.iscoroutinefunction(one) for one in layers(function))


def require_callable(function: Function, title: str) -> None:
    if not callable(function):
        raise TypeError(f"{title} must be callable, and is a {type(function).__name__}.")
    if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError(f"{title} has a `yield`, so calling it would not run it.")


def hints_of(function: Function) -> dict[str, Any]:
    """The types of its parameters and its result. The first parameter's is left out, since it is never needed."""
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())
    stored = [one for one in parameters[1:] if one.kind in (*POSITIONAL, one.VAR_POSITIONAL)]
    annotations = {one.name: one.annotation for one in stored} | {"return": signature.return_annotation}
    declared = {name: hint for name, hint in annotations.items() if hint is not signature.empty}
    inner = innermost(function)
    scope = getattr(inner, "__globals__", None) or vars(sys.modules[inner.__module__])
    return get_type_hints(SimpleNamespace(__annotations__=declared), scope, include_extras=True)


def fingerprint(function: Any, depth: int = 0) -> tuple[Any, ...]:
    """Equal for a function and the copy that a sandbox makes of it, and different for another of the same name.

    Functions from one factory share their code, so the plain values that they were made with count too.
    """
    found: list[Any] = []
    for layer in layers(function):
        captured: list[Any] = []
        if isinstance(layer, partial):
            captured = [*layer.args, *layer.keywords.values()]
        elif inspect.isfunction(layer):
            found.append((qualified_name(layer), layer.__code__.co_firstlineno))
            for cell in layer.__closure__ or ():
                with suppress(ValueError):  # a variable that has no value yet
                    captured.append(cell.cell_contents)
        elif inspect.isbuiltin(layer):
            found.append(layer.__qualname__)
        else:
            owner = getattr(layer, "__self__", layer)
            found.append(qualified_name(owner if isinstance(owner, type) else type(owner)))
            captured = [] if isinstance(owner, type) else list(getattr(owner, "__dict__", {}).values())
        found += [_captured(value, depth) for value in captured]
    return tuple(found)


def _captured(value: Any, depth: int) -> Any:
    if isinstance(value, _SCALARS):
        return repr(value)
    if isinstance(value, type):
        return qualified_name(value)
    if depth >= _DEEPEST_CLOSURE:
        return None
    if inspect.isroutine(value) or isinstance(value, partial):
        return fingerprint(value, depth + 1)
    if isinstance(value, tuple | list | dict | BaseModel) or is_dataclass(value):
        items = value.items() if isinstance(value, dict) else [part[1:] for part in parts_of(value) or ()]
        return [_captured(item, depth + 1) for pair in items for item in pair]
    # Its names, as of a table. Anything else about an object may differ from one copy to the next.
    public = {name: item for name, item in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    return [repr(item) for item in public.values() if isinstance(item, str)] or None


class Binding:
    """How an undo or a hook takes the arguments of its step, and the results that follow them.

    They go by position. But a parameter that has a default in the step may be left out, or taken by name after the
    results, since that is where a parameter goes when it is added later.
    """

    def __init__(self, function: Function, title: str, first: str, step: inspect.Signature, *results: str) -> None:
        require_callable(function, title)
        self.function = function
        parameters = [one for one in step.parameters.values() if one.kind in POSITIONAL]
        self._names = [_bare(one.name) for one in parameters]
        self._results = len(results)
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[1:]
        required = sum(one.default is one.empty for one in parameters)
        self._leading = self._count_leading(own, required) if len(self._names) == len(step.parameters) else None

        later = self._names[self._leading :] if self._leading is not None else []
        others = own[self._leading + self._results :] if self._leading is not None else []
        self._by_name = {one.name: self._names.index(_bare(one.name)) for one in others if _bare(one.name) in later}
        self._defaults = {one.name: one.default for one in others}
        try:
            if self._leading == -1:
                raise TypeError
            leading = self._names if self._leading is None else self._names[: self._leading]
            signature.bind(first, *leading, *results, **self._by_name)
        except TypeError:
            raise TypeError(f"{title} must take ({', '.join([first, *self._names, *results])}).") from None

    def _count_leading(self, own: list[inspect.Parameter], required: int) -> int | None:
        """How many arguments come before the results: `None` for all, and -1 if that cannot be told."""
        positional, total = [one for one in own if one.kind in POSITIONAL], len(self._names)
        if required == total or any(one.kind is one.VAR_POSITIONAL for one in own):
            return None
        same = required
        while same < min(total, len(positional)) and _bare(positional[same].name) == self._names[same]:
            same += 1
        if same == total:
            return None
        if same < len(positional) and _bare(positional[same].name) in self._names[same:]:
            return -1  # it has skipped one, and would be given that one's value
        if any(_bare(one.name) in self._names[same:] for one in own[same + self._results :]):
            return same
        # The names are of no more help, so the results are the last parameters, unless those could be left out.
        leading = len(positional) - self._results
        results = positional[min(leading, total) :][: self._results]
        if leading < same or any(one.default is not one.empty and "result" not in one.name for one in results):
            return -1
        return leading if leading < total else None

    def __call__(self, first: object, *values: Any) -> Any:
        """`values` are all of the step's arguments, and then the results."""
        if self._leading is None:
            return self.function(first, *values)
        results: Sequence[Any] = values[len(values) - self._results :]
        # A default is left to the function, whose decorator may fill it in as the step's did.
        named = {
            name: values[place] for name, place in self._by_name.items() if values[place] is not self._defaults[name]
        }
        return self.function(first, *values[: self._leading], *results, **named)


def _bare(name: str) -> str:
    """An undo marks a parameter that it does not use with an underscore."""
    return name.lstrip("_")
