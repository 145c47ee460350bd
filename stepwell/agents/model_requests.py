"""Record each request to a model once, count it against the run's budget, and ask again after an outage."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Any

from opentelemetry.trace import NoOpTracer
from pydantic_ai import RunContext
from pydantic_ai.durable_exec import record_durable_unit
from pydantic_ai.exceptions import ModelTimeoutError
from pydantic_ai.messages import (
    InstructionPart,
    ModelMessage,
    ModelMessagesTypeAdapter,
    ModelResponse,
    ModelResponseStreamEvent,
    RetryFeedbackPart,
)
from pydantic_ai.models import CompletedStreamedResponse, Model, ModelRequestParameters, StreamedResponse
from pydantic_ai.models.fallback import FallbackModel
from pydantic_ai.models.instrumented import InstrumentationSettings, InstrumentedModel
from pydantic_ai.models.wrapper import WrapperModel
from pydantic_ai.settings import ModelSettings
from pydantic_ai.usage import RunUsage

from stepwell.agents.calls import SHORT_WAIT_SECONDS, RunCalls
from stepwell.agents.context_window import fit_messages
from stepwell.agents.model_errors import classify_model_error
from stepwell.agents.model_response import sanitize_response, serialize_messages
from stepwell.agents.program import Program
from stepwell.agents.recorded_errors import restore_error, store_error
from stepwell.agents.text_stream import TextStream
from stepwell.agents.turns import Turn, TurnRequest
from stepwell.definitions.effect import AnyEffect, Attempt, NotDone, number_of
from stepwell.errors import Cause
from stepwell.execution.attention import FAILURES_BEFORE_ATTENTION, ask_for_attention
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.agents import AgentCall, AgentOutcome
from stepwell.protocol.messages import Reply
from stepwell.protocol.values import Json, as_text
from stepwell.store import transcript
from stepwell.store.errors import describe
from stepwell.timing.retry import EFFECT

# A round that may be handed over makes this many requests, or a quarter as many as it had to replay if that is more.
_MIN_REQUESTS_PER_ROUND = 10
_SCRIPTED_SYSTEMS = ("function", "test")


@dataclass
class _Request:
    """One request as pydantic-ai makes it, and what came of it if this attempt sent it."""

    model: Model
    messages: list[ModelMessage]
    settings: ModelSettings | None
    parameters: ModelRequestParameters
    is_streamed: bool = False
    context: RunContext[Any] | None = None
    turn: Turn | None = None
    error: Exception | None = None
    events: list[ModelResponseStreamEvent] = field(default_factory=list)
    streamed_parameters: ModelRequestParameters | None = None


class ModelRequests:
    """The requests of one attempt.

    Attributes:
        context: The context of the request that is about to be made.
    """

    context: RunContext[Any]

    def __init__(
        self, program: Program, effect: AnyEffect, call: AgentCall, calls: RunCalls, *, cannot_fail: bool
    ) -> None:
        self._program, self._effect, self._call, self._calls = program, effect, call, calls
        self._cannot_fail = cannot_fail
        self._requests = self._tokens = self._failures = self._sent = 0
        self._last_failure: tuple[Exception, Turn] | None = None

    def add_usage(self, usage: RunUsage) -> None:
        """Count the usage of an agent that a tool has run."""
        self._requests += usage.requests
        self._tokens += usage.input_tokens + usage.output_tokens

    async def require_budget(self) -> None:
        """Fail the run if it may make no further request."""
        program = self._program
        if self._requests >= program.turns:
            reason = f"it has not finished in {program.turns} turns"
        elif self._tokens >= program.tokens:
            reason = f"it has used {self._tokens:,} tokens, and may use {program.tokens:,}"
        else:
            return
        if self._last_failure:
            reason += f". Its last request failed: {self._last_failure[1].failure}"
        await self._calls.halt(Cause("failed", "BudgetExceeded", f"The agent {program.name} was stopped: {reason}."))

    def failure_for(self, error: BaseException) -> Turn | None:
        """Return the turn that ended in this error, if it is the latest."""
        return self._last_failure[1] if self._last_failure and self._last_failure[0] is error else None

    async def wait_to_retry(self, error: Exception) -> bool:
        """If the request that raised an error is worth making again, wait until it may be, and return true."""
        calls, turn = self._calls, self.failure_for(error)
        if not (turn and turn.retry_at):
            return False
        if calls.recorded_request(calls.turn + 1):
            return True
        await self.require_budget()
        is_stalled = self._failures >= FAILURES_BEFORE_ATTENTION
        if is_stalled:
            problem = f"The requests of {self._call.run} keep failing: {turn.failure}"
            ask = partial(ask_for_attention, caller=calls.caller, saga=calls.saga, key=self._call.key, problem=problem)
            await self._transact(ask)
        if (seconds := turn.retry_at - time.time()) > SHORT_WAIT_SECONDS:
            key = calls.key_for(self._effect, calls.turn + 1)
            await calls.halt(Reply(awaiting=key, seconds_left=seconds, why=turn.failure))
        await asyncio.sleep(seconds)
        return True

    async def respond(self, request: _Request) -> ModelResponse:
        """Return the reply that is recorded for the next turn, after asking for it if need be, or raise its error."""
        calls = self._calls
        ask = self._next_turn()
        if not calls.recorded_request(ask.number):
            await self._before_new_turn()
        calls.turn = ask.number
        key = calls.key_for(self._effect, ask.number)
        arguments = self._effect.encode_arguments([ask])
        reply = await calls.call(self._effect, key, arguments, body=partial(self._ask, request, key))
        if reply.cause:
            await calls.halt(reply.cause)
        turn: Turn = self._effect.read_result(reply.result, reply.notes)
        record_durable_unit(executed=request.turn is not None)
        self._requests += turn.requests
        self._tokens += turn.input_tokens + turn.output_tokens
        if request.turn != turn:
            # Another attempt's reply was recorded.
            request.error, request.events = None, []
        if turn.failure:
            self._failures += 1
            self._last_failure = request.error or restore_error(turn.error), turn
            raise self._last_failure[0]
        self._failures, self._last_failure = 0, None
        [response] = ModelMessagesTypeAdapter.validate_json(as_text(turn.messages))
        assert isinstance(response, ModelResponse)
        return response

    def _next_turn(self) -> TurnRequest:
        number, prompt = self._calls.turn + 1, self.context.prompt
        since_reply = takewhile(lambda message: message.kind == "request", reversed(self.context.messages))
        is_rejected = any(isinstance(part, RetryFeedbackPart) for message in since_reply for part in message.parts)
        return TurnRequest(
            run=self._call.run,
            number=number,
            prompt=prompt if number == 1 and isinstance(prompt, str) else None,
            replaces=number - 1 if is_rejected and not self._failures else None,
        )

    async def _before_new_turn(self) -> None:
        calls = self._calls
        await calls.finish()
        if cause := calls.skipped_call():
            await calls.halt(cause)
        await self.require_budget()
        if self._call.may_hand_over and self._sent >= max(_MIN_REQUESTS_PER_ROUND, (calls.turn - self._sent) // 4):
            await calls.halt(AgentOutcome(is_handed_over=True))
        self._sent += 1

    async def _ask(self, request: _Request, key: str, attempt: Attempt) -> Turn:
        """Make the request, and return its reply or its failure. This is the body of the turn's effect."""
        program, lost = self._program, number_of(attempt) - 1
        text = TextStream(self._calls.caller, self._call.run, self._calls.turn, key, number_of(attempt))
        if lost and self._requests + lost >= program.turns:
            request.turn = self._failed(ConnectionError("the worker stopped before it had the reply"), lost)
            return request.turn
        await self._add_memory(request)
        if program.streams:
            await text.begin()
        try:
            async with asyncio.timeout(program.timeout.total_seconds()) as deadline:
                response = await self._send(request, text)
            sanitize_response(response, request.messages, self._calls.turn)
        except Exception as error:
            late = f"no reply came within {program.timeout.total_seconds():g} seconds"
            request.error = ModelTimeoutError(request.model.model_name, late) if deadline.expired() else error
            request.turn = self._failed(request.error, lost + len(getattr(error, "exceptions", [error])))
        else:
            request.turn = Turn(
                messages=serialize_messages([response]),
                input_tokens=response.usage.input_tokens,
                output_tokens=response.usage.output_tokens,
                requests=lost + 1 + len(response.failed_attempts or ()),
            )
        await text.finish()
        return request.turn

    def _failed(self, error: Exception, requests: int) -> Turn:
        failure, retry_at = classify_model_error(error), None
        if self._cannot_fail or not failure.type:
            retry_at = time.time() + EFFECT.delay(self._failures + 1, retry_after=failure.retry_after)
        stored = store_error(error, message=failure.reason if failure.may_quote_key else None)
        return Turn(
            requests=requests, failure=failure.reason, failure_type=failure.type, error=stored, retry_at=retry_at
        )

    async def _add_memory(self, request: _Request) -> None:
        if not (phase := self._program.phase):
            return
        caller = self._calls.caller
        try:
            state = await run_transaction(caller.database, partial(transcript.state, saga_id=caller.saga_id))
        except Exception as error:
            raise NotDone(f"its memory could not be read: {describe(error)}") from None
        if memory := phase.in_words(state):
            parts = [*(request.parameters.instruction_parts or ()), InstructionPart(memory, dynamic=True)]
            request.parameters = replace(request.parameters, instruction_parts=parts)

    async def _send(self, request: _Request, text: TextStream) -> ModelResponse:
        program, model, messages, settings = self._program, request.model, request.messages, request.settings
        if program.context_tokens:
            messages = fit_messages(messages, self.context.run_id or "", program.context_tokens)
        if not _is_scripted(model):
            # The client's own retries would be requests that nothing counts.
            settings = {**(settings or {}), "max_retries": 0}
        if isinstance(self.context.tracer, NoOpTracer):
            model = with_tracing(model)
        if not (request.is_streamed or program.streams):
            return await model.request(messages, settings, request.parameters)
        async with model.request_stream(messages, settings, request.parameters, request.context) as stream:
            async for event in stream:
                request.events.append(event)
                if program.streams:
                    text.add(event)
            request.streamed_parameters = stream.model_request_parameters
            return stream.get()

    async def _transact(self, work: Callable[[Any], Json]) -> None:
        try:
            await run_transaction(self._calls.caller.database, work)
        except Exception as error:
            await self._calls.halt(error)


