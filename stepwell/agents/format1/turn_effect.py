"""The effect that makes one turn."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from stepwell.agents.effects import add_turn_hooks
from stepwell.agents.format1.context_window import load_window
from stepwell.agents.program import Program
from stepwell.agents.turns import TURN_PREFIX, Turn, TurnRequest
from stepwell.definitions.effect import AnyEffect, Attempt, Effect, database_of

_UNLIMITED_TOKENS = 10**8


def define_turn_effect(program: Program, prepare: Callable[[], Awaitable[tuple[Any, Any]]]) -> AnyEffect:
    """Return the effect. It is repeatable, since a lost reply costs only a second request."""

    async def ask_model(attempt: Attempt, ask: TurnRequest) -> Turn:
        _, model = await prepare()
        from stepwell.agents.format1.model_call import take_turn

        tokens = program.context_tokens or _UNLIMITED_TOKENS
        load = partial(load_window, saga_id=attempt.saga_id, effect_name=effect.name, request=ask, tokens=tokens)
        return await take_turn(program, model, ask, await database_of(attempt).run(load))

    effect: AnyEffect = Effect(ask_model, name=TURN_PREFIX + program.name, repeatable=True, timeout=program.timeout)
    add_turn_hooks(effect, program.phase, streams=False)
    return effect
