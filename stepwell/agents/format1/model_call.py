"""Make one request to a model: run pydantic-ai's loop, and stop it after one reply so that it can be journalled."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

from pydantic_ai import models
from pydantic_ai.capabilities import PrepareTools
from pydantic_ai.messages import (
    ModelMessage,
    ModelMessagesTypeAdapter,
    ModelRequest,
    ModelResponse,
    ToolCallPart,
    ToolReturnPart,
    UserPromptPart,
)
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import ExternalToolset
from pydantic_ai.usage import UsageLimits
from temporalio.exceptions import ApplicationError

from stepwell.agents.format1.context_window import ContextWindow
from stepwell.agents.model_errors import classify_model_error
from stepwell.agents.model_requests import with_tracing
from stepwell.agents.model_response import CUT_OFF, is_cut_off, sanitize_response, serialize_messages
from stepwell.agents.program import Program
from stepwell.agents.tools import Tool
from stepwell.agents.turns import ToolCall, Turn, TurnRequest
from stepwell.errors import StepwellError
from stepwell.protocol.values import Json, write_value
from stepwell.store.errors import describe
from stepwell.timing.retry import LONGEST_RETRY_AFTER

MAX_CALLS_PER_TURN = 50


async def take_turn(program: Program, model: models.Model | None, request: TurnRequest, window: ContextWindow) -> Turn:
    """Send the window and the memory to the model, and return its reply with the tool calls validated."""
    agent, tools, output_adapter = program.agent, program.tools, program.output_adapter
    history, deps = _message_history(window), program.deps_from(window.first_request.deps)
    memory = program.phase.in_words(window.state) if program.phase else ""
    definitions = [
        ToolDefinition(name=name, description=tool.description, parameters_json_schema=tool.schema)
        for name, tool in tools.items()
    ]
    turn, has_requested = Turn(), False
    messages: list[ModelMessage] = []
    try:
        async with agent.iter(
            request.prompt,
            message_history=history,
            model=with_tracing(model) if isinstance(model, models.Model) else model,
            deps=deps,
            instructions=memory or None,
            toolsets=[ExternalToolset(definitions)],
            # A deploy may have given the agent tools of its own, whose calls this loop could not record.
            capabilities=[PrepareTools(lambda _, offered: [one for one in offered if one.name in tools])],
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
                    turn.calls = _validate_tool_calls(response, tools, deps)
                    if turn.calls:
                        break
            if run.result:
                turn.output, turn.output_notes = write_value(run.result.output, "The agent's output", output_adapter)
                turn.is_last = True
    except Exception as error:
        if not messages:
            raise _translate_error(error) from None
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
    return serialize_messages(bare)


def _translate_error(error: Exception) -> Exception:
    """Return the error that a turn should raise. A `StepwellError` is final, and any other error is retried."""
    failure = classify_model_error(error)
    if failure.type:
        return StepwellError(failure.reason, type=failure.type)
    delay = timedelta(seconds=min(failure.retry_after, LONGEST_RETRY_AFTER)) if failure.retry_after else None
    return ApplicationError(failure.reason, next_retry_delay=delay)


def _validate_tool_calls(response: ModelResponse, tools: Mapping[str, Tool], deps: object) -> list[ToolCall]:
    """Return the response's tool calls, each either ready to run or with an error for the model.

    The list is empty if pydantic-ai should handle the response, because it is an output or calls only unknown tools.
    """
    parts = response.tool_calls

    def rejected(part: ToolCallPart, reason: str) -> ToolCall:
        return ToolCall(id=part.tool_call_id, tool=part.tool_name, error=reason)

    if is_cut_off(response):
        return [rejected(part, CUT_OFF) for part in parts]
    if not any(part.tool_name in tools for part in parts):
        return []

    calls: list[ToolCall] = []
    for part in parts:
        if part.tool_name not in tools:
            reason = f"Not run: it cannot be called together with others. Your tools: {', '.join(tools)}"
            calls.append(rejected(part, reason))
        elif len(calls) >= MAX_CALLS_PER_TURN:
            calls.append(rejected(part, f"Not run: make at most {MAX_CALLS_PER_TURN} calls at once."))
        else:
            tool = tools[part.tool_name]
            text = part.args if isinstance(part.args, str) else json.dumps(part.args or {})
            # Some providers send no text at all for a tool that has no parameters.
            if not text and not tool.arguments.model_fields:
                text = "{}"
            calls.append(tool.check(part.tool_call_id, text, deps))
    return calls
