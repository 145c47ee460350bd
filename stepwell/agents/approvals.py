"""Put tool calls to a person, through pydantic-ai's deferred tools, and give the run each decision."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from pydantic import ValidationError
from pydantic_ai import (
    ApprovalRequired,
    DeferredToolRequests,
    DeferredToolResults,
    RunContext,
    ToolApproved,
    ToolDenied,
)
from pydantic_ai.messages import ToolCallPart
from pydantic_core import to_jsonable_python

from stepwell.agents.calls import RunCalls
from stepwell.agents.model_response import call_in, place_of
from stepwell.agents.tools import Tool
from stepwell.errors import describe_validation_error
from stepwell.protocol.agents import AgentOutcome, Answer, ToolPause
from stepwell.protocol.values import Json, Serialized, as_text

Decided = Mapping[str, tuple[ToolPause, Answer]]
"""The latest pause of each tool call that a person has decided, by the call's place."""


class ToolApprovals:
    """The approvals of one attempt."""

    def __init__(self, calls: RunCalls, decided: Decided) -> None:
        self._calls, self._decided = calls, decided
        self._deferred_steps: dict[str, tuple[Tool, Serialized] | None] = {}
        """The calls of steps that wait, by place. One with `None` waits only for the calls before it."""
        self._approved: dict[str, dict[str, Any] | None] = {}
        """The calls that may now run, each with the arguments that a person gave it in place of the model's."""

    def has_paused(self, place: str) -> bool:
        """Return whether a person has decided the call at this place."""
        return place in self._decided

    def arguments_of(self, context: RunContext[Any], place: str) -> Json:
        """Return the JSON arguments of the current call, as the model or an approver gave them."""
        call = call_in(context)
        return self._approved.get(place) or (_chosen_in(call) if call else None)

    def require_for_step(
        self, tool: Tool, place: str, values: dict[str, Any], encoded: Serialized, *, is_recorded: bool
    ) -> Serialized:
        """Return the arguments with which a step may run, or raise `ApprovalRequired`."""
        if place in self._approved:
            shown = self._decided[place][0].step_arguments if place in self._decided else None
            if shown and self._approved[place] is None:
                return Serialized(*shown)  # Exactly those that were shown.
            return encoded
        if place in self._decided or (not is_recorded and tool.needs_approval(values)):
            self._deferred_steps[place] = tool, encoded
        elif self._deferred_steps:
            self._deferred_steps[place] = None
        else:
            return encoded
        raise ApprovalRequired

    def require_for_own(self, place: str) -> None:
        """Keep a decision in force, even if the tool no longer asks for one."""
        if place in self._decided and place not in self._approved:
            raise ApprovalRequired

    def is_steps(self, context: RunContext[Any], call: ToolCallPart) -> bool:
        """Return whether a deferred call is one that `require_for_step` held back."""
        return place_of(context, self._calls.turn, call) in self._deferred_steps

    async def decide(
        self, context: RunContext[Any], requests: DeferredToolRequests, wanted: list[ToolCallPart]
    ) -> DeferredToolResults:
        """Return the decisions on these calls. If any is missing, end the round, so that the workflow asks for it."""
        results, pauses = DeferredToolResults(), []
        for call in wanted:
            place = place_of(context, self._calls.turn, call)
            result = self._decision_on(context, call, place, requests.metadata.get(call.tool_call_id))
            if isinstance(result, ToolPause):
                pauses.append(result)
            else:
                results.approvals[call.tool_call_id] = result
        if pauses:
            await self._calls.halt(AgentOutcome(pauses=pauses))

        for call in wanted:
            place, given = place_of(context, self._calls.turn, call), results.approvals[call.tool_call_id]
            self._deferred_steps.pop(place, None)
            if isinstance(given, ToolApproved):
                self._approved[place] = given.override_args
                if given.override_args is not None:
                    made = to_jsonable_python(_validated(context, call, given.override_args), fallback=repr)
                    context.enqueue(
                        f"The person who approved your call of {call.tool_name} with {as_text(_chosen_in(call))} "
                        f"changed its arguments. It was made with {as_text(made)}. Do not make it again."
                    )
        return results

    def _decision_on(
        self, context: RunContext[Any], call: ToolCallPart, place: str, details: Any
    ) -> ToolApproved | ToolDenied | ToolPause:
        if place in self._deferred_steps and self._deferred_steps[place] is None:
            return ToolApproved()
        assert context.tool_manager and context.tool_manager.tools
        tool, chosen = context.tool_manager.tools[call.tool_name], _chosen_in(call)
        pause, answer = self._decided.get(place, (None, None))
        if not (pause and answer and (pause.name, pause.chosen) == (call.tool_name, chosen)):
            return self._pause_for(call, place, tool.tool_def.parameters_json_schema, details)
        if answer.refusal:
            return ToolDenied(f"Refused: {answer.refusal}")
        if answer.arguments is True or answer.arguments in (None, {}):
            return ToolApproved()
        try:
            if not isinstance(answer.arguments, dict):
                raise TypeError("the value must be an object with the arguments to change")
            edited = chosen | answer.arguments
            if _validated(context, call, edited) == _validated(context, call, chosen):
                return ToolApproved()
            _require_known_fields(context, call, edited, answer.arguments)
        except (TypeError, ValidationError) as error:
            problem = describe_validation_error(error) if isinstance(error, ValidationError) else str(error)
            return replace(pause, subject=pause.subject | {"problem": f"The last approval did not count: {problem}"})
        return ToolApproved(override_args=edited)

    def _pause_for(self, call: ToolCallPart, place: str, schema: dict[str, Any], details: Any) -> ToolPause:
        chosen = _chosen_in(call)
        subject, step_arguments = {"tool": call.tool_name, "arguments": chosen}, None
        if deferred := self._deferred_steps.get(place):
            tool, encoded = deferred
            subject["arguments"] = dict(zip(tool.step.signature.parameters, encoded.plain, strict=False))
            step_arguments = list(encoded)
        if details:
            subject["details"] = to_jsonable_python(details, fallback=repr)
        # The approvals page shows a field for each argument, filled in with the model's choice.
        properties = {
            name: one | {"default": chosen[name]} if name in chosen and isinstance(one, dict) else one
            for name, one in schema.get("properties", {}).items()
        }
        editable = {name: value for name, value in schema.items() if name != "required"} | {"properties": properties}
        return ToolPause(call.tool_name, place, subject, editable, chosen, step_arguments)


def _validated(context: RunContext[Any], call: ToolCallPart, arguments: dict[str, Any], **options: Any) -> Any:
    assert context.tool_manager and context.tool_manager.tools
    validator = context.tool_manager.tools[call.tool_name].args_validator
    return validator.validate_json(as_text(arguments), context=context.validation_context, **options)


def _require_known_fields(
    context: RunContext[Any], call: ToolCallPart, edited: dict[str, Any], changed: Collection[str]
) -> None:
    """Raise for an unknown field at any depth of what a person has typed. Ignoring it would run its default."""
    try:
        _validated(context, call, edited, extra="forbid")
    except ValidationError as error:
        if any(problem["loc"][:1] and problem["loc"][0] in changed for problem in error.errors()):
            raise


def _chosen_in(call: ToolCallPart) -> dict[str, Any]:
    return dict(to_jsonable_python(call.args_as_dict(), fallback=repr))
