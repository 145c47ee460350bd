"""The registry of the steps, effects, states, handlers and resources that a worker was given."""

from collections.abc import Iterable
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from pydantic import BaseModel, PydanticUserError, ValidationError
from temporalio import workflow

from stepwell.definitions.callables import fingerprint, innermost
from stepwell.definitions.definition import AnyDefinition, Bundle, Definition
from stepwell.definitions.effect import AnyEffect, Effect
from stepwell.definitions.event import event_types_collide, type_of
from stepwell.definitions.handler import Handler
from stepwell.definitions.transaction import TransactionContext
from stepwell.errors import SetupError, describe_validation_error
from stepwell.protocol.keys import key_being_undone, step_name_in
from stepwell.protocol.values.classes import qualified_name

Named = TypeVar("Named")


class Registry:
    """Looks up a worker's definitions by name. Creating it validates them, and raises `SetupError` for a mistake."""

    def __init__(
        self,
        steps: Iterable[AnyDefinition | Bundle],
        states: Iterable[type[BaseModel]],
        resources: Iterable[object],
        handlers: Iterable[Handler] = (),
    ) -> None:
        steps = list(steps)
        self.bundles = list(dict.fromkeys(item for item in steps if isinstance(item, Bundle)))
        self.steps = _index_steps([item for item in steps if not isinstance(item, Bundle)], self.bundles)
        self.states = _index_by_name("states", ((_checked_state(state).__name__, state) for state in states))
        # The key includes the event type, because one handler may have a function for each version of its event.
        self.handlers = _index_by_name(
            "handlers", ((f"{_checked_handler(handler).name} of {handler.event_type}", handler) for handler in handlers)
        )
        for handler in self.handlers.values():
            self.require_event(handler.event)
        self.request_handlers = _index_by_name(
            "handlers that reply",
            ((handler.event_type, handler) for handler in self.handlers.values() if handler.reply),
        )
        """The handlers that reply to requests, by event type."""
        self.given_resources = tuple(resources)
        self.resources = self.given_resources
        """What steps get. While a worker or a relay runs, it has what each context manager gave."""
        self._contexts = WeakValueDictionary[int, TransactionContext]()
        self.undoable = [name for name, step in self.steps.items() if step.leaves_a_mark]
        """The names of the steps and effects that undoing a saga has to deal with."""

    def step(self, name: str) -> AnyDefinition:
        """Return the step or effect with this name, or raise `SetupError`."""
        if name not in self.steps:
            raise SetupError(f"This worker does not know the step {name}. Add it to steps=[...].")
        return self.steps[name]

    def require_step(self, given: AnyDefinition) -> None:
        """Raise `SetupError` unless the worker was given this very step, rather than another with the same name."""
        known = self.step(given.name)
        if known is not given and not known.is_equivalent_to(given):
            known_name, given_name = (qualified_name(innermost(step.function)) for step in (known, given))
            raise SetupError(
                f"This worker does not know the {given.kind} {given.name} that is run here ({given_name}), but only "
                f"another of that name ({known_name}). Give each its own name=, and add both to steps=[...]."
            )

    def require_state(self, given: type[BaseModel] | None) -> str | None:
        """Return a state model's name, or raise `SetupError` unless the worker was given this very model."""
        if given is None:
            return None
        known = self.state(given.__name__)
        assert known
        known_name, given_name = qualified_name(known), qualified_name(given)
        if known is not given and (
            known_name != given_name or _reducer_fingerprints(known) != _reducer_fingerprints(given)
        ):
            raise SetupError(
                f"This worker does not know the state {given_name}, but only {known_name}. Rename one, and add both to "
                "states=[...]."
            )
        return given.__name__

    def require_event(self, given: type[BaseModel]) -> None:
        """Raise `SetupError` if one of the app's handlers would mistake this event for another with the same name."""
        for handler in self.handlers.values():
            is_copy = workflow.unsafe.in_sandbox() and qualified_name(handler.event) == qualified_name(given)
            if event_types_collide(handler.event, given) and not is_copy:
                raise SetupError(
                    f"{qualified_name(given)} and {qualified_name(handler.event)}, which the handler {handler.name} "
                    f"takes, both have the event type {type_of(given)}. If they are two events, give one another name "
                    f'with `class ...(Event, name="...")`. If they are one, say so with name="{given.__name__}".'
                )

    def require_request(self, given: type[BaseModel], reply: type[BaseModel]) -> None:
        """Raise `SetupError` if the app's own handler for a request sends a reply that cannot be read as `reply`."""
        self.require_event(given)
        handler = self.request_handlers.get(type_of(given))
        if handler and handler.reply and type_of(handler.reply) != type_of(reply):
            sent = {*handler.reply.model_fields, *handler.reply.model_computed_fields}
            needed = {name for name, field in reply.model_fields.items() if field.is_required() and not field.alias}
            if needed - sent or (reply.model_fields and not sent & reply.model_fields.keys()):
                raise SetupError(
                    f"The handler {handler.name} replies with {handler.reply.__name__}, which cannot be read as "
                    f"{reply.__name__}. Change reply= or the handler."
                )

    def context_for(self, saga_id: str, **details: Any) -> TransactionContext:
        """Make the context of a transaction that runs one of this worker's functions."""
        context = TransactionContext(saga_id, self.resources, self.require_event, **details)
        self._contexts[id(context)] = context
        return context

    def has_running_transactions(self) -> bool:
        """Return whether a step, a hook or a handler is running. One on a thread can outlive its activity."""
        contexts = [reference() for reference in self._contexts.valuerefs()]
        return any(context and not context.has_ended for context in contexts)

    def effect_for_key(self, key: str) -> AnyEffect | None:
        """Return the effect, or the effect's undo, that a journal key refers to, if the worker knows it."""
        forward = key_being_undone(key)
        known = self.steps.get(step_name_in(forward or key))
        if not isinstance(known, Effect):
            return None
        return known.undoing if forward else known

    def state(self, name: str | None) -> type[BaseModel] | None:
        """Return the state model with this name, or raise `SetupError`. A saga with no model passes `None`."""
        if name is not None and name not in self.states:
            raise SetupError(f"This worker does not know the state {name}. Add it to states=[...].")
        return None if name is None else self.states[name]


