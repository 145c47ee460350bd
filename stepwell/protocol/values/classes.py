"""Names for classes and functions that are the same in a worker and in a workflow's sandbox."""

import sys
from functools import reduce
from typing import Any

from temporalio import workflow

# The script that was run has another name in a sandbox, and in a process that multiprocessing started.
_MAIN_MODULES = ("__temporal_main__", "__mp_main__", "__main__")


def module_name(name: str) -> str:
    return "__main__" if name in _MAIN_MODULES else name


def qualified_name(thing: Any) -> str:
    """Return a name that `find_class` reads. It may be stored, so a class of Stepwell's gets its public name."""
    module = module_name(thing.__module__)
    if module.startswith("stepwell.") and vars(sys.modules["stepwell"]).get(thing.__qualname__) is thing:
        module = "stepwell"
    return f"{module}:{thing.__qualname__}"


def find_class(name: str, *, may_import: bool = True) -> type | None:
    """The class with this `qualified_name`, if there is one here. One that a function defined cannot be found."""
    module, _, path = name.partition(":")
    if module == "__main__":
        module = next(one for one in _MAIN_MODULES if one in sys.modules)
    try:
        if may_import and module not in sys.modules:
            with workflow.unsafe.imports_passed_through():
                __import__(module)
        found = reduce(getattr, path.split("."), sys.modules[module])
    except (ImportError, KeyError, AttributeError):
        return None
    # A sandbox wraps some of the standard library's classes. The last line unwraps them.
    return found.__mro__[0] if hasattr(found, "__mro__") else None
