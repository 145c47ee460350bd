"""`run_step`, by which the code of a graph or an agent runs a step or an effect from inside its activity."""

import asyncio
from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any, Protocol, cast

from stepwell.definitions.definition import AnyDefinition, Args, Definition, Result
from stepwell.errors import SetupError
from stepwell.execution.event_loop import await_on, block_on


class StepRunner(Protocol):
    """Gives each call of `run_step` its key, and makes it on the worker's event loop."""

    loop: asyncio.AbstractEventLoop

    async def run(
        self, step: AnyDefinition, args: Sequence[object], given_key: object, *, from_thread: bool = False
    ) -> Any:
        """Return the call's result, or raise its refusal or failure."""


CURRENT_RUNNER: ContextVar[StepRunner | None] = ContextVar("stepwell_step_runner", default=None)


async def run_step(step: Definition[*Args, Result], /, *args: *Args, key: str | int | None = None) -> Result:
    """Run a step or an effect once, from a `DurableGraph`'s node or task, or from a `DurableAgent`'s tool or hook.

    When that code runs again, as after a crash or a pause, the same call gets the recorded result. The code must make
    that call again, with the same arguments, or else the run fails and is undone.

    Args:
        step: A function decorated with `@step` or `@effect`, which the worker has registered.
        *args: The function's arguments, without its transaction or attempt.
        key: Identifies this call among the run's calls of the same step, wherever they are made.

    Returns:
        The function's result. If the call has committed before, this is the recorded result.

    Raises:
        Refused: The step refused, and its writes were discarded. An agent's tool that does not catch it tells
            the model. Anywhere else, that undoes the run.
        StepwellError: The step failed for good.
        SetupError: No `DurableGraph` or `DurableAgent` is running this code.
        TypeError: `step` is not a step, or does not take these arguments.
    """
    calls = _current_calls(step)
    return cast(Result, await await_on(calls.loop, calls.run(step, args, key)))


def run_step_sync(step: Definition[*Args, Result], /, *args: *Args, key: str | int | None = None) -> Result:
    """Do what `run_step` does, from a node, a task or a tool that is a plain `def`.

    Args:
        step: A function decorated with `@step` or `@effect`. It may itself be plain or async.
        *args: The function's arguments, without its transaction or attempt.
        key: As for `run_step`.

    Returns:
        The function's result.

    Raises:
        Refused: As for `run_step`, which lists the other errors.
        TypeError: It was called from an `async def`.
    """
    calls = _current_calls(step)
    mistake = "run_step_sync would block the worker in an `async def`. Use `await run_step(...)` there."
    return cast(Result, block_on(calls.loop, calls.run(step, args, key, from_thread=True), mistake))


def _current_calls(step: object) -> StepRunner:
    if not isinstance(step, Definition):
        raise TypeError(f"{step!r} is not a step. Decorate it with @step, and pass it without calling it.")
    if calls := CURRENT_RUNNER.get():
        return calls
    raise SetupError(
        "run_step works only in code that a DurableGraph or a DurableAgent runs. It does not work in a step, under a "
        "plain invoke() or run(), or on a thread that was not given its caller's context variables."
    )
