"""One attempt at a round: let pydantic-ai run the agent until it ends, pauses or is stopped."""

import asyncio
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, get_args

from pydantic_ai import AgentRunResult, DeferredToolRequests, exceptions, models
from pydantic_ai.durable_exec import replay_scope
from pydantic_ai.messages import ModelMessage, ModelMessagesTypeAdapter
from pydantic_ai.usage import UsageLimits

from stepwell.agents.approvals import ToolApprovals
from stepwell.agents.calls import Reason, RunCalls
from stepwell.agents.capabilities import Innermost, Outermost
from stepwell.agents.conversations import Addition, run_id_for
from stepwell.agents.effects import AgentEffects
from stepwell.agents.inline_steps import InlineSteps
from stepwell.agents.inputs import adapter_for
from stepwell.agents.model_errors import is_connection_error
from stepwell.agents.model_requests import ModelRequests
from stepwell.agents.model_response import serialize_messages
from stepwell.agents.own_tools import OwnTools
from stepwell.agents.program import Program
from stepwell.agents.round_start import Start
from stepwell.agents.step_toolset import StepToolset
from stepwell.agents.tool_calls import ToolCalls
from stepwell.agents.tool_guards import ToolGuards
from stepwell.agents.toolsets import PreparedTools
from stepwell.errors import Cause, Refused, StepwellError
from stepwell.execution.inline_steps import CURRENT_RUNNER
from stepwell.execution.invoking import only_cause
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import logger
from stepwell.protocol.agents import AgentCall, AgentOutcome
from stepwell.protocol.messages import Reply
from stepwell.protocol.values import Json, as_text, write_value
from stepwell.protocol.values.errors import error_notes
from stepwell.store.errors import describe

# Code that ignores its cancellation is left behind after this long. It can commit nothing.
_CANCEL_SECONDS = 5


@dataclass(frozen=True)
class Ended:
    """The agent has given its output."""

    outcome: AgentOutcome
    addition: Addition | None


class Unreachable(Exception):
    """A server that the agent needs outside of any call, as to list an MCP server's tools, could not be reached."""


def prepare(program: Program) -> tuple[OwnTools, Any]:
    """Check the agent, and return its own tools and the model to use in place of its own. This may take seconds."""
    try:
        own = program.inspect()
    except TypeError as error:
        raise StepwellError(str(error), type="AgentFailed") from None
    agent = program.agent
    if agent.root_capability.has_resolve_model_id or (agent.root_capability.get_model() and not program.model):
        return own, program.model
    try:
        if (name_or_model := program.model or agent.model) is None:
            raise exceptions.UserError("it has no model")
        return own, models.infer_model(name_or_model)
    except Exception as error:  # The name is unknown, or a key or a package is missing.
        raise StepwellError(f"the model cannot be used: {error}", type="ModelRejected") from None


