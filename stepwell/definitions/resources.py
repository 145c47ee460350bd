"""The objects that a worker is given, which steps and effects ask for by type."""

from collections.abc import Sequence
from typing import TypeVar

from stepwell.errors import SetupError

Resource = TypeVar("Resource")


def find_resource(resources: Sequence[object], kind: type[Resource]) -> Resource:
    """Return the resource of exactly this type, or else of a subtype. Raise `SetupError` unless there is just one."""
    matching = [resource for resource in resources if isinstance(resource, kind)]
    found = [resource for resource in matching if type(resource) is kind] or matching
    if not found:
        raise SetupError(f"This worker has no {kind.__name__}. Add one to resources=[...].")
    if any(resource is not found[0] for resource in found):
        raise SetupError(
            f"This worker has {len(found)} resources of the type {kind.__name__}. "
            "Give each a subclass of its own, and ask for that."
        )
    return found[0]
