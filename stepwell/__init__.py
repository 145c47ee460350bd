"""A Temporal workflow step as one Postgres commit."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stepwell.app import App, Sample, Samples
    from stepwell.definitions.effect import Attempt, Effect, NotDone, effect
    from stepwell.definitions.event import Event
    from stepwell.definitions.handler import handler
    from stepwell.definitions.step import Step, step
    from stepwell.definitions.transaction import SyncTransaction, Transaction
    from stepwell.errors import Refused, SetupError, StepwellError
    from stepwell.ops.operations import Operations
    from stepwell.plugin import Stepwell
    from stepwell.protocol.messages import Decision
    from stepwell.saga.mirror import mirror_checkpoint
    from stepwell.saga.saga import Saga
    from stepwell.saga.subtasks import Subtask
    from stepwell.store.autogenerate import include_name
    from stepwell.store.streams import Chunk
    from stepwell.timing.durations import Duration

__all__ = [
    # In steps
    "step",
    "Step",
    "Transaction",
    "SyncTransaction",
    "Event",
    "handler",
    "Refused",
    # In effects
    "effect",
    "Effect",
    "Attempt",
    "NotDone",
    # In workflows
    "Saga",
    "Decision",
    "Subtask",
    "mirror_checkpoint",
    "StepwellError",
    # In workers
    "Stepwell",
    "App",
    "Sample",
    "Samples",
    "SetupError",
    "Duration",
    # In migrations
    "include_name",
    # For operators
    "Operations",
    "Chunk",
]

# The modules that define the names in `__all__`.
_MODULES = (
    "app",
    "definitions.effect",
    "definitions.event",
    "definitions.handler",
    "definitions.step",
    "definitions.transaction",
    "errors",
    "ops.operations",
    "plugin",
    "protocol.messages",
    "saga.mirror",
    "saga.saga",
    "saga.subtasks",
    "store.autogenerate",
    "store.streams",
    "timing.durations",
)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        # The exports are imported on first use, so that the command line starts quickly. They are all imported
        # together, so that none is first loaded inside a workflow sandbox.
        if name not in __all__:
            raise AttributeError(f"module 'stepwell' has no attribute {name!r}")
        for module in _MODULES:
            names = vars(import_module(f"stepwell.{module}"))
            globals().update({export: names[export] for export in __all__ if export in names})
        return globals()[name]
