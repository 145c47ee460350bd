"""Check an agent before it runs, and know which of its own tools the user has said are safe to repeat."""

import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic_ai import Agent, Tool
from pydantic_ai.capabilities import AbstractCapability, FileUnderstanding, NativeCompaction
from pydantic_ai.durable_exec import BaseDurabilityCapability, DurabilityEngineSpec
from pydantic_ai.toolsets import AbstractToolset, DynamicToolset, ExternalToolset, FunctionToolset, ToolsetTool

from stepwell.definitions.definition import Definition

ALL_OTHERS = "*"

_ENGINE = DurabilityEngineSpec(engine_name="Stepwell", durable_unit_noun="step", durable_container_noun="saga")
# pydantic-ai has no public way to ask whether a method is a `@durable_operation`.
_DURABLE_OPERATION = "__pydantic_ai_durable_operation__"

AnyToolset = AbstractToolset[Any]


@dataclass
class OwnTools:
    """Whether each of an agent's own tools is safe to repeat. One that nothing is known of is not."""

    by_name: dict[str, bool] = field(default_factory=dict)
    """By the name of a tool or of an output function, or by a toolset's id."""
    by_validator: dict[int, bool] = field(default_factory=dict)
    """By the identity of a function's validator, which stays the same when a toolset renames the tool."""
    by_toolset: dict[int, bool] = field(default_factory=dict)
    dynamic: bool = False
    """For the tools of a toolset that is made for each run."""
    outputs: bool = False
    """For an output function whose name pydantic-ai does not give."""

    def is_repeatable(self, tool: ToolsetTool[Any]) -> bool:
        """Return whether a tool is safe to repeat. What was said of the tool counts before its toolset."""
        said = [self.by_name.get(tool.tool_def.name), self.by_validator.get(id(tool.args_validator))]
        leaves = [self.by_toolset.get(id(one), self.by_name.get(one.id or "")) for one in _leaves(tool.toolset)]
        if leaves and None not in leaves:
            said.append(all(leaves))
        return next((one for one in said if one is not None), self.dynamic)

    def is_output_repeatable(self, function_name: str | None) -> bool:
        """Return whether an output function is safe to repeat."""
        return self.by_name.get(function_name or "", self.outputs)


def inspect_agent(
    agent: Agent[Any, Any], name: str, repeatable: Sequence[object], effects: Sequence[object]
) -> OwnTools:
    """Return what the two lists say of the agent's tools.

    Raises:
        TypeError: A tool is in neither list, an item of a list is in both or is not the agent's, or the agent has a
            capability that cannot be resumed.
    """
    agent.root_capability.apply(lambda capability: _require_resumable(capability, name))
    declarations = _Declarations(name, repeatable, effects)
    others = declarations.take(ALL_OTHERS)
    own = OwnTools(by_name=declarations.names())
    undeclared, dynamic, has_unlisted_tools = [], [], False
    for leaf in (leaf for toolset in agent.toolsets for leaf in _leaves(toolset)):
        if isinstance(leaf, ExternalToolset):
            continue
        said = _first(declarations.take(leaf, leaf.id, getattr(leaf, "toolset_func", None)), others)
        if isinstance(leaf, FunctionToolset):
            for tool in leaf.tools.values():
                _require_no_step(tool)
                if (of_tool := _first(declarations.take(tool, tool.function, tool.name), said)) is None:
                    undeclared.append(tool.name)
                own.by_validator[id(tool.function_schema.validator)] = bool(of_tool)
        else:
            has_unlisted_tools = True
            if said is None:
                undeclared.append(getattr(getattr(leaf, "toolset_func", None), "__name__", None) or leaf.label)
            if isinstance(leaf, DynamicToolset):
                dynamic.append(bool(said))
        own.by_toolset[id(leaf)] = bool(said)
    own.dynamic = all(dynamic) if dynamic else bool(others)

    functions = list(output_functions(agent.output_type))
    said_of = [bool(_first(declarations.take(one, one.__name__), others)) for one in functions]
    own.by_name |= {function.__name__: said for function, said in zip(functions, said_of, strict=True)}
    own.outputs = all(said_of) if functions else bool(others)
    if undeclared:
        raise TypeError(
            f"A crash could run this agent's own tools twice ({', '.join(undeclared)}). List each in "
            "DurableAgent(..., repeatable=[...]) if that is harmless, and in effects=[...] if it is not."
        )
    declarations.require_all_taken(allows_names=has_unlisted_tools)
    return own


