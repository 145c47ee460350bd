"""Run each of an agent's tool calls once, under a key that comes from its place in the model's reply."""

import json
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from pydantic import ValidationError
from pydantic_ai import ApprovalRequired, CallDeferred, ModelRetry, RunContext, ToolFailed
from pydantic_ai.durable_exec import record_durable_unit
from pydantic_ai.exceptions import ToolRetryError, UserError
from pydantic_ai.output import OutputContext
from pydantic_ai.toolsets import ToolsetTool
from pydantic_core import to_jsonable_python

from stepwell.agents.approvals import ToolApprovals
from stepwell.agents.calls import RunCalls
from stepwell.agents.effects import AgentEffects
from stepwell.agents.inline_steps import InlineSteps, enclosing_tool
from stepwell.agents.model_errors import lost_mcp_reply
from stepwell.agents.model_requests import ModelRequests
from stepwell.agents.model_response import place_of
from stepwell.agents.own_tools import OwnTools
from stepwell.agents.tool_outcomes import Outcome, ToolOutcomes, changes_deps, note_others, others_in
from stepwell.agents.tools import Tool
from stepwell.definitions.definition import AnyDefinition
from stepwell.definitions.effect import Attempt, NotDone
from stepwell.errors import Cause, Outage, Refused, StepwellError
from stepwell.protocol.values import Json, Serialized, Unstorable, as_text
from stepwell.protocol.values.errors import with_error_notes
from stepwell.store.journal import Entry

Work = Callable[[], Awaitable[Any]]

_MODEL_RETRY, _TOOL_FAILED, _APPROVAL_REQUIRED = "model_retry", "tool_failed", "approval_required"


