"""Split a sweep or a pruning into short activities, so that sagas can use the worker's slot between them."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, field

from temporalio import workflow

from stepwell.ops.messages import PruneRequest, SweepRequest
from stepwell.protocol.values import Json

UNFINISHED = "unfinished"
"""The only field in the result of any batch but the last. It holds the `Progress` that the next is given."""


@dataclass(frozen=True)
class Progress:
    """How far a sweep or a pruning has got, passed from one batch to the next."""

    after: tuple[str, str] | None = None
    """The creation time and the id of the last saga that was processed."""
    count: int = 0
    recoverable: list[tuple[str, str]] = field(default_factory=list)


@dataclass(frozen=True)
class SweepBatch(SweepRequest):
    """The input of one sweep activity."""

    progress: Progress | None = None
    """This is `None` if the workflow predates batches, and expects one activity to do the whole job."""


@dataclass(frozen=True)
class PruneBatch(PruneRequest):
    """The input of one pruning activity."""

    progress: Progress | None = None
    """This is `None` if the workflow predates batches, and expects one activity to do the whole job."""


async def call_in_batches(call: Callable[[object], Awaitable[Json]], request: SweepRequest | PruneRequest) -> Json:
    """Call an activity from workflow code until its job is finished, and return its last result."""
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
