"""The two wrappers around a run's tools: one inside the agent's capabilities, and one around them."""

from dataclasses import dataclass, field, replace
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


@dataclass
class RecordedToolset(WrapperToolset[Any]):
    """All of a run's tools. Its steps record themselves, and any other call is recorded here."""

    tool_calls: ToolCalls
    steps: frozenset[str]
    unfiltered: Tools
    """The latest tools, before any capability has hidden some."""

    async def get_tools(self, ctx: RunContext[Any]) -> Tools:
        tools = await super().get_tools(ctx)
        self.unfiltered.clear()
        self.unfiltered.update(tools)
        return tools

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
    unfiltered: Tools
    _hidden: set[str] = field(default_factory=set)

    async def get_tools(self, ctx: RunContext[Any]) -> Tools:
        tools = await super().get_tools(ctx)
        kinds = {name: tool.tool_def.kind for name, tool in tools.items()}
        offered = self.hook_results.as_first_prepared("tools", ctx.run_step, kinds)
        if offered == kinds:
            self._hidden.clear()
            return tools
        self._hidden = offered.keys() - tools.keys()
        found = {name: tools.get(name) or self.unfiltered.get(name) or self._stand_in(name) for name in offered}
        return {name: replace(one, tool_def=replace(one.tool_def, kind=offered[name])) for name, one in found.items()}

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        self.guards.admit(ctx, tool_args)
        is_gone = name in self._hidden and name not in self.unfiltered
        if is_gone and self.tool_calls.is_recorded(ctx):
            return await self.tool_calls.replay(ctx)
        # An approval may have taken days, so a tool that has been hidden since then does not run.
        if is_gone or (name in self._hidden and ctx.tool_call_approved and not self.tool_calls.is_recorded(ctx)):
            raise ModelRetry(f"Unknown tool name: {name!r}.")
        return await super().call_tool(name, tool_args, ctx, tool)

    def _stand_in(self, name: str) -> ToolsetTool[Any]:
        return ToolsetTool(
            toolset=self, tool_def=ToolDefinition(name=name), max_retries=1, args_validator=_ANY_ARGUMENTS
        )