class RecordedModel(WrapperModel):
    """A model whose requests go through `ModelRequests`. A streamed reply is passed on once it is recorded."""

    def __init__(self, wrapped: Model, requests: ModelRequests) -> None:
        super().__init__(wrapped)
        self._requests = requests

    async def request(
        self,
        messages: list[ModelMessage],
        model_settings: ModelSettings | None,
        model_request_parameters: ModelRequestParameters,
    ) -> ModelResponse:
        return await self._requests.respond(_Request(self.wrapped, messages, model_settings, model_request_parameters))

    @asynccontextmanager
    async def request_stream(
        self,
        messages: list[ModelMessage],
        model_settings: ModelSettings | None,
        model_request_parameters: ModelRequestParameters,
        run_context: RunContext[Any] | None = None,
    ) -> AsyncIterator[StreamedResponse]:
        request = _Request(self.wrapped, messages, model_settings, model_request_parameters, True, run_context)
        response = await self._requests.respond(request)
        parameters = request.streamed_parameters or self.prepare_request(model_settings, model_request_parameters)[1]
        yield CompletedStreamedResponse(
            response, model_request_parameters=parameters, replay_events=request.events or True
        )


def _is_scripted(model: Model) -> bool:
    return (
        all(map(_is_scripted, model.models)) if isinstance(model, FallbackModel) else model.system in _SCRIPTED_SYSTEMS
    )


def with_tracing(model: Model) -> Model:
    """Return the model with a span for each request, which has the messages only if the environment asks for them."""
    with_content = os.environ.get("OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT", "").strip().lower() == "true"
    return InstrumentedModel(model, InstrumentationSettings(include_content=with_content))
