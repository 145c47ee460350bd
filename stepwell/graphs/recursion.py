"""Keep a graph's recursion limit across a crash.

LangGraph counts the limit from where it is invoked, so each attempt would renew it. An attempt cannot be given a lower
one, since subgraphs inherit that. So the guard ends the run, and the state is told how many steps really remain.
"""

from typing import Any

from langgraph.managed.base import ManagedValue
from langgraph.managed.is_last_step import IsLastStepManager, RemainingStepsManager

from stepwell.errors import Cause

LIMIT_REACHED = Cause("failed", "GraphRecursionError", "The graph reached its recursion limit.")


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
