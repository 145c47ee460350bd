"""Make one request to a model: run pydantic-ai's loop, and stop it after one reply so that it can be journalled."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError
from pydantic_ai import Agent, exceptions, models
from pydantic_ai.messages import (
    ModelMessage,
    ModelMessagesTypeAdapter,
    ModelRequest,
    ToolReturnPart,
    UserPromptPart,
)
from pydantic_ai.models.instrumented import InstrumentationSettings, InstrumentedModel
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import ExternalToolset, FunctionToolset
from pydantic_ai.usage import UsageLimits

from stepwell.agents.context_window import ContextWindow
from stepwell.agents.model_errors import translate_model_error
from stepwell.agents.model_response import sanitize_response, validate_tool_calls
from stepwell.agents.tools import Tool
from stepwell.agents.turns import Turn, TurnRequest
from stepwell.errors import StepwellError
from stepwell.protocol.values import Json, as_text, write_value
from stepwell.store.errors import describe

AnyAgent = Agent[Any, Any]


def require_no_tools(agent: AnyAgent) -> None:
    """Raise `TypeError` if the agent has tools of its own, whose calls would bypass the journal."""
    for toolset in agent.toolsets:
        if not isinstance(toolset, FunctionToolset) or toolset.tools:
            names = ", ".join(getattr(toolset, "tools", None) or [type(toolset).__name__])
            raise TypeError(
                f"A crash could run this agent's own tools twice ({names}). Make each a step or an effect, "
                "and give it to DurableAgent(..., tools=[...])."
            )


def resolve_model(agent: AnyAgent, override: Any) -> models.Model:
    """Return `override`, or else the agent's own model, with tracing added."""
    try:
        if (name_or_model := override or agent.model) is None:
            raise exceptions.UserError("it has no model")
        model = models.infer_model(name_or_model)
    except Exception as error:  # The name is unknown, or a key or a package is missing.
        raise StepwellError(f"the model cannot be used: {error}", type="ModelRejected") from None
    with_content = os.environ.get("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", "").strip().lower() == "true"
    return InstrumentedModel(model, InstrumentationSettings(include_content=with_content))


async def take_turn(
    agent: AnyAgent,
    model: models.Model,
    tools: Mapping[str, Tool],
    output_adapter: TypeAdapter[Any],
    request: TurnRequest,
    window: ContextWindow,
    memory: str,
) -> Turn:
    """Send the window and the memory to the model, and return its reply with the tool calls validated."""
    try:
        history, adapter = _message_history(window), _deps_adapter(agent.deps_type)
        deps = adapter.validate_json(as_text(window.first_request.deps), by_alias=False, by_name=True)
    except (ValidationError, PydanticUserError) as error:
        raise StepwellError(f"its deps do not fit its deps_type: {describe(error)}", type="AgentFailed") from None
    definitions = [
        ToolDefinition(name=name, description=tool.description, parameters_json_schema=_parameters_schema(tool))
        for name, tool in tools.items()
    ]
    turn, has_requested = Turn(), False
    messages: list[ModelMessage] = []
    try:
        async with agent.iter(
            request.prompt,
            message_history=history,
            model=model,
            deps=deps,
            instructions=memory or None,
            toolsets=[ExternalToolset(definitions)],
            # The saga does the retrying, on durable timers, and enforces the budget.
            model_settings={"max_retries": 0},
            usage_limits=UsageLimits(request_limit=None),
        ) as run:
            async for node in run:
                # Instructions may read the prompt, and need it in later turns too.
                run.ctx.deps.prompt = window.first_request.prompt
                if agent.is_model_request_node(node):
                    if has_requested:
                        # This request tells the model to try again, and is sent in the next turn.
                        messages.append(node.request)
                        break
                    has_requested = True
                elif agent.is_call_tools_node(node):
                    response = node.model_response
                    sanitize_response(response, history, request.number)
                    messages = [response] if history else [*run.all_messages()[:1], response]
                    turn.input_tokens, turn.output_tokens = response.usage.input_tokens, response.usage.output_tokens
                    turn.calls = validate_tool_calls(response, tools, deps)
                    if turn.calls:
                        break
            if run.result:
                turn.output, turn.output_notes = write_value(run.result.output, "The agent's output", output_adapter)
                turn.is_last = True
    except Exception as error:
        if not messages:
            raise translate_model_error(error) from None
        turn.failure = describe(error)  # The reply has been paid for, so it is recorded anyway.
    turn.messages = _serialize_messages(messages)
    return turn


def _message_history(window: ContextWindow) -> list[ModelMessage]:
    history = ModelMessagesTypeAdapter.validate_json(json.dumps(window.opening_messages))
    if window.compacted:
        history.append(ModelRequest([UserPromptPart(window.compacted)]))
    for exchange in window.recent:
        history += ModelMessagesTypeAdapter.validate_json(json.dumps(exchange.turn.messages))
        if exchange.results:
            returns = [
                ToolReturnPart(call.tool, text, call.id, outcome="failed" if is_error else "success")
                for call, (text, is_error) in zip(exchange.turn.calls, exchange.results, strict=True)
            ]
            history.append(ModelRequest(returns))
    return history


def _serialize_messages(messages: Sequence[ModelMessage]) -> list[Json]:
    # Instructions hold the memory, and are rebuilt for each prompt.
    bare = [
        replace(message, instructions=None) if isinstance(message, ModelRequest) else message for message in messages
    ]
    with warnings.catch_warnings(action="ignore"):
        return list(json.loads(ModelMessagesTypeAdapter.dump_json(bare, exclude_none=True)))


@cache
def _parameters_schema(tool: Tool) -> dict[str, Any]:
    return tool.arguments.model_json_schema()


@cache
def _deps_adapter(deps_type: Any) -> TypeAdapter[Any]:
    return TypeAdapter(Any if deps_type is object else deps_type)
