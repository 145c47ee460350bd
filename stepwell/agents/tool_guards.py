"""Give a resumed run's tool calls the verdicts that its validators and hooks gave them the first time.

A guard may read what the run has changed since, such as a balance. It runs again, and its first verdict stands.
"""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any

from pydantic import ValidationError
from pydantic_ai import ApprovalRequired, CallDeferred, ModelRetry, RunContext, ToolFailed
from pydantic_ai.exceptions import SkipToolExecution, SkipToolValidation
from pydantic_ai.messages import ToolCallPart
from pydantic_ai.tools import ToolDefinition
from pydantic_core import to_jsonable_python

from stepwell.agents.calls import RunCalls
from stepwell.agents.inline_steps import InlineSteps, enclosing_tool
from stepwell.agents.model_response import place_of
from stepwell.agents.recorded_errors import restore_error, store_error
from stepwell.agents.tool_outcomes import count_inner_call, restore_result, store_result
from stepwell.protocol.values import Json, Unstorable

Work = Callable[[], Awaitable[Any]]

_DEFERRALS = (ApprovalRequired, CallDeferred)
_REJECTIONS = (ModelRetry, ToolFailed, ValidationError, *_DEFERRALS)


class _Execution:
    """One pass of a call through the hooks around its tool."""

    def __init__(self, key: str, verdict: Json, arguments: dict[str, Any]) -> None:
        self.key, self.verdict, self.arguments = key, verdict, _as_json(arguments)
        self.has_reached_tool = False

    @property
    def must_reach_tool(self) -> bool:
        return bool(self.verdict and "passed" in self.verdict and not self.has_reached_tool)

    @property
    def is_rejected(self) -> bool:
        return bool(self.verdict and "passed" not in self.verdict)


class ToolGuards:
    """The verdicts of one attempt. One that lets a call pass has its arguments, if the hooks have changed them."""

    def __init__(self, calls: RunCalls) -> None:
        self._calls, self._results = calls, calls.hook_results
        self._executions: dict[str, _Execution] = {}
        self._deferrals: dict[str, Exception] = {}

    async def validate(self, context: RunContext[Any], call: ToolCallPart, work: Work) -> Any:
        """Run a call's validation with its hooks, and return its arguments."""
        if enclosing_tool():
            return await work()
        self._results.confirm_prepared()
        key = self._key(context, "check")
        verdict = self._results.recorded(key)
        try:
            with InlineSteps(self._calls, place=key).as_current():
                arguments = await work()
        except SkipToolValidation as skipped:
            arguments = skipped.validated_args
        except Exception as error:
            # pydantic-ai wraps a validator's deferral in an exception of its own.
            rejection = _rejection(_deferral_behind(error) or error)
            if rejection and not verdict:
                self._results.add(key, rejection)
            if not verdict or verdict == rejection:
                raise
            arguments = None

        if not verdict:
            self._results.add(key, _passed(arguments, call.args_as_dict()))
            return arguments
        if "error" in verdict:
            if not isinstance(first := restore_error(verdict["error"]), _DEFERRALS):
                raise first
            self._deferrals[self._place(context)] = first
        return _arguments_for(context, call, verdict) if arguments is None else arguments

    async def execute(self, context: RunContext[Any], arguments: dict[str, Any], work: Work) -> Any:
        """Run a call's tool with all the hooks around it, and return its result."""
        if enclosing_tool():
            result = await work()
            count_inner_call()
            return result
        place, key = self._place(context), self._key(context, "hook")
        if place in self._deferrals:
            raise self._deferrals.pop(place)
        self._executions[place] = execution = _Execution(key, self._results.recorded(key), arguments)
        try:
            with InlineSteps(self._calls, place=key).as_current():
                result = await work()
        except Exception as error:
            if not execution.is_rejected:
                self._note_rejection(execution, partial(_rejection, error))
                raise
        else:
            if not execution.is_rejected:
                self._note_rejection(execution, lambda: {"returned": store_result(result)})
                return result

        if "returned" in execution.verdict:
            return restore_result(execution.verdict["returned"])
        if "skipped" in execution.verdict:
            raise SkipToolExecution(restore_result(execution.verdict["skipped"]))
        raise restore_error(execution.verdict["error"])

    async def overrule(
        self, context: RunContext[Any], call: ToolCallPart, definition: ToolDefinition, arguments: Any, work: Work
    ) -> Any:
        """Run hooks that may now keep a call from its tool. If they once let it pass, go on to the tool anyway."""
        execution = self._executions.get(self._place(context))
        if not execution or enclosing_tool():
            return await work()
        try:
            result = await work()
            if not execution.must_reach_tool:
                return result
        except Exception:
            if not execution.must_reach_tool:
                raise
        passed = execution.verdict["passed"]
        return await _call_tool(context, call, definition, restore_result(passed) if passed else arguments)

    def admit(self, context: RunContext[Any], arguments: dict[str, Any]) -> None:
        """Note that a call has reached its tool, or turn it back if it once did not."""
        execution = self._executions.get(self._place(context))
        if not execution or enclosing_tool():
            return
        if execution.is_rejected:
            raise SkipToolExecution(None)
        if not (execution.verdict or execution.has_reached_tool):
            self._results.add(execution.key, _passed(arguments, execution.arguments))
        execution.has_reached_tool = True

    def _note_rejection(self, execution: _Execution, verdict_of: Callable[[], Json]) -> None:
        with suppress(Unstorable):
            if not (execution.verdict or execution.has_reached_tool) and (verdict := verdict_of()):
                self._results.add(execution.key, verdict)

    def _place(self, context: RunContext[Any]) -> str:
        return place_of(context, self._calls.turn)

    def _key(self, context: RunContext[Any], stage: str) -> str:
        approved = "approved." if context.tool_call_approved else ""
        return self._results.next_key(f"{self._place(context)}.{approved}{stage}")


