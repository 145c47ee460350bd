"""A step or an effect, as a model may call it."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model
from pydantic.fields import FieldInfo

from stepwell.agents.turns import Call
from stepwell.definitions.callables import doc_of
from stepwell.definitions.definition import AnyDefinition, Definition
from stepwell.errors import problems
from stepwell.protocol.values import Unstorable, holds_nul


class Tool:
    """A step or an effect that a model may call. Its docstring and its parameters' types are what the model is told.

    - `from_deps`: parameters that the model neither sees nor chooses. They are read from the run's `deps`, by name.
    - `approval`: `True`, or a rule that is given the arguments as attributes and says whether a person must approve.
    """

    def __init__(
        self,
        step: AnyDefinition,
        *,
        from_deps: Sequence[str] = (),
        approval: bool | Callable[[Any], bool] = False,
        name: str | None = None,
    ) -> None:
        if not isinstance(step, Definition):
            raise TypeError(f"{step!r} is not a step or an effect, so it cannot be a tool. Decorate it with @step.")
        self.step, self.name = step, name or step.name
        self.description = doc_of(step.function) or step.summary
        self._from_deps, self._approval = [from_deps] if isinstance(from_deps, str) else list(from_deps), approval
        if not re.fullmatch(r"[\w-]{1,64}", self.name, re.ASCII):
            raise ValueError(f"Providers refuse {self.name!r} as a tool's name. Give one with Tool(..., name=).")
        if any(isinstance(one.default, FieldInfo) for one in step.signature.parameters.values()):
            raise TypeError(f"{step.name} has a Field as a default, which would check nothing. Use Annotated.")
        if unknown := [one for one in self._from_deps if one not in step.signature.parameters]:
            raise TypeError(f"{step.name} has no parameter {unknown[0]} to take from the deps.")

    @cached_property
    def arguments(self) -> type[BaseModel]:
        # By alias, since a parameter may have a name, such as `json` or `copy`, that a model's field cannot.
        fields: dict[str, Any] = {
            f"field_{name}": (
                self.step.hints.get(name, Any),
                Field(... if one.default is one.empty else one.default, alias=name),
            )
            for name, one in self.step.signature.parameters.items()
            if name not in self._from_deps
        }
        return create_model(self.name, __config__=ConfigDict(extra="forbid"), **fields)

    def check(self, call_id: str, text: str, deps: object) -> Call:
        """`text` is the JSON that the model wrote."""
        try:
            values = self._values(self.arguments.model_validate_json(text), deps)
            plain, notes = self.step.encode_arguments(list(values.values()))
        except ValidationError as error:
            return self._invalid(call_id, problems(error))
        except Unstorable as error:
            return self._invalid(call_id, error.message)
        if holds_nul(plain):
            return self._invalid(call_id, "they hold the character NUL")
        rule = self._approval
        needs_approval = rule if isinstance(rule, bool) else bool(rule(SimpleNamespace(**values)))
        return Call(
            id=call_id, tool=self.name, step=self.step.name, arguments=plain, notes=notes, needs_approval=needs_approval
        )

    def _values(self, chosen: BaseModel, deps: Any) -> dict[str, Any]:
        def value_of(name: str) -> Any:
            if name not in self._from_deps:
                return getattr(chosen, f"field_{name}")
            return deps[name] if isinstance(deps, dict) else getattr(deps, name)

        return {name: value_of(name) for name in self.step.signature.parameters}

    def _invalid(self, call_id: str, why: str) -> Call:
        return Call(id=call_id, tool=self.name, error=f"Not run, because the arguments are invalid: {why}")
