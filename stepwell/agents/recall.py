"""A saga's memory as any of its checkpoints had it."""

from dataclasses import dataclass
from functools import partial

from temporalio.client import Client

from stepwell.agents.memory import HAND_OFF_SUFFIX, SYSTEM, TRACE, WORKING, Scopes
from stepwell.agents.turns import TURN_PREFIX
from stepwell.ops.operations import Operations, runtime_of
from stepwell.protocol.values import Json
from stepwell.store import transcript
from stepwell.store.transcript import TraceEntry


@dataclass(frozen=True)
class Memory:
    """The three scopes. `system` has each context's version and text by name, and `trace` each turn and hand-off."""

    system: dict[str, Json]
    phase: str | None
    working: dict[str, Json]
    promoted: dict[str, Json]
    trace: list[TraceEntry]


async def memory_at(client: Client, saga_id: str, checkpoint: int) -> Memory:
    """The memory as it was at this checkpoint. `client` must have the `Stepwell` plugin."""
    state = await Operations(client).state_at(saga_id, checkpoint)
    scopes, position = Scopes.model_validate(state.get(WORKING, {})), state.get(TRACE, {}).get("position", 0)
    read = partial(
        transcript.trace,
        saga_id=saga_id,
        turns=f"{TURN_PREFIX}%",
        hand_offs=f"memory.%{HAND_OFF_SUFFIX}",
        limit=position,
    )
    trace = await runtime_of(client).database.run(read)
    return Memory(state.get(SYSTEM, {}), scopes.phase, scopes.working, scopes.promoted, trace)
