"""The two capabilities by which Stepwell joins pydantic-ai's loop: one around the user's own, and one inside them."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError
from pydantic_ai import DeferredToolRequests, DeferredToolResults, ModelRetry, RetryModelRequest, RunContext, ToolFailed
from pydantic_ai.capabilities import AbstractCapability, CapabilityOrdering
from pydantic_ai.exceptions import SkipToolExecution
from pydantic_ai.messages import ModelResponse, ToolCallPart
from pydantic_ai.models import Model, ModelRequestContext
from pydantic_ai.output import OutputContext
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import AbstractToolset

from stepwell.agents.approvals import ToolApprovals
from stepwell.agents.calls import RunCalls
from stepwell.agents.model_requests import ModelRequests, RecordedModel
from stepwell.agents.model_response import CUT_OFF, is_cut_off, last_response, place_of
from stepwell.agents.tool_calls import RecordedToolset, ResumedToolset, ToolCalls

Handler = Callable[[Any], Awaitable[Any]]

_REJECTIONS = (ModelRetry, ToolFailed, ValidationError, SkipToolExecution)


@dataclass
class Outermost(AbstractCapability[Any]):
    """Records requests, retries those that no hook has dealt with, and keeps a step's approval from other handlers."""

    calls: RunCalls
    requests: ModelRequests
    tool_calls: ToolCalls
    approvals: ToolApprovals

    def get_ordering(self) -> CapabilityOrdering:
        return CapabilityOrdering(position="outermost")

    def get_wrapper_model(self, model: Model) -> Model:
        return RecordedModel(model, self.requests)

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        return ResumedToolset(toolset, self.tool_calls, self.calls)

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
        try:
            return await handler(args)
        except _REJECTIONS:
            # The call was accepted when it ran. A check may fail now for that very reason, as one of a balance would.
            if not self.tool_calls.pending(place_of(ctx, self.calls.turn, call)):
                raise
            return call.args_as_dict()

    async def wrap_output_validate(
        self, ctx: RunContext[Any], *, output_context: OutputContext, output: Any, handler: Handler
    ) -> Any:
        if output_context.tool_call and is_cut_off(last_response(ctx)):
            raise ModelRetry(CUT_OFF)
        return await handler(output)

    async def wrap_output_process(
        self, ctx: RunContext[Any], *, output_context: OutputContext, output: Any, handler: Handler
    ) -> Any:
        return await self.tool_calls.process_output(ctx, output_context, output, lambda: handler(output))

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults:
        steps = [call for call in requests.approvals if self.approvals.is_steps(ctx, call)]
        return await self.approvals.decide(ctx, requests, steps)


@dataclass
class Innermost(AbstractCapability[Any]):
    """Records tool calls, and puts to a person those approvals that the agent has no way of its own to settle."""

    calls: RunCalls
    tool_calls: ToolCalls
    approvals: ToolApprovals
    steps: frozenset[str]
    returns_deferred_calls: bool

    def get_ordering(self) -> CapabilityOrdering:
        return CapabilityOrdering(position="innermost")

    def get_wrapper_toolset(self, toolset: AbstractToolset[Any]) -> AbstractToolset[Any]:
        return RecordedToolset(toolset, self.tool_calls, self.steps)

    async def wrap_tool_execute(
        self, ctx: RunContext[Any], *, call: ToolCallPart, tool_def: ToolDefinition, args: Any, handler: Handler
    ) -> Any:
        place = place_of(ctx, self.calls.turn, call)
        before = self.tool_calls.pending(place)
        try:
            return await handler(args)
        except _REJECTIONS:
            if not before or self.tool_calls.pending(place) != before:
                raise
        # As in `wrap_tool_validate`, a hook has rejected a call that it let through before.
        assert ctx.root_capability
        result = await self.tool_calls.replay(ctx, place)
        return await ctx.root_capability.after_tool_execute(ctx, call=call, tool_def=tool_def, args=args, result=result)

    async def handle_deferred_tool_calls(
        self, ctx: RunContext[Any], *, requests: DeferredToolRequests
    ) -> DeferredToolResults:
        return await self.approvals.decide(ctx, requests, [] if self.returns_deferred_calls else requests.approvals)
