"""The two capabilities by which Stepwell joins pydantic-ai's loop: one around the user's own, and one inside them."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic_ai import DeferredToolRequests, DeferredToolResults, ModelRetry, RetryModelRequest, RunContext, ToolFailed
from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
from pydantic_ai.messages import ModelRequest, ModelResponse, SystemPromptPart, ToolCallPart
from pydantic_ai.models import Model, ModelRequestContext
from pydantic_ai.output import OutputContext
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import AbstractToolset

from stepwell.agents.approvals import ToolApprovals
from stepwell.agents.calls import RunCalls
from stepwell.agents.model_requests import ModelRequests, RecordedModel
from stepwell.agents.model_response import CUT_OFF, is_cut_off, last_response
from stepwell.agents.tool_calls import ToolCalls
from stepwell.agents.tool_guards import ToolGuards
from stepwell.agents.toolsets import PreparedTools, RecordedToolset, ResumedToolset

Handler = Callable[[Any], Awaitable[Any]]


@dataclass
class Outermost(AbstractCapability[Any]):
    """Records requests, retries those that no hook has dealt with, and keeps a step's approval from other handlers."""

    calls: RunCalls
    requests: ModelRequests
    tool_calls: ToolCalls
    guards: ToolGuards
    approvals: ToolApprovals
    prepared_tools: PreparedTools

    def get_ordering(self) -> CapabilityOrdering:
        return CapabilityOrdering(position="outermost")

    def get_wrapper_model(self, model: Model) -> Model:
        return RecordedModel(model, self.requests)

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        return ResumedToolset(toolset, self.tool_calls, self.guards, self.calls.hook_results, self.prepared_tools)

    async def prepare_tools(self, ctx: RunContext[Any], tool_defs: list[ToolDefinition]) -> list[ToolDefinition]:
        self.prepared_tools.before_hooks(tool_defs)
        return tool_defs

    async def wrap_model_request(
        self, ctx: RunContext[Any], *, request_context: ModelRequestContext, handler: Handler
    ) -> Any:
        try:
            return await handler(request_context)
        finally:
            self._keep_first_prompts(ctx)

    async def prepare_model_request(
        self, ctx: RunContext[Any], request_context: ModelRequestContext
    ) -> ModelRequestContext:
        self.requests.context = ctx
        return request_context

    async def on_model_request_error(
        self, ctx: RunContext[Any], *, request_context: ModelRequestContext, error: Exception
    ) -> ModelResponse:
        if await self.requests.wait_to_retry(error):
            raise RetryModelRequest
        raise error

    async def wrap_tool_validate(
        self, ctx: RunContext[Any], *, call: ToolCallPart, tool_def: ToolDefinition, args: Any, handler: Handler
    ) -> Any:
        if is_cut_off(last_response(ctx)):
            raise ToolFailed(CUT_OFF)
        return await self.guards.validate(ctx, call, partial(handler, args))

    async def wrap_tool_execute(
        self, ctx: RunContext[Any], *, call: ToolCallPart, tool_def: ToolDefinition, args: Any, handler: Handler
    ) -> Any:
        hooks = partial(self.guards.overrule, ctx, call, tool_def, args, partial(handler, args))
        return await self.guards.execute(ctx, args, hooks)

    async def wrap_output_validate(
        self, ctx: RunContext[Any], *, output_context: OutputContext, output: Any, handler: Handler
    ) -> Any:
        if output_context.tool_call and is_cut_off(last_response(ctx)):
            raise ModelRetry(CUT_OFF)
        return await handler(output)

    async def wrap_output_process(
        self, ctx: RunContext[Any], *, output_context: OutputContext, output: Any, handler: Handler
    ) -> Any:
        self.calls.hook_results.confirm_prepared()
        return await self.tool_calls.process_output(ctx, output_context, output, lambda: handler(output))

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults:
        steps = [call for call in requests.approvals if self.approvals.is_steps(ctx, call)]
        return await self.approvals.decide(ctx, requests, steps)

    def _keep_first_prompts(self, ctx: RunContext[Any]) -> None:
        """Put in the history what prompt functions returned the first time, since the model is sent it again."""
        request = next((one for one in reversed(ctx.messages) if isinstance(one, ModelRequest)), ModelRequest([]))
        parts = [part for part in request.parts if isinstance(part, SystemPromptPart)]
        now = {"system": [part.content for part in parts], "instructions": request.instructions}
        first = self.calls.hook_results.as_first_prepared("prompts", ctx.run_step, now)
        request.instructions = first["instructions"]
        for part, content in zip(parts, first["system"], strict=False):
            part.content = content


@dataclass
class Innermost(AbstractCapability[Any]):
    """Records tool calls, and puts to a person those approvals that the agent has no way of its own to settle."""

    calls: RunCalls
    tool_calls: ToolCalls
    guards: ToolGuards
    approvals: ToolApprovals
    prepared_tools: PreparedTools
    steps: frozenset[str]
    returns_deferred_calls: bool

    def get_ordering(self) -> CapabilityOrdering:
        return CapabilityOrdering(position="innermost")

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        return RecordedToolset(toolset, self.tool_calls, self.steps)

    async def prepare_tools(self, ctx: RunContext[Any], tool_defs: list[ToolDefinition]) -> list[ToolDefinition]:
        return self.prepared_tools.after_hooks(ctx.run_step, tool_defs)

    async def prepare_output_tools(self, ctx: RunContext[Any], tool_defs: list[ToolDefinition]) -> list[ToolDefinition]:
        now = dict.fromkeys(one.name for one in tool_defs)
        offered = self.calls.hook_results.as_first_prepared("outputs", ctx.run_step, now)
        return [one for one in tool_defs if one.name in offered]

    async def wrap_tool_execute(
        self, ctx: RunContext[Any], *, call: ToolCallPart, tool_def: ToolDefinition, args: Any, handler: Handler
    ) -> Any:
        # Here too, so that the hooks that wrap `before_tool_execute` are given the result.
        return await self.guards.overrule(ctx, call, tool_def, args, partial(handler, args))

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults:
        return await self.approvals.decide(ctx, requests, [] if self.returns_deferred_calls else requests.approvals)
