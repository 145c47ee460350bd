"""Tell the resources that Stepwell must open and close from those that stay their owner's."""

import gc
import inspect
import sys
from contextlib import suppress
from itertools import pairwise
from typing import Any

# Their `with` takes a lock, commits, or closes what was opened by its constructor and cannot be opened again.
# `builtins` is left out because it is also the module of a class that `exec` defined.
_NEVER_ENTERED = (sys.stdlib_module_names - {"contextlib", "builtins"}) | {
    "aiolimiter",
    "aiosqlite",
    "anthropic",
    "anyio",
    "mock",
    "openai",
    "psycopg",
    "psycopg2",
    "sqlalchemy",
}
_HTTPX = ("httpx", "httpx2")
# A false `closed` says nothing, since many classes have that before they are opened.
_OPEN_FLAGS = ("is_open", "opened", "is_connected", "connected")


def is_async_manager(resource: object) -> bool:
    """Return whether `async with` takes this object."""
    return hasattr(type(resource), "__aenter__") and hasattr(type(resource), "__aexit__")


def can_be_managed(resource: object) -> bool:
    """Return whether this is a context manager whose `with` block can stand for a worker's lifetime."""
    kind = type(resource)
    if not (is_async_manager(resource) or (hasattr(kind, "__enter__") and hasattr(kind, "__exit__"))):
        return False
    exit_name = "__aexit__" if is_async_manager(resource) else "__exit__"
    defining = next((base for base in kind.__mro__ if exit_name in vars(base)), kind)
    return _package_of(defining) not in _NEVER_ENTERED and not _is_lock(resource)


def is_open_already(resource: Any, *, closed_by_stepwell: bool) -> bool:
    """Return whether the resource's owner has opened it, and so will close it."""
    packages = _packages_of(resource)
    if packages.intersection(_HTTPX) and _httpx_state(resource):
        return _httpx_state(resource) == "OPENED"
    if "psycopg_pool" in packages:
        return not resource.closed
    if "asyncpg" in packages and hasattr(resource, "get_min_size"):
        # A pool that keeps no connections does not say in public whether it is open, so it is left to its owner.
        return not resource.is_closing() and bool(resource.get_size() or not resource.get_min_size())
    if _is_from_generator(resource):
        return not hasattr(resource, "args")  # Entering one deletes its arguments.
    # A class may leave its flag set when it is closed.
    return (not closed_by_stepwell and _says_it_is_open(resource)) or _is_in_with_block(resource)


def ready_to_enter(resource: Any, *, closed_by_stepwell: bool) -> Any:
    """Return the context manager to enter for one run of a worker, which may not be the first."""
    if _is_from_generator(resource):
        return type(resource)(resource.func, resource.args, resource.kwds)  # A generator runs only once.
    packages = _packages_of(resource)
    if closed_by_stepwell and packages.intersection(_HTTPX) and _httpx_state(resource) == "CLOSED":
        # Closing has only dropped the connections, and this flag is all that keeps the client from making new ones.
        resource._state = type(resource._state).UNOPENED
    # These two would be entered without complaint, and then fail in each step.
    is_closed_session = "aiohttp" in packages and getattr(resource, "closed", False)
    is_closed_pool = "asyncpg" in packages and hasattr(resource, "is_closing") and resource.is_closing()
    if is_closed_session or is_closed_pool:
        raise RuntimeError("it is closed")
    return resource


def _package_of(kind: type) -> str:
    return kind.__module__.partition(".")[0]


def _packages_of(resource: object) -> set[str]:
    return set(map(_package_of, type(resource).__mro__))


def _httpx_state(resource: object) -> str | None:
    # In public, httpx does not tell a client that is open from one that is new.
    return getattr(getattr(resource, "_state", None), "name", None)


def _is_from_generator(resource: object) -> bool:
    return type(resource).__module__ == "contextlib" and hasattr(resource, "gen")


def _is_lock(resource: Any) -> bool:
    """Return whether this is a lock or a semaphore. A pool's `release` differs: it takes a connection or a key."""
    if not (hasattr(type(resource), "acquire") and hasattr(type(resource), "release")):
        return False
    try:
        parameters = inspect.signature(resource.release).parameters.values()
    except ValueError:  # A method that is written in C may have no signature.
        return True
    # Some locks' `release` has a count or a flag with a default.
    return all(isinstance(parameter.default, int) for parameter in parameters)


def _says_it_is_open(resource: object) -> bool:
    for name in _OPEN_FLAGS:
        with suppress(Exception):
            if getattr(resource, name) is True:
                return True
    return False


def _is_in_with_block(resource: object) -> bool:
    """Return whether a `with` statement or an exit stack is waiting to exit from this object.

    Python records that nowhere, but whatever waits holds the class's exit method and then the object. That is a bound
    method, or from Python 3.14 on, the stack of the coroutine that runs the statement.
    """
    kind = type(resource)
    exits = [getattr(kind, name) for name in ("__exit__", "__aexit__") if hasattr(kind, name)]
    return any(
        second is resource and any(first is method for method in exits)
        for holder in gc.get_referrers(*exits)
        for first, second in pairwise(gc.get_referents(holder))
    )
