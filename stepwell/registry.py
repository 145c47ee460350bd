"""What one worker knows by name."""

from collections.abc import Iterable
from typing import TypeVar

from pydantic import BaseModel, PydanticUserError, ValidationError

from stepwell.definitions import AnyDefinition, Bundle, Definition
from stepwell.effects import AnyEffect, Effect
from stepwell.errors import SetupError, problems
from stepwell.handlers import Handler
from stepwell.protocol import step_name_in, undone_by

Named = TypeVar("Named")


class Registry:
    def __init__(
        self,
        steps: Iterable[AnyDefinition | Bundle],
        states: Iterable[type[BaseModel]],
        resources: Iterable[object],
        handlers: Iterable[Handler] = (),
    ) -> None:
        steps = list(steps)
        self.bundles = [one for one in steps if isinstance(one, Bundle)]
        listed = _by_name("steps", ((_checked_step(one).name, one) for one in steps if not isinstance(one, Bundle)))
        # An effect that is listed by itself, with other timing, takes the place of the one that an agent has as a tool.
        bundled = [one for bundle in self.bundles for one in bundle.definitions]
        others = [one for one in bundled if getattr(listed.get(one.name), "function", None) is not one.function]
        self.steps = _by_name("steps", [*listed.items(), *((_checked_step(one).name, one) for one in others)])
        self.states = _by_name("states", ((_checked_state(state).__name__, state) for state in states))
        self.handlers = _by_name("handlers", ((_checked_handler(one).name, one) for one in handlers))
        self.answerers = _by_name(
            "handlers that reply", ((one.event_type, one) for one in self.handlers.values() if one.reply)
        )
        self.resources = tuple(resources)
        self.undoable = [name for name, step in self.steps.items() if step.leaves_a_mark]

    def step(self, name: str) -> AnyDefinition:
        """A step or an effect."""
        if name not in self.steps:
            raise SetupError(f"This worker does not know the step {name}. Add it to steps=[...].")
        return self.steps[name]

    def effect_at(self, key: str) -> AnyEffect | None:
        """The effect, or the undo of one, that has this journal key."""
        forward = undone_by(key)
        known = self.steps.get(step_name_in(forward or key))
        return (known.undoing if forward else known) if isinstance(known, Effect) else None

    def state(self, name: str | None) -> type[BaseModel] | None:
        if name is not None and name not in self.states:
            raise SetupError(f"This worker does not know the state {name}. Add it to states=[...].")
        return None if name is None else self.states[name]


def _by_name(kind: str, named: Iterable[tuple[str, Named]]) -> dict[str, Named]:
    found: dict[str, Named] = {}
    for name, item in named:
        if found.setdefault(name, item) is not item:
            raise SetupError(f"There are two {kind} for the name {name}, and there can be only one.")
    return found


def _checked_step(step: AnyDefinition) -> AnyDefinition:
    if not isinstance(step, Definition):
        raise SetupError(f"{step!r} is not a step. Decorate it with @step or @effect; an undo needs no listing.")
    try:
        _ = step.parameter_adapters, step.result_adapter
    except (NameError, PydanticUserError) as error:
        cause = str(error).splitlines()[0]
        raise SetupError(f"Step {step.name} must take and return types that Pydantic can store: {cause}") from error
    return step


def _checked_handler(handler: Handler) -> Handler:
    if not isinstance(handler, Handler):
        raise SetupError(f"{handler!r} is not a handler. Decorate it with @handler.")
    return handler


def _checked_state(state: type[BaseModel]) -> type[BaseModel]:
    try:
        state()
    except ValidationError as error:
        raise SetupError(f"Each channel of {state.__name__} needs a default ({problems(error)}).") from None
    return state