class ToolCalls:
    """The tool calls and the output functions of one attempt.

    Attributes:
        errors: The exceptions that are recorded outcomes, and so would come again.
    """

    def __init__(
        self, calls: RunCalls, effects: AgentEffects, own: OwnTools, requests: ModelRequests, approvals: ToolApprovals
    ) -> None:
        self.errors: list[Exception] = []
        self._calls, self._effects, self._own, self._requests = calls, effects, own, requests
        self._approvals = approvals
        self._outcomes = ToolOutcomes()
        self._unrecorded: set[str] = set()
        """The calls that have begun to run, and whose outcomes are not recorded yet."""
        self._in_deps = {key for result in calls.recorded_results() for key in others_in(result)}
        """The calls whose changes to the deps may have been recorded with those of another."""
        self._counts: Counter[str] = Counter()
        """How often the tool at each place has been called. An approval or a hook may have it called again."""

    def is_recorded(self, context: RunContext[Any]) -> bool:
        """Return whether an earlier attempt made the call that a tool's context is for."""
        return bool(self._pending(place_of(context, self._calls.turn)))

    async def call_step(self, tool: Tool, arguments: dict[str, Any], context: RunContext[Any]) -> Any:
        """Run a step or an effect for the model, once any approval has been given."""
        step, place = self._calls.caller.runtime.registry.step(tool.step.name), place_of(context, self._calls.turn)
        await self._require_budget(place)
        try:
            values = tool.step_arguments(arguments, context.deps)
            encoded = tool.encode(values)
        except Unstorable as error:
            raise ModelRetry(f"Not run, because the arguments are invalid: {error.message}") from None
        if not (outer := enclosing_tool()):
            is_recorded = self.is_recorded(context)
            encoded = self._approvals.require_for_step(tool, place, values, encoded, is_recorded=is_recorded)
        elif tool.needs_approval(values):
            raise UserError(f"{tool.name} needs approval, so another tool cannot call it. Let the model call it.")
        return await self._run_step(step, self._take_key(step, place, outer), encoded, tool.name, outer)

    async def call_own(
        self, tool: ToolsetTool[Any], context: RunContext[Any], work: Callable[[RunContext[Any]], Awaitable[Any]]
    ) -> Any:
        """Run one of the agent's own tools as an effect."""
        place, own_context = place_of(context, self._calls.turn), self._outcomes.context_for_tool(context)
        outer = enclosing_tool()
        if not (outer or self._pending(place)):
            self._approvals.require_for_own(place)
        await self._require_budget(place)
        effect = self._effects.repeatable_tool if self._own.is_repeatable(tool) else self._effects.tool
        name, arguments = tool.tool_def.name, self._approvals.arguments_of(context, place)
        run = partial(work, own_context)
        outcome = await self._record(effect, place, name, arguments, own_context, run, outer=outer)
        if outcome.usage:
            context.usage.incr(outcome.usage)
        return self._result_of(outcome, tells_model=True)

    async def process_output(self, context: RunContext[Any], output: OutputContext, value: Any, work: Work) -> Any:
        """Run an output function as an effect. Of validators alone, only a rejection has to be recorded."""
        place = f"{place_of(context, self._calls.turn, output.tool_call)}.output"
        name, arguments = output.function_name or "output", to_jsonable_python(value, fallback=repr)
        if output.has_function or self._pending(place):
            is_repeatable = self._own.is_output_repeatable(output.function_name)
            effect = self._effects.repeatable_tool if is_repeatable else self._effects.tool
            outcome = await self._record(effect, place, name, arguments, context, work)
            return self._result_of(outcome, tells_model=False)

        effect = self._effects.repeatable_tool
        captured = await self._capture(self._calls.key_for(effect, self._numbered(place)), name, context, work)
        if isinstance(captured[0].error, ModelRetry | ToolRetryError | ValidationError):
            outcome = await self._record(effect, place, name, None, context, work, captured)
            return self._result_of(outcome, tells_model=False)
        if captured[0].error and not isinstance(captured[0].error, Unstorable):
            raise captured[0].error
        return captured[0].value

    async def replay(self, context: RunContext[Any]) -> Any:
        """Return the outcome of a call that an earlier attempt made, without its tool."""
        place = place_of(context, self._calls.turn)
        pending = self._pending(place)
        assert pending
        entry = pending[1]
        definition = self._calls.caller.runtime.registry.step(entry.name)
        if definition not in (self._effects.tool, self._effects.repeatable_tool):
            return await self._run_step(definition, self._take_key(definition, place), Serialized([]))

        async def gone() -> None:
            raise ToolFailed("The call was interrupted, and may or may not have been made. The tool is gone now.")

        outcome = await self._record(definition, place, entry.arguments[0], None, context, gone)
        return self._result_of(outcome, tells_model=True)

    def _pending(self, place: str) -> tuple[str, Entry] | None:
        """Return the key and the entry of the next call at a place, if an earlier attempt made it."""
        return self._calls.recorded_at(self._numbered(place))

    async def _require_budget(self, place: str) -> None:
        """Begin no new call whose result the model could not be told."""
        is_old = self._pending(place) or self._calls.recorded_request(self._calls.turn + 1)
        if not (is_old or enclosing_tool() or self._approvals.has_paused(place)):
            await self._requests.require_budget()

    def _numbered(self, place: str) -> str:
        return f"{place}-{self._counts[place] + 1}" if self._counts[place] else place

    def _take_key(self, definition: AnyDefinition, place: str, outer: InlineSteps | None = None) -> str:
        if outer:
            return self._calls.key_for(definition, outer.next_place(definition.name))
        key = self._calls.key_for(definition, self._numbered(place))
        self._counts[place] += 1
        return key

    async def _run_step(
        self,
        step: AnyDefinition,
        key: str,
        arguments: Serialized,
        name: str | None = None,
        outer: InlineSteps | None = None,
    ) -> Any:
        within = outer.within if outer else None
        reply = await self._calls.call(step, key, arguments, tool=name, within=within, translate=_translate_step_error)
        record_durable_unit(executed=not self._calls.recorded(key))
        if reply.cause:
            error = with_error_notes(reply.cause.as_error(), reply.notes)
            return self._result_of(Outcome(error=error), tells_model=True)
        return step.read_result(reply.result, reply.notes)

    async def _capture(self, key: str, name: str, context: RunContext[Any], work: Work) -> tuple[Outcome, Json]:
        with InlineSteps(self._calls, name, key).as_current():
            return await self._outcomes.capture(context, work)

    async def _record(
        self,
        effect: AnyDefinition,
        place: str,
        name: str,
        arguments: Json,
        context: RunContext[Any],
        work: Work,
        captured: tuple[Outcome, Json] | None = None,
        outer: InlineSteps | None = None,
    ) -> Outcome:
        """Return the recorded outcome of `work`, after running it if need be.

        `captured` is an outcome that it has had, and `outer` is the tool call that makes this one.
        """
        calls, ran, has_begun = self._calls, [captured] if captured else [], False
        if not outer and (pending := self._pending(place)):
            # The tool stays what it was when the call was reserved.
            effect = calls.caller.runtime.registry.step(pending[1].name)
        key, within = self._take_key(effect, place, outer), outer.within if outer else None

        async def body(attempt: Attempt) -> Json:
            nonlocal has_begun
            if not captured:
                if has_begun:
                    # The first try may have changed the deps or the run. A new attempt starts without that.
                    calls.stop(Outage(f"the tool {name} was interrupted"))
                    raise NotDone("its run begins again first")
                has_begun = True
                self._unrecorded.add(key)
                ran.append(await self._capture(key, name, context, work))
                note_others(ran[-1][1], self._unrecorded - {key, within or ""})
                if key in self._in_deps and changes_deps(ran[-1][1]):
                    calls.stop(_changed_deps_twice(name))
            if effect.name == self._effects.tool.name and (lost := lost_mcp_reply(ran[-1][0].error)):
                raise ConnectionError(f"the MCP server gave no reply: {lost}")
            if isinstance(ran[-1][0].error, ApprovalRequired):
                raise Refused(_APPROVAL_REQUIRED, as_text(to_jsonable_python(ran[-1][0].error.metadata, fallback=repr)))
            return ran[-1][1]

        reply = await calls.call(effect, key, Serialized([name, arguments]), tool=name, within=within, body=body)
        self._unrecorded.discard(key)
        record_durable_unit(executed=bool(ran))
        if reply.cause and reply.cause.reason == _APPROVAL_REQUIRED:
            return Outcome(error=ApprovalRequired(json.loads(reply.cause.detail)))
        if reply.cause:
            return Outcome(error=reply.cause.as_error())
        self._in_deps.update(others_in(reply.result) if not ran else ())
        is_own = ran and ran[-1][1] == reply.result
        outcome = ran[-1][0] if is_own else await self._outcomes.replay(context, reply.result)
        if outcome.usage and not outer:
            self._requests.add_usage(outcome.usage)
        return outcome

    def _result_of(self, outcome: Outcome, *, tells_model: bool) -> Any:
        """Return or raise a tool's outcome. A refusal leaves the saga able to go on, and the model may do better."""
        error = outcome.error
        if not error:
            return outcome.value
        if tells_model and isinstance(error, Refused):
            if error.reason == _MODEL_RETRY:
                raise ModelRetry(error.detail)
            raise ToolFailed(error.detail if error.reason == _TOOL_FAILED else f"Refused: {error.message}")
        if tells_model and isinstance(error, StepwellError) and error.type == "Unstorable":
            raise ToolFailed(f"Failed: {error.message}")
        self.errors.append(error)
        raise error


def _changed_deps_twice(tool_name: str) -> Cause:
    problem = f"{tool_name} was interrupted while it changed the deps beside another tool, and may have done so twice."
    return Cause("failed", "AgentDiverged", f"{problem} Give each tool that changes the deps sequential=True.")


def _translate_step_error(error: Exception) -> Exception:
    """Give pydantic-ai's exceptions their meaning in a step. They discard its writes, as any refusal does."""
    if isinstance(error, ModelRetry | ToolFailed):
        return Refused(_MODEL_RETRY if isinstance(error, ModelRetry) else _TOOL_FAILED, error.message)
    if isinstance(error, ApprovalRequired | CallDeferred):
        return StepwellError(
            f"a step cannot raise {type(error).__name__}. Use Tool(..., approval=)", type="AgentFailed"
        )
    return error
