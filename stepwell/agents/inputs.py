"""Turn the arguments of a run into JSON, in a workflow. Only what is no plain text needs pydantic-ai for that."""

import json
from functools import cache
from typing import Any

from pydantic import TypeAdapter
from temporalio import workflow

from stepwell.errors import StepwellError
from stepwell.protocol.agents import AgentInput
from stepwell.protocol.values import Json, check_size, digest, to_plain
from stepwell.saga.call_counts import check_key
from stepwell.store.errors import describe

_VARYING = ("timestamp", "tool_call_id")


def make_input(
    agent_name: str,
    prompt: Any,
    deps: object,
    conversation: object,
    message_history: Any,
    deferred_tool_results: Any,
    usage_limits: Any,
) -> AgentInput:
    """Return a run's input, or raise `StepwellError` for an argument that cannot be stored."""

    def as_json(kind: str, value: object) -> Json:
        if value is None:
            return None
        try:
            adapter = adapter_for(kind)
            return json.loads(adapter.dump_json(adapter.validate_python(value)))
        except ValueError as error:
            raise StepwellError(
                f"The {kind} of {agent_name} is not valid: {describe(error)}", type="InvalidInput"
            ) from None

    name = None if conversation is None else check_key(conversation, f"the conversation of {agent_name}")
    given = AgentInput(
        prompt=to_plain(prompt, f"The prompt of {agent_name}")
        if isinstance(prompt, str)
        else as_json("prompt", prompt),
        deps=to_plain(deps, f"The deps of {agent_name}"),
        message_history=as_json("message_history", message_history),
        deferred_tool_results=as_json("deferred_tool_results", deferred_tool_results),
        usage_limits=as_json("usage_limits", usage_limits),
        conversation=name,
        keeps_messages=name is not None,
    )
    check_size(vars(given), f"The input of {agent_name}")
    return given


def fingerprint_of(given: AgentInput) -> str:
    """Return a digest of what must be the same when a run is resumed. A message's time and ids need not be."""
    history = [
        [{name: value for name, value in part.items() if name not in _VARYING} for part in message["parts"]]
        for message in given.message_history or ()
    ]
    return digest([given.prompt, given.deps, history, given.deferred_tool_results, given.conversation])


@cache
def adapter_for(kind: str) -> TypeAdapter[Any]:
    """Return the adapter of one of pydantic-ai's types, by the name of the argument that has it."""
    with workflow.unsafe.imports_passed_through(), workflow.unsafe.sandbox_unrestricted():
        from pydantic_ai import DeferredToolResults, messages, usage

        if kind == "message_history":
            return messages.ModelMessagesTypeAdapter
        types: dict[str, Any] = {
            "prompt": list[messages.UserContent],
            "deferred_tool_results": DeferredToolResults,
            "usage_limits": usage.UsageLimits,
            "usage": usage.RunUsage,
        }
        return TypeAdapter(types[kind])
