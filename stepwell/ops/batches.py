"""Split a sweep or a pruning into short activities, so that orders get the worker's slot between them."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, field

from temporalio import workflow

from stepwell.ops.plans import PruneRequest, SweepRequest
from stepwell.protocol.values import Json

UNFINISHED = "unfinished"
"""The only field in the result of any batch but the last. It holds the `Progress` that the next is given."""


@dataclass(frozen=True)
class Progress:
    after: tuple[str, str] | None = None
    """The time of creation and the id of the last saga that was dealt with."""
    count: int = 0
    recoverable: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True)
class SweepBatch(SweepRequest):
    progress: Progress | None = None
    """A workflow that sends none expects the whole job from one activity."""


@dataclass(frozen=True)
class PruneBatch(PruneRequest):
    progress: Progress | None = None
    """A workflow that sends none expects the whole job from one activity."""


async def in_batches(call: Callable[[object], Awaitable[Json]], request: SweepRequest | PruneRequest) -> Json:
    """Workflow code: call the activity until it has finished, and give its last result."""
    if not workflow.patched("maintenance-in-batches"):
        return await call(request)
    progress: Json = workflow.memo_value(UNFINISHED, {})
    while True:
        result = await call(asdict(request) | {"progress": progress})
        if not (isinstance(result, dict) and UNFINISHED in result):
            return result
        progress = result[UNFINISHED]
        if workflow.info().is_continue_as_new_suggested():
            workflow.continue_as_new(request, memo={UNFINISHED: progress})
