"""Read an agent's memory as it was at one of its saga's checkpoints."""

from dataclasses import dataclass
from functools import partial

from temporalio.client import Client

from stepwell.agents.memory import HAND_OFF_SUFFIX, MEMORY_CHANNEL, SYSTEM_CHANNEL, TRACE_CHANNEL, MemoryState
from stepwell.agents.turns import TURN_PREFIX
from stepwell.ops.operations import Operations, runtime_of
from stepwell.protocol.values import Json
from stepwell.store import transcript
from stepwell.store.transcript import TraceEntry


@dataclass(frozen=True)
class Memory:
    """A snapshot of a saga's agent memory, as `memory_at` returns it.

    Attributes:
        system: The `version` and `text` of each system context in use, by name.
        phase: The name of the current phase, or `None` between phases.
        working: The fields of the current phase's working memory that differ from their defaults.
        promoted: The fields that earlier phases handed on.
        trace: Every turn and hand-off so far, oldest first, each with its journal `key`, `arguments` and `result`.
    """

    system: dict[str, Json]
    phase: str | None
    working: dict[str, Json]
    promoted: dict[str, Json]
    trace: list[TraceEntry]


async def memory_at(client: Client, saga_id: str, checkpoint: int) -> Memory:
    """Return a saga's agent memory as it was at a checkpoint.

    Args:
        client: A Temporal client that has the `Stepwell` plugin.
        saga_id: The saga's workflow id.
        checkpoint: The checkpoint's sequence number, counting from 1.

    Returns:
        The system contexts, the working memory and the trace.

    Raises:
        SetupError: The client lacks the plugin, or there is no such saga or checkpoint.
    """
    state = await Operations(client).state_at(saga_id, checkpoint)
    memory = MemoryState.model_validate(state.get(MEMORY_CHANNEL, {}))
    trace_length = state.get(TRACE_CHANNEL, {}).get("position", 0)
    read = partial(
        transcript.trace,
        saga_id=saga_id,
        turns=f"{TURN_PREFIX}%",
        hand_offs=f"memory.%{HAND_OFF_SUFFIX}",
        limit=trace_length,
    )
    trace = await runtime_of(client).database.run(read)
    return Memory(state.get(SYSTEM_CHANNEL, {}), memory.phase, memory.working, memory.promoted, trace)
