"""`run_step`, by which a graph's node, task or tool runs a step or an effect."""

from typing import cast

from stepwell.definitions.definition import Args, Definition, Result
from stepwell.errors import SetupError
from stepwell.graphs.event_loop import await_on, block_on
from stepwell.graphs.step_calls import CURRENT_CALLS, StepCalls


async def run_step(step: Definition[*Args, Result], /, *args: *Args, key: str | int | None = None) -> Result:
    """Run a step or an effect once, from a node, a task or a tool of a `DurableGraph`, and return its result.

    When LangGraph runs the node again, after a crash, an interrupt or under a `RetryPolicy`, the same call gets the
    recorded result. The node must make that call again, with the same arguments, or else the run fails and is undone.

    Args:
        step: A function decorated with `@step` or `@effect`, which is among the graph's `steps`.
        *args: The function's arguments, without its transaction or attempt.
        key: Identifies this call among the run's calls of the same step, wherever in the graph they are made.

    Returns:
        The function's result. If the call has committed before, this is the recorded result.

    Raises:
        Refused: The step refused, and its writes were discarded. Unless the graph catches it, the run is undone.
        StepwellError: The step failed for good.
        SetupError: No `DurableGraph` is running this code.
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


def _current_calls(step: object) -> StepCalls:
    if not isinstance(step, Definition):
        raise TypeError(f"{step!r} is not a step. Decorate it with @step, and pass it without calling it.")
    if calls := CURRENT_CALLS.get():
        return calls
    raise SetupError(
        "run_step works only in a node, a task or a tool of a graph that a DurableGraph runs. It does not work in a "
        "step, under graph.invoke(), or on a thread that was not given the node's context variables."
    )