def _reducer_fingerprints(state: type[BaseModel]) -> dict[str, list[object]]:
    """Fingerprint each channel's reducers. This tells apart two models from one factory, which share a name."""
    fields = state.model_fields.items()
    return {name: [fingerprint(item) for item in field.metadata if callable(item)] for name, field in fields}


def _index_steps(steps: list[AnyDefinition], bundles: list[Bundle]) -> dict[str, AnyDefinition]:
    """Index the listed and the bundled steps by name.

    An effect that is listed by itself, with other timing, replaces the same effect among an agent's tools.
    """
    listed = _index_by_name("steps", ((_checked_step(step).name, step) for step in steps))
    bundled = [
        (_checked_step(step).name, step)
        for bundle in bundles
        for step in bundle.definitions
        if step.name not in listed or listed[step.name].function is not step.function
    ]
    return _index_by_name("steps", [*listed.items(), *bundled])


def _index_by_name(kind: str, named: Iterable[tuple[str, Named]]) -> dict[str, Named]:
    """Build a dict from pairs, or raise `SetupError` if two different items have the same name."""
    index: dict[str, Named] = {}
    for name, item in named:
        if index.setdefault(name, item) is not item:
            raise SetupError(f"There are two {kind} for the name {name}, and there can be only one.")
    return index


def _checked_step(step: AnyDefinition) -> AnyDefinition:
    if not isinstance(step, Definition):
        raise SetupError(f"{step!r} is not a step. Decorate it with @step or @effect; an undo needs no listing.")
    try:
        # Build the cached adapters now, so that a type that cannot be stored is reported at start-up.
        _ = step.parameter_adapters, step.result_adapter
        if isinstance(step, Effect) and step.undoing:
            _ = step.undoing.result_adapter
    except (NameError, PydanticUserError) as error:
        cause = str(error).splitlines()[0].partition(". Set `arbitrary")[0]
        if "sqlalchemy" in cause:
            cause += ". In place of a row of SQLAlchemy's, use its id, or a Pydantic model of it."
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
        # A default factory may count its calls, so avoid calling one outside a saga.
        if any(field.is_required() for field in fields) or not any(field.default_factory for field in fields):
            state()
    except ValidationError as error:
        raise SetupError(
            f"Each channel of {state.__name__} needs a default ({describe_validation_error(error)})."
        ) from None
    return state