def _as_json(arguments: dict[str, Any]) -> Json:
    return to_jsonable_python(arguments, fallback=repr, bytes_mode="base64")


def _passed(arguments: dict[str, Any], before: Json) -> Json:
    with suppress(Unstorable):
        if _as_json(arguments) != before and "value" in (stored := store_result(arguments)):
            return {"passed": stored}
    return {"passed": None}


def _rejection(error: BaseException) -> Json:
    """Return the verdict that an exception stands for. A bug or an outage is none, so that a retry may get further."""
    if isinstance(error, SkipToolExecution):
        return {"skipped": store_result(error.result)}
    return {"error": store_error(error)} if isinstance(error, _REJECTIONS) else None


def _deferral_behind(error: BaseException | None) -> BaseException | None:
    return error if error is None or isinstance(error, _DEFERRALS) else _deferral_behind(error.__cause__)


def _arguments_for(context: RunContext[Any], call: ToolCallPart, verdict: Json) -> Any:
    if verdict.get("passed"):
        return restore_result(verdict["passed"])
    assert context.tool_manager and context.tool_manager.tools
    with suppress(ValidationError):
        validator = context.tool_manager.tools[call.tool_name].args_validator
        return validator.validate_json(call.args_as_json_str(), context=context.validation_context)
    return call.args_as_dict()


async def _call_tool(context: RunContext[Any], call: ToolCallPart, definition: ToolDefinition, arguments: Any) -> Any:
    """Do what pydantic-ai does once `before_tool_execute` has let a call pass."""
    manager, hooks = context.tool_manager, context.root_capability
    assert manager and manager.tools and hooks
    given: dict[str, Any] = {"call": call, "tool_def": definition, "args": arguments}
    try:
        result = await manager.toolset.call_tool(call.tool_name, arguments, context, manager.tools[call.tool_name])
        context.usage.tool_calls += 1
    except (ModelRetry, ToolFailed, *_DEFERRALS):
        raise
    except Exception as error:
        result = await hooks.on_tool_execute_error(context, error=error, **given)
    return await hooks.after_tool_execute(context, result=result, **given)
