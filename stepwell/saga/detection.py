"""Detect which workflows open a saga. That must be known before their input is read and signals arrive."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType
from typing import Any

from temporalio import workflow

from stepwell.saga.saga import Saga

_LIBRARIES = {"stepwell", "temporalio", "pydantic", "sqlalchemy", *sys.stdlib_module_names} - {"__main__"}
_OWN_SAGAS = ("stepwell.starter", "stepwell.graphs.workflow")
_MAX_CALL_DEPTH = 8


def opens_saga(workflow_class: type) -> bool:
    """Return whether a workflow's methods name `Saga`, or name a function or a class that does."""
    seen: set[int] = set()
    level: list[Any] = [workflow_class]
    for _ in range(_MAX_CALL_DEPTH):
        if any(target is Saga for target in level):
            return True
        user_code = {
            id(target): target for target in level if id(target) not in seen and _is_user_code(target, workflow_class)
        }
        seen |= user_code.keys()
        level = [referenced for target in user_code.values() for referenced in _referenced_by(target)]
    return False


def imports_saga(workflow_class: type) -> bool:
    """Return whether the module of a workflow class, or of one of its bases, imports `Saga` or `stepwell`."""
    modules = (vars(sys.modules[base.__module__]) for base in workflow_class.__mro__ if base.__module__ in sys.modules)
    package = sys.modules["stepwell"]
    return any(value is Saga or value is package for module in modules for value in list(module.values()))


def _is_user_code(target: Any, workflow_class: type) -> bool:
    if inspect.isclass(target) and not issubclass(workflow_class, target) and workflow._Definition.from_class(target):
        return False  # It is a child workflow, whose saga is its own.
    module = getattr(target, "__module__", None) if inspect.isclass(target) or inspect.isfunction(target) else None
    return module is not None and (module.partition(".")[0] not in _LIBRARIES or module.startswith(_OWN_SAGAS))


def _referenced_by(target: Any) -> Iterator[Any]:
    if inspect.isclass(target):
        yield from target.__mro__[1:]
        yield from (getattr(member, "__func__", member) for member in vars(target).values())
        return
    names = set(_names_in(target.__code__))
    if "Saga" in names:
        yield Saga  # It may be imported inside the function, and so not be among its globals.
    yield getattr(target, "__wrapped__", None)
    for cell in target.__closure__ or ():
        with suppress(ValueError):  # The variable may have no value yet.
            yield cell.cell_contents
    for value in (target.__globals__[name] for name in names & target.__globals__.keys()):
        if inspect.ismodule(value):
            yield from (vars(value)[name] for name in names & vars(value).keys())
        else:
            yield value if inspect.isclass(value) or inspect.isfunction(value) else type(value)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