class Attempt:
    """Runs an agent once."""

    def __init__(
        self,
        program: Program,
        effects: AgentEffects,
        prepared: tuple[OwnTools, Any],
        caller: CallingWorkflow,
        call: AgentCall,
        start: Start,
    ) -> None:
        self._program, self._caller, self._call, self._start = program, caller, call, start
        own_tools, self._model = prepared
        self._begin_step = effects.begin
        self._calls = calls = RunCalls(caller, call.saga, program.name, effects.request, start.recorded)
        self._requests = ModelRequests(program, effects.request, call, calls, cannot_fail=start.cannot_fail)
        self._approvals = ToolApprovals(calls, start.decided)
        self._tool_calls = ToolCalls(calls, effects, own_tools, self._requests, self._approvals)

    async def run(self) -> Ended | Reason:
        """Return how the round has ended, or why the attempt was stopped."""
        calls, context = self._calls, copy_context()
        context.run(CURRENT_RUNNER.set, InlineSteps(calls))
        running = asyncio.create_task(self._run_agent(), context=context)
        try:
            ends: list[asyncio.Future[Any]] = [running, calls.stopped]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            await calls.finish()
            ending = calls.stopped.result() if calls.stopped.done() else running.result()
            if isinstance(ending, Ended):
                return calls.skipped_call() or ending
            return ending
        finally:
            calls.close()
            self._caller.runtime.in_background(self._cancel(running))

    async def _cancel(self, running: asyncio.Task[Any]) -> None:
        await self._calls.wait_for_bodies()
        running.cancel()
        await asyncio.wait([running], timeout=_CANCEL_SECONDS)

    async def _run_agent(self) -> Ended | Reason:
        try:
            await self._begin()
            history = self._history()
            with replay_scope():
                result = await self._run_on(history)
            return self._ended(result)
        except BaseException as error:
            if isinstance(error, GeneratorExit):
                raise
            return error if self._calls.stopped.done() else self._failure(only_cause(error))

    async def _begin(self) -> None:
        calls, conversation = self._calls, self._start.input.conversation
        key = calls.key_for(self._begin_step, 0)
        is_needed = (conversation or self._program.streams) and not calls.recorded_request(1)
        if is_needed or calls.recorded(key):
            arguments = self._begin_step.encode_arguments([self._call.run, conversation])
            if cause := (await calls.call(self._begin_step, key, arguments)).cause:
                await calls.halt(cause)

    def _history(self) -> list[ModelMessage]:
        given = self._start.input.message_history
        return ModelMessagesTypeAdapter.validate_json(as_text(self._start.history if given is None else given))

    async def _run_on(self, history: list[ModelMessage]) -> AgentRunResult[Any]:
        program, given, calls = self._program, self._start.input, self._calls
        returns_deferred_calls = DeferredToolRequests in (program.output_type, *get_args(program.output_type))
        guards, prepared, steps = ToolGuards(calls), PreparedTools(calls.hook_results), frozenset(program.tools)
        capabilities = [
            Outermost(calls, self._requests, self._tool_calls, guards, self._approvals, prepared),
            Innermost(calls, self._tool_calls, guards, self._approvals, prepared, steps, returns_deferred_calls),
        ]
        return await program.agent.run(
            _parsed("prompt", given.prompt) if isinstance(given.prompt, list) else given.prompt,
            message_history=history,
            deferred_tool_results=_parsed("deferred_tool_results", given.deferred_tool_results),
            # The run has budgets of its own, in place of pydantic-ai's limit of 50 requests.
            usage_limits=_parsed("usage_limits", given.usage_limits) or UsageLimits(request_limit=None),
            deps=program.deps_from(given.deps),
            model=self._model,
            run_id=run_id_for(calls.caller.saga_id, self._call.run),
            conversation_id=None if history else run_id_for(calls.caller.saga_id, f"conversation of {self._call.run}"),
            infer_name=False,
            toolsets=[StepToolset(program.tools, self._tool_calls)] if program.tools else None,
            capabilities=capabilities,
        )

    def _ended(self, result: AgentRunResult[Any]) -> Ended:
        output, notes = write_value(result.output, "The agent's output", self._program.output_adapter)
        usage = adapter_for("usage").dump_python(result.usage, mode="json")
        addition = None
        if self._start.input.keeps_messages:
            messages = serialize_messages(result.all_messages())
            addition = Addition.between(self._start.stored, messages, len(result.new_messages()))
        return Ended(AgentOutcome(True, output, notes, usage), addition)

    def _failure(self, error: BaseException) -> Reason:
        name = self._program.name
        if turn := self._requests.failure_for(error):
            return Cause("failed", turn.failure_type or "AgentFailed", f"The agent {name} failed: {turn.failure}")
        if isinstance(error, Refused):
            return Reply(cause=error.as_cause(), notes=error_notes(error))
        if isinstance(error, StepwellError):
            return Reply(cause=Cause("failed", error.type or "AgentFailed", error.message), notes=error_notes(error))
        if isinstance(error, exceptions.UsageLimitExceeded):
            return Cause("failed", "BudgetExceeded", f"The agent {name} was stopped: {error.message}")
        if is_connection_error(error) and not any(error is recorded for recorded in self._tool_calls.errors):
            return Unreachable(describe(error))
        if not isinstance(error, exceptions.AgentRunError):
            logger.warning("The agent %s failed, and its run is undone.", name, exc_info=error)
        return Cause("failed", "AgentFailed", f"The agent {name} failed: {describe(error)}")


def _parsed(kind: str, data: Json) -> Any:
    return None if data is None else adapter_for(kind).validate_json(as_text(data))