def output_functions(spec: Any) -> Iterator[Any]:
    """Yield the functions in pydantic-ai's `output_type`, which may be a list or a marker."""
    if isinstance(spec, list | tuple):
        for member in spec:
            yield from output_functions(member)
    elif inspect.isroutine(spec):
        yield spec
    elif not inspect.isclass(spec):
        for name in ("output", "outputs", "output_function"):
            if hasattr(spec, name):
                yield from output_functions(getattr(spec, name))


class _Declarations:
    """The items of `repeatable` and `effects`. A toolset stands for the toolsets inside it."""

    def __init__(self, agent_name: str, repeatable: Sequence[object], effects: Sequence[object]) -> None:
        self._agent_name = agent_name
        self._items = [
            (one, is_repeatable)
            for items, is_repeatable in ((repeatable, True), (effects, False))
            for item in items
            for one in (_leaves(item) if isinstance(item, AbstractToolset) else [item])
        ]
        self._taken: set[int] = set()

    def names(self) -> dict[str, bool]:
        return {item: bool(self._said_of(item)[0]) for item, _ in self._items if isinstance(item, str)}

    def take(self, *spellings: object) -> bool | None:
        """Return what was said of something that may be listed in any of these ways."""
        said, places = self._said_of(*spellings)
        self._taken |= places
        return said

    def require_all_taken(self, *, allows_names: bool) -> None:
        for index, (item, _) in enumerate(self._items):
            if index not in self._taken and not (allows_names and isinstance(item, str)):
                advice = " A step or an effect goes in tools=[...]." if isinstance(item, Definition) else ""
                raise TypeError(f"The agent {self._agent_name} has no tool or toolset {_label(item)}.{advice}")

    def _said_of(self, *spellings: object) -> tuple[bool | None, set[int]]:
        places = {index for index, (item, _) in enumerate(self._items) if any(_is(item, one) for one in spellings)}
        said = {self._items[index][1] for index in places}
        if len(said) > 1:
            raise TypeError(f"{_label(spellings[0])} is both in repeatable=[...] and in effects=[...].")
        return (said.pop() if said else None), places


def _is(item: object, other: object) -> bool:
    return item is other or ((isinstance(item, str) or inspect.ismethod(item)) and item == other)


def _label(item: Any) -> str:
    return str(next((getattr(item, name) for name in ("label", "name", "__name__") if hasattr(item, name)), item))


def _first(*said: bool | None) -> bool | None:
    return next((one for one in said if one is not None), None)


def _leaves(toolset: AnyToolset) -> list[AnyToolset]:
    leaves: list[AnyToolset] = []
    toolset.apply(leaves.append)
    return leaves


def _require_no_step(tool: Tool[Any]) -> None:
    if isinstance(tool.function, Definition):
        raise TypeError(f"{tool.function!r} is on the Agent. Give it to DurableAgent(..., tools=[...]) instead.")


def _require_resumable(capability: AbstractCapability[Any], agent_name: str) -> None:
    kind = type(capability)
    reason = capability.durable_unsupported_reason(_ENGINE)
    if isinstance(capability, BaseDurabilityCapability):
        reason = "Stepwell is the agent's durable execution engine, and there can be only one. Remove it."
    if isinstance(capability, FileUnderstanding):
        reason = "it would describe each file again when the run is resumed. Describe them in a tool or an effect."
    if isinstance(capability, NativeCompaction):
        reason = "it would ask the provider again when the run is resumed. Use DurableAgent(..., context_tokens=)."
    own_members = (one for base in kind.__mro__ if "pydantic_ai." not in base.__module__ for one in vars(base).values())
    if any(inspect.isfunction(member) and hasattr(member, _DURABLE_OPERATION) for member in own_members):
        reason = "its @durable_operation would run again when the run is resumed. Call run_step in its place."
    if reason:
        raise TypeError(f"The agent {agent_name} cannot have the capability {kind.__name__}: {reason}")
