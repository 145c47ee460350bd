"""The two wrappers around a run's tools: one inside the agent's capabilities, and one around them."""

from dataclasses import dataclass, replace
from typing import Any

from pydantic_ai import ModelRetry, RunContext
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import ToolsetTool, WrapperToolset
from pydantic_core import SchemaValidator, core_schema

from stepwell.agents.hook_results import HookResults
from stepwell.agents.tool_calls import ToolCalls
from stepwell.agents.tool_guards import ToolGuards

Tools = dict[str, ToolsetTool[Any]]

_ANY_ARGUMENTS = SchemaValidator(core_schema.dict_schema())


class PreparedTools:
    """Brings back the tools that `prepare_tools` hides now, if it did not when the model gave a recorded reply.

    Attributes:
        restored: The names of those tools.
    """

    def __init__(self, hook_results: HookResults) -> None:
        self.restored: list[str] = []
        self._hook_results = hook_results
        self._unprepared: dict[str, ToolDefinition] = {}

    def before_hooks(self, definitions: list[ToolDefinition]) -> None:
        """Keep the definitions that the hooks are given."""
        self._unprepared = {one.name: one for one in definitions}

    def after_hooks(self, run_step: int, definitions: list[ToolDefinition]) -> list[ToolDefinition]:
        """Return what the hooks have left, and what they left the first time."""
        left = dict.fromkeys(one.name for one in definitions)
        first = self._hook_results.as_first_prepared("prepared", run_step, left)
        self.restored = [name for name in first if name not in left and name in self._unprepared]
        return [*definitions, *(self._unprepared[name] for name in self.restored)]


@dataclass
class RecordedToolset(WrapperToolset[Any]):
    """All of a run's tools. Its steps record themselves, and any other call is recorded here."""

    tool_calls: ToolCalls
    steps: frozenset[str]

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        if name in self.steps:
            return await super().call_tool(name, tool_args, ctx, tool)
        return await self.tool_calls.call_own(tool, ctx, lambda own: self.wrapped.call_tool(name, tool_args, own, tool))


@dataclass
class ResumedToolset(WrapperToolset[Any]):
    """Gives a recorded reply the tools that the model was offered, though the run's own calls may hide some by now."""

    tool_calls: ToolCalls
    guards: ToolGuards
    hook_results: HookResults
    prepared_tools: PreparedTools

    async def get_tools(self, ctx: RunContext[Any]) -> Tools:
        tools = await super().get_tools(ctx)
        kinds = {name: tool.tool_def.kind for name, tool in tools.items()}
        offered = self.hook_results.as_first_prepared("tools", ctx.run_step, kinds)
        if offered == kinds:
            return tools
        found = {name: tools.get(name) or self._stand_in(name) for name in offered}
        return {name: replace(one, tool_def=replace(one.tool_def, kind=offered[name])) for name, one in found.items()}

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        self.guards.admit(ctx, tool_args)
        is_gone, is_recorded = tool.toolset is self, self.tool_calls.is_recorded(ctx)
        if is_gone and is_recorded:
            return await self.tool_calls.replay(ctx)
        # An approval may have taken days, so a tool that has been hidden since then does not run.
        if is_gone or (name in self.prepared_tools.restored and ctx.tool_call_approved and not is_recorded):
            raise ModelRetry(f"Unknown tool name: {name!r}.")
        return await super().call_tool(name, tool_args, ctx, tool)

    def _stand_in(self, name: str) -> ToolsetTool[Any]:
        return ToolsetTool(
            toolset=self, tool_def=ToolDefinition(name=name), max_retries=1, args_validator=_ANY_ARGUMENTS
        )
