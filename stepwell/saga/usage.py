"""Which of a worker's workflows open a saga. That must be known before their input is read and signals arrive."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType
from typing import Any

from temporalio import workflow

from stepwell.saga.saga import Saga

_LIBRARIES = {"stepwell", "temporalio", "pydantic", "sqlalchemy", *sys.stdlib_module_names} - {"__main__"}
_DEEPEST_CALL = 8


def opens_saga(kind: type) -> bool:
    """Whether its methods name `Saga`, or name a function or a class that does."""
    seen: set[int] = set()
    level: list[Any] = [kind]
    for _ in range(_DEEPEST_CALL):
        if any(thing is Saga for thing in level):
            return True
        users = {id(thing): thing for thing in level if id(thing) not in seen and _is_users(thing, kind)}
        seen |= users.keys()
        level = [named for thing in users.values() for named in _named_by(thing)]
    return False


def imports_saga(kind: type) -> bool:
    """Whether the module of the class, or of one of its bases, does."""
    modules = (vars(sys.modules[base.__module__]) for base in kind.__mro__ if base.__module__ in sys.modules)
    package = sys.modules["stepwell"]
    return any(value is Saga or value is package for module in modules for value in list(module.values()))


def _is_users(thing: Any, own: type) -> bool:
    if inspect.isclass(thing) and not issubclass(own, thing) and workflow._Definition.from_class(thing):
        return False  # a child workflow, whose saga is its own
    module = getattr(thing, "__module__", None) if inspect.isclass(thing) or inspect.isfunction(thing) else None
    return module is not None and (module.partition(".")[0] not in _LIBRARIES or module.startswith("stepwell.starter"))


def _named_by(thing: Any) -> Iterator[Any]:
    if inspect.isclass(thing):
        yield from thing.__mro__[1:]
        yield from (getattr(member, "__func__", member) for member in vars(thing).values())
        return
    names = set(_names_in(thing.__code__))
    if "Saga" in names:
        yield Saga  # which may be imported inside the function
    yield getattr(thing, "__wrapped__", None)
    for cell in thing.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            yield cell.cell_contents
    for value in (thing.__globals__[name] for name in names & thing.__globals__.keys()):
        if inspect.ismodule(value):
            yield from (vars(value)[name] for name in names & vars(value).keys())
        else:
            yield value if inspect.isclass(value) or inspect.isfunction(value) else type(value)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
