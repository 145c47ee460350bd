"""Names for classes and functions that are the same in a worker and in a workflow's sandbox."""

import sys
from functools import reduce
from typing import Any

from temporalio import workflow

# The main script has a different module name in a sandbox, and in a process that multiprocessing started.
_MAIN_MODULES = ("__temporal_main__", "__mp_main__", "__main__")


def module_name(name: str) -> str:
    """Return a module's name, with every alias of the main script replaced by `__main__`."""
    return "__main__" if name in _MAIN_MODULES else name


def qualified_name(definition: Any) -> str:
    """Return the `module:name` that `find_class` reads.

    The name may be stored, so a public class of Stepwell's is named by its export, which does not move.
    """
    module = module_name(definition.__module__)
    if str(module).startswith("stepwell.") and vars(sys.modules["stepwell"]).get(definition.__qualname__) is definition:
        module = "stepwell"
    return f"{module}:{definition.__qualname__}"


def find_class(name: str, *, may_import: bool = True) -> type | None:
    """Return the class with this `qualified_name`, or `None`. A class defined inside a function cannot be found."""
    module, _, path = name.partition(":")
    if module == "__main__":
        module = next(alias for alias in _MAIN_MODULES if alias in sys.modules)
    try:
        if may_import and module not in sys.modules:
            with workflow.unsafe.imports_passed_through():
                __import__(module)
        found = reduce(getattr, path.split("."), sys.modules[module])
    except (ImportError, KeyError, AttributeError):
        return None
    # A sandbox wraps some of the standard library's classes in proxies. The first item of `__mro__` is the real class.
    return found.__mro__[0] if hasattr(found, "__mro__") else None
