"""Keep a workflow's sandbox from adding SQLAlchemy listeners.

A sandbox runs the workflow's module again for each run, and shares SQLAlchemy with the worker. So each run would add
that module's listeners once more, to the sessions that steps use.
"""

import inspect
import sys
from typing import Any

from sqlalchemy import event
from sqlalchemy.event import api
from temporalio import workflow

_listen = api.listen


def ignore_listeners_in_sandboxes() -> None:
    """Patch SQLAlchemy's `event.listen` to skip listeners that a sandbox adds. Elsewhere it works as before."""
    api.listen = event.listen = _listen_unless_sandboxed


def _listen_unless_sandboxed(target: Any, identifier: str, fn: Any, *args: Any, **options: Any) -> None:
    if not (_is_sandboxed() and _is_called_by_user_code() and not _is_defined_in_sandbox(target)):
        _listen(target, identifier, fn, *args, **options)


def _is_sandboxed() -> bool:
    # A module that is passed through is imported once, and sees the worker's `__main__`. A sandbox's own is empty.
    return workflow.unsafe.in_sandbox() and not hasattr(sys.modules["__main__"], "__builtins__")


def _is_called_by_user_code() -> bool:
    frame = inspect.currentframe()
    while frame and frame.f_globals["__name__"] in (__name__, api.__name__):
        frame = frame.f_back
    return frame is not None and not frame.f_globals["__name__"].startswith("sqlalchemy.")


def _is_defined_in_sandbox(target: Any) -> bool:
    """Return whether a target is a mapped class, or an attribute of one, from the module that the sandbox runs."""
    owner, frame = getattr(target, "class_", target), inspect.currentframe()
    while frame and frame.f_code.co_name != "<module>":
        frame = frame.f_back
    return inspect.isclass(owner) and frame is not None and owner.__module__ == frame.f_globals.get("__name__")
