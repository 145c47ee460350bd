"""Call an effect or its `verify`, within its deadline and with no connection held, and say how it came back."""

import asyncio
import inspect
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal

from opentelemetry.trace import StatusCode
from temporalio.exceptions import ApplicationError

from stepwell.definitions.callables import layers, name_of
from stepwell.definitions.effect import AnyEffect, Attempt, NotDone
from stepwell.errors import Refused, StepwellError
from stepwell.execution.effect_policy import Report
from stepwell.execution.invoking import awaited, call_plainly, require_result
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import failure_of, logger
from stepwell.protocol.values import Unstorable, Written, write_value
from stepwell.protocol.values.errors import error_notes
from stepwell.store.database import on_thread_of
from stepwell.store.effects import Finding
from stepwell.store.errors import describe
from stepwell.telemetry import spans


class _Unsent(Exception):
    pass


async def _call(
    runtime: WorkerRuntime, effect: AnyEffect, source: Literal["call", "verify"], attempt: Attempt, args: Written
) -> Report:
    """A coroutine is cancelled at the deadline. A thread cannot be, so this may come back late."""
    function = effect.function if source == "call" else effect.hooks["verify"]
    call = effect.sender if source == "call" else effect.bindings["verify"]

    def failure(error: Exception) -> Finding:
        return Finding("failed", asdict(failure_of(f"Effect {effect.name}", error)), source, error_notes(error))

    try:
        typed = _typed(effect, args)
        typed = effect.as_called(typed, len(args.plain)) if source == "call" else typed
        result = await _invoke(runtime, call, attempt, typed, on_thread=not _is_async(function))
    except _Unsent as error:
        return Report(not_done=source == "call", error=str(error))  # a `verify` that never ran has not said no
    except Refused as refusal:
        return Report(Finding("refused", asdict(refusal.as_cause()), source, error_notes(refusal)))
    except ApplicationError as error:
        # Only Stepwell's own errors say that it was not carried out. Temporal's says no more than "do not retry".
        says_not_done = isinstance(error, StepwellError) and not isinstance(error, Unstorable)
        if says_not_done or (error.non_retryable and effect.is_harmless):
            return Report(failure(error), not_done=True, error=describe(error))
        return Report(None, isinstance(error, NotDone), describe(error), error.next_retry_delay)
    except Exception as error:
        # Even a ValidationError, which is final in a step: here it may come from reading a reply that says "done".
        logger.warning("%s of %r raised %s", name_of(function), attempt.saga_id, describe(error))
        return Report(error=describe(error))
    try:
        plain, notes = write_value(result, f"The result of {name_of(function)}", effect.result_adapter)
    except Unstorable as error:
        # It has happened, which only one that is harmless may pass over.
        return Report(failure(error) if effect.is_harmless else None, error=error.message)
    return Report(Finding("committed", plain, source, notes and {"result": notes}))


async def call_in_time(
    runtime: WorkerRuntime,
    effect: AnyEffect,
    source: Literal["call", "verify"],
    attempt: Attempt,
    args: Written,
    trace: str | None = None,
) -> "tuple[Report, asyncio.Task[Report] | None]":
    """With the report, the call itself if it is still running."""
    span = spans.start(f"{source} {effect.name}", trace, {spans.SAGA_ID: attempt.saga_id})
    with spans.inside(span):
        calling = runtime.in_background(_call(runtime, effect, source, attempt, args))
        await asyncio.wait([calling], timeout=attempt.seconds_left + 0.1)
    report, running = (calling.result(), None) if calling.done() else (Report(error=str(_overdue())), calling)
    if report.error and not (source == "verify" and report.not_done):
        span.set_status(StatusCode.ERROR)
    span.end()
    return report, running


def _typed(effect: AnyEffect, args: Written) -> list[Any]:
    try:
        return effect.read_arguments(*args)
    except (TypeError, ValueError) as error:
        raise _Unsent(describe(error)) from None


def _is_async(function: Callable[..., Any]) -> bool:
    """Whether the first code to run is a coroutine's. Any other may block, and so runs on a thread."""
    return inspect.iscoroutinefunction(next((one for one in layers(function) if inspect.isfunction(one)), function))


async def _invoke(
    runtime: WorkerRuntime, function: Callable[..., Any], attempt: Attempt, args: list[Any], *, on_thread: bool
) -> Any:
    def in_time() -> Any:
        # A worker that was frozen, or short of threads, must not send what the saga may have settled since.
        if time.monotonic() >= attempt._deadline:
            raise _Unsent("the attempt's time ran out before it began")
        return call_plainly(function, attempt, *args)

    if on_thread:
        result = await on_thread_of(runtime.effect_threads, in_time)
        if inspect.iscoroutine(result) and time.monotonic() >= attempt._deadline:
            result.close()
            raise _overdue()
    else:
        result = in_time()
    try:
        async with asyncio.timeout(attempt.seconds_left) as deadline:
            return require_result(await awaited(result))
    except TimeoutError:
        if deadline.expired():
            raise _overdue() from None
        raise


def _overdue() -> TimeoutError:
    return TimeoutError("no answer came within the effect's timeout")
