"""Tools: the steps and effects that a model may call."""

import re
from collections.abc import Callable, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, create_model
from pydantic.fields import FieldInfo

from stepwell.agents.turns import ToolCall
from stepwell.definitions.callables import doc_of
from stepwell.definitions.definition import AnyDefinition, Definition
from stepwell.errors import describe_validation_error
from stepwell.protocol.values import Serialized, Unstorable, contains_nul


class Tool:
    """A step or an effect that a model may call, with options that a bare step in `tools=[...]` does not have.

    The model is shown the step's docstring and the types of its parameters.

    Args:
        step: The step or the effect.
        from_deps: The parameters that the model neither sees nor chooses. They are read from the run's `deps`, by name.
        approval: Whether a person must approve each call, and may change its arguments.
            It may be a function, which is given an object that has the
            call's arguments as attributes.
        name: The name that the model sees. The default is the step's.

    Attributes:
        step: The step or the effect.
        name: The name that the model sees.
        description: The description that the model sees.

    Raises:
        TypeError: `step` is not a step or an effect, has a `Field` as a default, or lacks a parameter in `from_deps`.
        ValueError: The name is not 1 to 64 ASCII letters, digits, underscores and hyphens.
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
        self.step = step
        self.name = name or step.name
        self.description = doc_of(step.function) or step.summary
        self._from_deps = [from_deps] if isinstance(from_deps, str) else list(from_deps)
        self._approval = approval
        if not re.fullmatch(r"[\w-]{1,64}", self.name, re.ASCII):
            raise ValueError(f"Providers refuse {self.name!r} as a tool's name. Give one with Tool(..., name=).")
        if any(isinstance(parameter.default, FieldInfo) for parameter in step.signature.parameters.values()):
            raise TypeError(f"{step.name} has a Field as a default, which would check nothing. Use Annotated.")
        if unknown := [parameter for parameter in self._from_deps if parameter not in step.signature.parameters]:
            raise TypeError(f"{step.name} has no parameter {unknown[0]} to take from the deps.")

    @cached_property
    def arguments(self) -> type[BaseModel]:
        """The Pydantic model of the arguments that the model chooses."""
        fields: dict[str, Any] = {}
        for name, parameter in self.step.signature.parameters.items():
            if name not in self._from_deps:
                default = ... if parameter.default is parameter.empty else parameter.default
                # The name is an alias, because a parameter may have a name, such as `json`, that a field cannot.
                fields[f"field_{name}"] = (self.step.hints.get(name, Any), Field(default, alias=name))
        return create_model(self.name, __config__=ConfigDict(extra="forbid"), **fields)

    @cached_property
    def schema(self) -> dict[str, Any]:
        """The JSON Schema of those arguments."""
        return self.arguments.model_json_schema()

    def by_name(self, chosen: BaseModel) -> dict[str, Any]:
        """Return the fields of an instance of `arguments`, by the names that the model knows."""
        return {name.removeprefix("field_"): value for name, value in vars(chosen).items()}

    def step_arguments(self, chosen: dict[str, Any], deps: Any) -> dict[str, Any]:
        """Return all of the step's arguments by name, from the model's choices and the deps."""

        def value_of(name: str) -> Any:
            if name not in self._from_deps:
                return chosen.get(name, self.step.signature.parameters[name].default)
            return deps[name] if isinstance(deps, dict) else getattr(deps, name)

        return {name: value_of(name) for name in self.step.signature.parameters}

    def needs_approval(self, values: dict[str, Any]) -> bool:
        """Return whether a person must approve a call that has these arguments."""
        rule = self._approval
        return rule if isinstance(rule, bool) else bool(rule(SimpleNamespace(**values)))

    def check(self, call_id: str, text: str, deps: object) -> ToolCall:
        """Validate a call that the model made.

        Args:
            call_id: The model's id for the call.
            text: The JSON arguments that the model wrote.
            deps: The run's deps, which supply the parameters in `from_deps`.

        Returns:
            The call, either with all of the step's arguments or with an error to show the model.
        """
        try:
            values = self.step_arguments(self.by_name(self.arguments.model_validate_json(text)), deps)
            plain, notes = self.encode(values)
        except ValidationError as error:
            return self._invalid_call(call_id, describe_validation_error(error))
        except Unstorable as error:
            return self._invalid_call(call_id, error.message)
        return ToolCall(
            id=call_id,
            tool=self.name,
            step=self.step.name,
            arguments=plain,
            notes=notes,
            needs_approval=self.needs_approval(values),
        )

    def encode(self, values: dict[str, Any]) -> Serialized:
        """Serialize the step's arguments, or raise `Unstorable`."""
        encoded = self.step.encode_arguments(list(values.values()))
        if contains_nul(encoded.plain):
            raise Unstorable("An argument", "it holds the character NUL")
        return encoded

    def _invalid_call(self, call_id: str, reason: str) -> ToolCall:
        return ToolCall(id=call_id, tool=self.name, error=f"Not run, because the arguments are invalid: {reason}")


class RememberTool(Tool):
    """The tool `remember`. Its parameters are the working memory's fields, and it writes only those that are given."""

    def __init__(self, write: AnyDefinition, schema: type[BaseModel]) -> None:
        super().__init__(write, name="remember")
        self.description = "Set fields of your working memory. Those that you leave out stay as they are."
        fields: dict[str, Any] = {name: (field.annotation, field) for name, field in schema.model_fields.items()}
        self.arguments = create_model("remember", __config__=ConfigDict(extra="forbid"), **fields)

    def by_name(self, chosen: BaseModel) -> dict[str, Any]:
        return chosen.model_dump(mode="json", exclude_unset=True)

    def step_arguments(self, chosen: dict[str, Any], deps: Any) -> dict[str, Any]:
        return {"changes": chosen}
