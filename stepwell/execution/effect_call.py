"""Call an effect or its `verify` within its deadline, with no connection held, and report how that ended."""

import asyncio
import inspect
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal

from opentelemetry.trace import StatusCode
from temporalio.exceptions import ApplicationError

from stepwell.definitions.callables import name_of, wrapped_callables
from stepwell.definitions.effect import AnyEffect, Attempt, NotDone, deadline_of
from stepwell.errors import Refused, StepwellError
from stepwell.execution.effect_policy import CallReport
from stepwell.execution.invoking import awaited, call_user_function, require_result
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import failure_of, logger
from stepwell.protocol.values import Serialized, Unstorable, write_value
from stepwell.protocol.values.errors import error_notes
from stepwell.store.database import run_in_thread
from stepwell.store.effects import EffectOutcome
from stepwell.store.errors import describe
from stepwell.telemetry import spans


class _NotSent(Exception):
    """The user's function was never called, so nothing can have reached the provider."""


async def _call(
    runtime: WorkerRuntime, effect: AnyEffect, source: Literal["call", "verify"], attempt: Attempt, args: Serialized
) -> CallReport:
    """Call the function and classify its result or error. A thread cannot be cancelled, so this may return late."""
    function = effect.function if source == "call" else effect.hooks["verify"]
    call = effect.sender if source == "call" else effect.bindings["verify"]

    def failure(error: Exception) -> EffectOutcome:
        return EffectOutcome("failed", asdict(failure_of(f"Effect {effect.name}", error)), source, error_notes(error))

    try:
        arguments = _read_arguments(effect, args)
        arguments = effect.without_trailing_defaults(arguments, len(args.plain)) if source == "call" else arguments
        result = await _invoke(runtime, call, attempt, arguments, on_thread=not _is_async(function))
    except _NotSent as error:
        # A `verify` that never ran has not said that the effect did not happen.
        return CallReport(not_done=source == "call", error=str(error))
    except Refused as refusal:
        return CallReport(EffectOutcome("refused", asdict(refusal.as_cause()), source, error_notes(refusal)))
    except ApplicationError as error:
        # Only Stepwell's own errors mean that it was not carried out. Temporal's means no more than "do not retry".
        says_not_done = isinstance(error, StepwellError) and not isinstance(error, Unstorable)
        if says_not_done or (error.non_retryable and effect.is_harmless):
            return CallReport(failure(error), not_done=True, error=describe(error))
        return CallReport(None, isinstance(error, NotDone), describe(error), error.next_retry_delay)
    except Exception as error:
        # Even a ValidationError leaves the outcome unknown, since it may come from reading a reply of success.
        logger.warning("%s of %r raised %s", name_of(function), attempt.saga_id, describe(error))
        return CallReport(error=describe(error))
    try:
        plain, notes = write_value(result, f"The result of {name_of(function)}", effect.result_adapter)
    except Unstorable as error:
        # The effect has happened, so only a harmless one may be recorded as failed.
        return CallReport(failure(error) if effect.is_harmless else None, error=error.message)
    return CallReport(EffectOutcome("committed", plain, source, notes and {"result": notes}))


async def call_with_deadline(
    runtime: WorkerRuntime,
    effect: AnyEffect,
    source: Literal["call", "verify"],
    attempt: Attempt,
    args: Serialized,
    trace: str | None = None,
) -> tuple[CallReport, asyncio.Task[CallReport] | None]:
    """Call the effect or its `verify`. Return the report, and the call's task if that is still running at the
    deadline.
    """
    span = spans.start(f"{source} {effect.name}", trace, {spans.SAGA_ID: attempt.saga_id})
    with spans.activate(span):
        task = runtime.in_background(_call(runtime, effect, source, attempt, args))
        await asyncio.wait([task], timeout=attempt.seconds_left + 0.1)
    report, running = (task.result(), None) if task.done() else (CallReport(error=str(_timeout_error())), task)
    if report.error and not (source == "verify" and report.not_done):
        span.set_status(StatusCode.ERROR)
    span.end()
    return report, running


def _read_arguments(effect: AnyEffect, args: Serialized) -> list[Any]:
    try:
        return effect.read_arguments(*args)
    except (TypeError, ValueError) as error:
        raise _NotSent(describe(error)) from None


def _is_async(function: Callable[..., Any]) -> bool:
    """Return whether the first code to run is a coroutine's. Any other code may block, so it runs on a thread."""
    return inspect.iscoroutinefunction(
        next((one for one in wrapped_callables(function) if inspect.isfunction(one)), function)
    )


async def _invoke(
    runtime: WorkerRuntime, function: Callable[..., Any], attempt: Attempt, args: list[Any], *, on_thread: bool
) -> Any:
    def in_time() -> Any:
        # A worker that was frozen, or short of threads, must not send what the saga may have settled since.
        if time.monotonic() >= deadline_of(attempt):
            raise _NotSent("the attempt's time ran out before it began")
        return call_user_function(function, attempt, *args)

    if on_thread:
        result = await run_in_thread(runtime.effect_threads, in_time)
        if inspect.iscoroutine(result) and time.monotonic() >= deadline_of(attempt):
            result.close()
            raise _timeout_error()
    else:
        result = in_time()
    try:
        async with asyncio.timeout(attempt.seconds_left) as deadline:
            return require_result(await awaited(result))
    except TimeoutError:
        if deadline.expired():
            raise _timeout_error() from None
        raise


def _timeout_error() -> TimeoutError:
    return TimeoutError("no answer came within the effect's timeout")
