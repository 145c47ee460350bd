"""What one worker knows by name."""

from collections.abc import Iterable
from typing import Any, TypeVar

from pydantic import BaseModel, PydanticUserError, ValidationError
from temporalio import workflow

from stepwell.definitions.callables import fingerprint, innermost
from stepwell.definitions.definition import AnyDefinition, Bundle, Definition
from stepwell.definitions.effect import AnyEffect, Effect
from stepwell.definitions.event import are_namesakes, type_of
from stepwell.definitions.handler import Handler
from stepwell.definitions.transaction import TransactionContext
from stepwell.errors import SetupError, problems
from stepwell.protocol.keys import step_name_in, undone_by
from stepwell.protocol.values.classes import qualified_name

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
        # One handler may have a function for each version of its event.
        self.handlers = _by_name(
            "handlers", ((f"{_checked_handler(one).name} of {one.event_type}", one) for one in handlers)
        )
        for one in self.handlers.values():
            self.require_event(one.event)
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

    def require_step(self, given: AnyDefinition) -> None:
        """Raise unless this worker was given this very step, and not only one of its name."""
        known = self.step(given.name)
        if known is not given and not known.stands_for(given):
            ours, theirs = (qualified_name(innermost(one.function)) for one in (known, given))
            raise SetupError(
                f"This worker does not know the {given.kind} {given.name} that is run here ({theirs}), but only "
                f"another of that name ({ours}). Give each its own name=, and add both to steps=[...]."
            )

    def require_state(self, given: type[BaseModel] | None) -> str | None:
        """As `require_step`. Gives the state's name."""
        if given is None:
            return None
        known = self.state(given.__name__)
        assert known
        ours, theirs = qualified_name(known), qualified_name(given)
        if known is not given and (ours != theirs or _channels_of(known) != _channels_of(given)):
            raise SetupError(
                f"This worker does not know the state {theirs}, but only {ours}. Rename one, and add both to "
                "states=[...]."
            )
        return given.__name__

    def require_event(self, given: type[BaseModel]) -> None:
        """Raise if one of this app's handlers would take this event for another of the same name."""
        for one in self.handlers.values():
            is_copy = workflow.unsafe.in_sandbox() and qualified_name(one.event) == qualified_name(given)
            if are_namesakes(one.event, given) and not is_copy:
                raise SetupError(
                    f"{qualified_name(given)} and {qualified_name(one.event)}, which the handler {one.name} takes, "
                    f"both have the event type {type_of(given)}. If they are two events, give one another name with "
                    f'`class ...(Event, name="...")`. If they are one, say so with name="{given.__name__}".'
                )

    def require_request(self, given: type[BaseModel], reply: type[BaseModel]) -> None:
        """Raise if this app's own handler would carry the request out, and its reply could then not be read."""
        self.require_event(given)
        answerer = self.answerers.get(type_of(given))
        if answerer and answerer.reply and type_of(answerer.reply) != type_of(reply):
            sent = {*answerer.reply.model_fields, *answerer.reply.model_computed_fields}
            needed = {name for name, field in reply.model_fields.items() if field.is_required() and not field.alias}
            if needed - sent or (reply.model_fields and not sent & reply.model_fields.keys()):
                raise SetupError(
                    f"The handler {answerer.name} replies with {answerer.reply.__name__}, which cannot be read as "
                    f"{reply.__name__}. Change reply= or the handler."
                )

    def context_for(self, saga_id: str, **details: Any) -> TransactionContext:
        """Make the context of a transaction that runs one of this worker's functions."""
        return TransactionContext(saga_id, self.resources, self.require_event, **details)

    def effect_at(self, key: str) -> AnyEffect | None:
        """The effect, or the undo of one, that has this journal key."""
        forward = undone_by(key)
        known = self.steps.get(step_name_in(forward or key))
        return (known.undoing if forward else known) if isinstance(known, Effect) else None

    def state(self, name: str | None) -> type[BaseModel] | None:
        if name is not None and name not in self.states:
            raise SetupError(f"This worker does not know the state {name}. Add it to states=[...].")
        return None if name is None else self.states[name]


def _channels_of(state: type[BaseModel]) -> dict[str, list[object]]:
    """Two states from one factory have one qualified name, and may differ in these or in their reducers."""
    fields = state.model_fields.items()
    return {name: [fingerprint(one) for one in field.metadata if callable(one)] for name, field in fields}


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
        _ = isinstance(step, Effect) and step.undoing and step.undoing.result_adapter
    except (NameError, PydanticUserError) as error:
        cause = str(error).splitlines()[0].partition(". Set `arbitrary")[0]
        cause += ". In place of a row of SQLAlchemy's, use its id, or a Pydantic model of it." * ("sqlalchemy" in cause)
        raise SetupError(f"Step {step.name} must take and return types that Pydantic can store: {cause}") from error
    return step


def _checked_handler(handler: Handler) -> Handler:
    if not isinstance(handler, Handler):
        raise SetupError(f"{handler!r} is not a handler. Decorate it with @handler.")
    return handler


def _checked_state(state: type[BaseModel]) -> type[BaseModel]:
    if not (isinstance(state, type) and issubclass(state, BaseModel)):
        raise SetupError(f"{state!r} is not a Pydantic model, so it cannot be a state.")
    fields = state.model_fields.values()
    try:
        # A factory may count its calls, and is called only for a saga.
        if any(field.is_required() for field in fields) or not any(field.default_factory for field in fields):
            state()
    except ValidationError as error:
        raise SetupError(f"Each channel of {state.__name__} needs a default ({problems(error)}).") from None
    return state
