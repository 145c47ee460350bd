"""Keep a graph's recursion limit across a crash, or an effect's wait.

LangGraph counts the limit from where it is invoked, so each attempt would renew it. An attempt cannot be given a lower
one, since subgraphs inherit that. So the guard ends the run, and the state is told how many steps really remain.
"""

from typing import Any, cast

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import CheckpointMetadata, CheckpointTuple
from langgraph.managed.base import ManagedValue
from langgraph.managed.is_last_step import IsLastStepManager, RemainingStepsManager

from stepwell.errors import Cause

LIMIT_REACHED = Cause("failed", "GraphRecursionError", "The graph reached its recursion limit.")
FIRST_STEP_FIELD = "stepwell_first_step"
"""The field of a subgraph's metadata that has the invocation, and the superstep from which its limit counts."""


class SubgraphLimits:
    """Counts the supersteps of each subgraph from where LangGraph would, had it never been cut off."""

    def __init__(self, invocation: str) -> None:
        self._invocation = invocation
        self._first_steps: dict[str, int] = {}
        self.resumed: set[str] = set()
        """The namespaces in which LangGraph's own count is too low."""

    def on_read(self, found: CheckpointTuple, *, is_resumed: bool) -> CheckpointTuple:
        """Note where a subgraph begins, and return its checkpoint without the field."""
        namespace, metadata = found.config["configurable"]["checkpoint_ns"], dict[str, Any](found.metadata)
        invocation, first_step = metadata.pop(FIRST_STEP_FIELD, (None, 0))
        if is_resumed and invocation == self._invocation:
            self._first_steps[namespace] = first_step
            self.resumed.add(namespace)
        elif is_resumed:
            self._first_steps[namespace] = metadata["step"] + 1
        return found._replace(metadata=cast(CheckpointMetadata, metadata))

    def stamp(self, namespace: str, metadata: CheckpointMetadata) -> dict[str, Any]:
        """Return what to add to the metadata of a checkpoint."""
        if not namespace or "step" not in metadata:
            return {}
        if metadata.get("source") == "input":
            self._first_steps[namespace] = metadata["step"]
            self.resumed.discard(namespace)
        return {FIRST_STEP_FIELD: [self._invocation, self._first_steps.setdefault(namespace, metadata["step"])]}

    def is_reached(self, config: RunnableConfig, namespace: str, step: int) -> bool:
        """Return whether a subgraph is to fail on getting to the checkpoint of this superstep."""
        if namespace not in self._first_steps or not (limit := config.get("recursion_limit")):
            return False
        return step > self._first_steps[namespace] + limit


def with_steps_used(channels: dict[str, Any], used: int) -> dict[str, Any]:
    """Return a graph's channels, with `RemainingSteps` and `IsLastStep` counting the steps of earlier attempts."""

    class Remaining(ManagedValue[int]):
        @staticmethod
        def get(scratchpad: Any) -> int:
            return RemainingStepsManager.get(scratchpad) - used

    class IsLast(ManagedValue[bool]):
        @staticmethod
        def get(scratchpad: Any) -> bool:
            return Remaining.get(scratchpad) == 1

    return {
        name: Remaining if channel is RemainingStepsManager else IsLast if channel is IsLastStepManager else channel
        for name, channel in channels.items()
    }
