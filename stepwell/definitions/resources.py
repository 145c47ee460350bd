"""The objects that a worker is given, which steps and effects ask for by type."""

import inspect
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from dataclasses import dataclass
from typing import TypeVar

from stepwell.errors import SetupError

Resource = TypeVar("Resource")


@dataclass(frozen=True)
class Entered:
    """An open resource whose `with` gave another object than the context manager itself."""

    value: object
    manager: object


def find_resource(resources: Sequence[object], kind: type[Resource]) -> Resource:
    """Return the resource of exactly this type, or else of a subtype. Raise `SetupError` unless there is just one.

    What a context manager gave is preferred to the context manager.
    """
    managers = [resource.manager for resource in resources if isinstance(resource, Entered)]
    matching = [value for value in values_of(resources) if isinstance(value, kind)]
    matching = matching or [manager for manager in managers if isinstance(manager, kind)]
    found = [resource for resource in matching if type(resource) is kind] or matching
    if not found:
        advice = " ".join(["Add one to resources=[...].", *_uncalled(resources)])
        raise SetupError(f"This worker has no {kind.__name__}. {advice}")
    if any(resource is not found[0] for resource in found):
        raise SetupError(_ambiguous(len(found), kind))
    return found[0]


def likely_mistakes(resources: Sequence[object]) -> list[str]:
    """Describe the open resources that no step could get. They are no error, since no step may ask for them."""
    mistakes = _uncalled(resources)
    for kind in dict.fromkeys(type(resource.value) for resource in resources if isinstance(resource, Entered)):
        count = len({id(value) for value in values_of(resources) if type(value) is kind})
        if count > 1:
            mistakes.append(_ambiguous(count, kind))
    return mistakes


def values_of(resources: Sequence[object]) -> list[object]:
    """Return the resources as steps get them."""
    return [resource.value if isinstance(resource, Entered) else resource for resource in resources]


def resource_name(resource: object) -> str:
    """Return the name of a resource's class, or of the `@contextmanager` function that made it."""
    function = getattr(resource, "func", None) if type(resource).__module__ == "contextlib" else None
    return f"{function.__name__}()" if inspect.isfunction(function) else type(resource).__name__


def _ambiguous(count: int, kind: type) -> str:
    return (
        f"This worker has {count} resources of the type {kind.__name__}. "
        "Give each a subclass of its own, and ask for that."
    )


def _uncalled(resources: Sequence[object]) -> list[str]:
    names = []
    for resource in resources:
        if inspect.isclass(resource) and issubclass(resource, AbstractContextManager | AbstractAsyncContextManager):
            names.append(resource.__name__)
        elif inspect.isroutine(resource):
            function = inspect.unwrap(resource)
            if inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
                names.append(resource.__name__)
    return [f"The resource {name} is not opened, because it is not called: write {name}()." for name in names]
