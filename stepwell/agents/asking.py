"""One turn: pydantic-ai's own loop, stopped after one reply so that the reply can be journalled."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from functools import cache
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError
from pydantic_ai import Agent, exceptions, models
from pydantic_ai.messages import (
    ModelMessage,
    ModelMessagesTypeAdapter,
    ModelRequest,
    ModelResponse,
    ToolCallPart,
    ToolReturnPart,
    UserPromptPart,
)
from pydantic_ai.models.instrumented import InstrumentationSettings, InstrumentedModel
from pydantic_ai.tools import ToolDefinition
from pydantic_ai.toolsets import ExternalToolset, FunctionToolset
from pydantic_ai.usage import UsageLimits
from temporalio.exceptions import ApplicationError

from stepwell.agents.tools import Tool
from stepwell.agents.turns import Ask, Call, Turn
from stepwell.agents.window import Window
from stepwell.definitions.effect import NotDone
from stepwell.errors import StepwellError
from stepwell.protocol.values import Json, as_text, write_value
from stepwell.store.errors import describe

MOST_CALLS_IN_A_TURN = 50
_CUT_OFF = "Not run, because your reply was cut off by the token limit. Make the call again, and keep it shorter."
_FINAL = (exceptions.ModelRequestRejectedError, exceptions.ModelQuotaExceededError, exceptions.UserError)

AnyAgent = Agent[Any, Any]


def require_no_tools(agent: AnyAgent) -> None:
    for toolset in agent.toolsets:
        if not isinstance(toolset, FunctionToolset) or toolset.tools:
            what = ", ".join(getattr(toolset, "tools", None) or [type(toolset).__name__])
            raise TypeError(
                f"A crash could run this agent's own tools twice ({what}). Make each a step or an effect, "
                "and give it to DurableAgent(..., tools=[...])."
            )


def model_for(agent: AnyAgent, chosen: Any) -> models.Model:
    try:
        if (model := chosen or agent.model) is None:
            raise exceptions.UserError("it has no model")
        found = models.infer_model(model)
    except Exception as error:  # an unknown name, a missing key or a missing package
        raise StepwellError(f"the model cannot be used: {error}", type="ModelRejected") from None
    with_content = os.environ.get("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", "").strip().lower() == "true"
    return InstrumentedModel(found, InstrumentationSettings(include_content=with_content))


async def take_turn(
    agent: AnyAgent,
    model: models.Model,
    tools: Mapping[str, Tool],
    output: TypeAdapter[Any],
    ask: Ask,
    window: Window,
    memory: str,
) -> Turn:
    try:
        history, adapter = _history(window), _deps_adapter(agent.deps_type)
        deps = adapter.validate_json(as_text(window.first.deps), by_alias=False, by_name=True)
    except (ValidationError, PydanticUserError) as error:
        raise StepwellError(f"its deps do not fit its deps_type: {describe(error)}", type="AgentFailed") from None
    definitions = [
        ToolDefinition(name=name, description=tool.description, parameters_json_schema=_schema(tool))
        for name, tool in tools.items()
    ]
    turn, asked = Turn(), False
    messages: list[ModelMessage] = []
    try:
        async with agent.iter(
            ask.prompt,
            message_history=history,
            model=model,
            deps=deps,
            instructions=memory or None,
            toolsets=[ExternalToolset(definitions)],
            # The saga retries, on durable timers, and holds the budget.
            model_settings={"max_retries": 0},
            usage_limits=UsageLimits(request_limit=None),
        ) as run:
            async for node in run:
                run.ctx.deps.prompt = window.first.prompt  # for instructions that read it, in later turns too
                if agent.is_model_request_node(node):
                    if asked:
                        messages.append(node.request)  # it tells the model to try again, which is the next turn
                        break
                    asked = True
                elif agent.is_call_tools_node(node):
                    response = node.model_response
                    _tidy(response, history, ask.number)
                    messages = [response] if history else [*run.all_messages()[:1], response]
                    turn.input_tokens, turn.output_tokens = response.usage.input_tokens, response.usage.output_tokens
                    turn.calls = _checked(response, tools, deps)
                    if turn.calls:
                        break
            if run.result:
                turn.output, turn.output_notes = write_value(run.result.output, "The agent's output", output)
                turn.is_last = True
    except Exception as error:
        if not messages:
            raise _meaning_of(error) from None
        turn.failure = describe(error)  # the reply has been paid for, so it is recorded all the same
    turn.messages = _stored(messages)
    return turn


def _history(window: Window) -> list[ModelMessage]:
    history = ModelMessagesTypeAdapter.validate_json(json.dumps(window.opening))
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


def _tidy(response: ModelResponse, history: Sequence[ModelMessage], number: int) -> None:
    """Give each call an id of its own, since providers refuse a conversation in which one is empty or repeats."""
    used = {part.tool_call_id for message in history for part in message.parts if isinstance(part, ToolCallPart)}
    for place, part in enumerate(response.parts):
        vars(part).update({name: _encodable(value) for name, value in vars(part).items()})
        if isinstance(part, ToolCallPart):
            if not part.tool_call_id or not part.tool_call_id.isprintable() or part.tool_call_id in used:
                part.tool_call_id = f"call_{number}_{place}"
            used.add(part.tool_call_id)


def _encodable(value: Any) -> Any:
    """Without lone surrogates, which no JSON that is stored or sent on can hold."""
    if isinstance(value, dict):
        return {_encodable(name): _encodable(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_encodable(item) for item in value]
    return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace") if type(value) is str else value


def _checked(response: ModelResponse, tools: Mapping[str, Tool], deps: object) -> list[Call]:
    """Empty if the reply is pydantic-ai's to deal with: an output, or only tools that do not exist."""
    parts = response.tool_calls

    def refused(part: ToolCallPart, why: str) -> Call:
        return Call(id=part.tool_call_id, tool=part.tool_name, error=why)

    # Even those that parse: a provider may close the braces, or send `{}`, for arguments that were cut off.
    if response.finish_reason in ("length", "content_filter", "error"):
        return [refused(part, _CUT_OFF) for part in parts]
    if not any(part.tool_name in tools for part in parts):
        return []
    calls = []
    for part in parts:
        if part.tool_name not in tools:
            calls.append(
                refused(part, f"Not run: it cannot be called together with others. Your tools: {', '.join(tools)}")
            )
        elif len(calls) >= MOST_CALLS_IN_A_TURN:
            calls.append(refused(part, f"Not run: make at most {MOST_CALLS_IN_A_TURN} calls at once."))
        else:
            text = part.args if isinstance(part.args, str) else json.dumps(part.args or {})
            tool = tools[part.tool_name]
            # Some providers send no text at all for a tool that has no parameters.
            calls.append(tool.check(part.tool_call_id, text if tool.arguments.model_fields else text or "{}", deps))
    return calls


