"""Call an effect or its `verify`, within its deadline and with no connection held, and say how it came back."""

import asyncio
import contextvars
import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Literal

from opentelemetry.trace import StatusCode
from temporalio.exceptions import ApplicationError

from stepwell.effects import AnyEffect, Attempt, NotDone
from stepwell.errors import Refused
from stepwell.steps.attempts import failure_of, logger
from stepwell.steps.commit import Runtime
from stepwell.steps.settling import Report
from stepwell.steps.transaction import is_blocking
from stepwell.store.effects import Finding
from stepwell.store.faults import describe
from stepwell.telemetry import spans
from stepwell.values import Json, Unstorable, to_faithful_plain


class _Unsent(Exception):
    pass


async def _call(
    runtime: Runtime, effect: AnyEffect, source: Literal["call", "verify"], attempt: Attempt, args: list[Json]
) -> Report:
    """A coroutine is cancelled at the deadline. A thread cannot be, so this may come back late."""
    function = effect.function if source == "call" else effect.hooks["verify"]
    try:
        result = await _invoke(runtime, function, attempt, _typed(effect, args))
    except _Unsent as error:
        return Report(not_done=source == "call", error=str(error))  # a `verify` that never ran has not said no
    except Refused as refusal:
        return Report(Finding("refused", asdict(refusal.as_cause()), source))
    except ApplicationError as error:
        if error.non_retryable:
            finding = Finding("failed", asdict(failure_of(f"Effect {effect.name}", error)), source)
            return Report(finding, not_done=True, error=describe(error))
        return Report(None, isinstance(error, NotDone), describe(error), error.next_retry_delay)
    except Exception as error:
        # Even a ValidationError, which is final in a step: here it may come from reading a reply that says "done".
        logger.warning("%s of %r raised %s", function.__name__, attempt.saga_id, describe(error))
        return Report(error=describe(error))
    try:
        plain = to_faithful_plain(result, f"The result of {function.__name__}", effect.result_adapter)
    except Unstorable as error:
        # It has happened, which only one that is harmless may pass over.
        failure = Finding("failed", asdict(failure_of(f"Effect {effect.name}", error)), source)
        return Report(failure if effect.repeatable and not effect.leaves_a_mark else None, error=error.message)
    return Report(Finding("committed", plain, source))


async def call_in_time(
    runtime: Runtime,
    effect: AnyEffect,
    source: Literal["call", "verify"],
    attempt: Attempt,
    args: list[Json],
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


def _typed(effect: AnyEffect, args: list[Json]) -> list[Any]:
    try:
        return effect.read_arguments(args)
    except (TypeError, ValueError) as error:
        raise _Unsent(describe(error)) from None


async def _invoke(runtime: Runtime, function: Callable[..., Any], attempt: Attempt, args: list[Any]) -> Any:
    def in_time() -> Any:
        # A worker that was frozen, or short of threads, must not send what the saga may have settled since.
        if time.monotonic() >= attempt._deadline:
            raise _Unsent("the attempt's time ran out before it began")
        return function(attempt, *args)

    if is_blocking(function):
        return await asyncio.get_running_loop().run_in_executor(
            runtime.effect_threads, contextvars.copy_context().run, in_time
        )
    try:
        async with asyncio.timeout(attempt.seconds_left) as deadline:
            return await in_time()
    except TimeoutError:
        if deadline.expired():
            raise _overdue() from None
        raise


def _overdue() -> TimeoutError:
    return TimeoutError("no answer came within the effect's timeout")