def _stored(messages: Sequence[ModelMessage]) -> list[Json]:
    # Instructions hold the memory, and are made anew for each prompt.
    bare = [replace(one, instructions=None) if isinstance(one, ModelRequest) else one for one in messages]
    with warnings.catch_warnings(action="ignore"):
        return list(json.loads(ModelMessagesTypeAdapter.dump_json(bare, exclude_none=True)))


def _meaning_of(error: Exception) -> Exception:
    if isinstance(error, ExceptionGroup):  # from a FallbackModel: it is final only if it is for each of its models
        meanings = [_meaning_of(one) for one in error.exceptions]
        return next((one for one in meanings if not isinstance(one, StepwellError)), meanings[0])
    if not isinstance(error, exceptions.AgentRunError | exceptions.UserError):
        return error
    status = getattr(error, "status_code", None)
    # The body of a 401 may quote part of the key.
    why = f"the provider answered {status}. Check its API key" if status in (401, 403) else describe(error)
    if isinstance(error, _FINAL) or (status and status // 100 == 4 and status not in (408, 409, 429)):
        return StepwellError(why, type="ModelRejected")
    if not isinstance(error, exceptions.ModelAPIError):
        return StepwellError(why, type="AgentFailed")
    wait = timedelta(seconds=min(error.retry_after, 86_400)) if error.retry_after else None
    return NotDone(why, retry_after=wait) if status == 429 else ApplicationError(why, next_retry_delay=wait)


@cache
def _schema(tool: Tool) -> dict[str, Any]:
    return tool.arguments.model_json_schema()


@cache
def _deps_adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(Any if kind is object else kind)
