"""Hand work to other workflows, in one commit, and wait for their results."""

import asyncio
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from typing import Any, Generic, TypeVar

from pydantic import TypeAdapter
from temporalio import workflow

from stepwell.definitions.builtin_events import SubtaskDispatched, SubtaskRecalled
from stepwell.definitions.event import plain_event
from stepwell.errors import StepwellError
from stepwell.protocol.keys import in_scope
from stepwell.protocol.messages import DispatchCall, Reply, RequestCall
from stepwell.protocol.names import DISPATCH
from stepwell.protocol.values import as_text, to_plain
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.request import await_reply
from stepwell.saga.tasks import start

Input = TypeVar("Input")
Output = TypeVar("Output")

MAX_SUBTASKS = 100


class Subtask(Generic[Output]):
    """A workflow with a saga of its own, which `Saga.delegate` starts once and undoes with the delegating saga.

    Args:
        name: A name that no other subtask of the same scope has. The subtask's workflow id is `PARENT/NAME`, or
            inside `Saga.scope`, `PARENT/SCOPE/NAME`.
        run: The run method of the subtask's workflow.
        input: The argument of `run`.
        into: A channel of the parent's state. The result is merged into it by the channel's reducer.
        task_queue: The task queue to run on. The default is the parent's.

    Attributes:
        name: The subtask's name.
        into: The channel that its result is merged into, if any.
    """

    def __init__(
        self,
        name: str,
        run: Callable[[Any, Input], Coroutine[Any, Any, Output]],
        input: Input,
        *,
        into: str | None = None,
        task_queue: str | None = None,
    ) -> None:
        definition = workflow._Definition.must_from_run_fn(run)
        self.name, self.into = name, into
        self._task_queue = task_queue or workflow.info().task_queue
        self._workflow_type, self._result_type = definition.name, definition.ret_type or Any
        self._input = as_text(to_plain(input, f"The input of the subtask {name}", by_alias=True))

    def call(self, tracker: CallTracker) -> RequestCall:
        """Return the request that dispatches this subtask. `Saga.delegate` calls it."""
        address = {"name": in_scope(tracker.scope, self.name), "task_queue": self._task_queue}
        dispatch = plain_event(SubtaskDispatched(**address, workflow_type=self._workflow_type, input=self._input))
        key = tracker.run.key_for("request:subtask", self.name)
        recall = plain_event(SubtaskRecalled(**address))
        return RequestCall(
            tracker.next_saga_ref(),
            key,
            dispatch,
            recall,
            timeout_seconds=None,
            point_of_no_return=False,
            into=self.into,
        )

    def read(self, result: object) -> Output:
        """Return the subtask's result as its workflow's return type. `Saga.delegate` calls it."""
        return TypeAdapter(self._result_type).validate_json(as_text(result), by_name=True)


async def delegate(tracker: CallTracker, subtasks: Sequence[Subtask[Any]]) -> list[Any]:
    """Dispatch subtasks and return their results, as `Saga.delegate` describes."""
    has_duplicates = len({subtask.name for subtask in subtasks}) < len(subtasks)
    if has_duplicates or len(subtasks) > MAX_SUBTASKS:
        raise StepwellError(f"Delegate at most {MAX_SUBTASKS} subtasks at once, each with a name of its own.")
    requests = [subtask.call(tracker) for subtask in subtasks]
    withdrawals = [replace(request, give_up=True) for request in requests]
    reply = await tracker.track(_dispatch(tracker, requests), give_up=lambda: _gather(tracker, withdrawals))
    tracker.record_reply(reply.cause)
    return [subtask.read(result) for subtask, result in zip(subtasks, reply.result, strict=True)]


async def _dispatch(tracker: CallTracker, requests: list[RequestCall]) -> Reply:
    summary = f"Dispatch {len(requests)} subtasks"
    reply = await tracker.run.dispatcher.call(DISPATCH, DispatchCall(requests), Reply, summary)
    return reply if reply.cause else await _gather(tracker, requests)


async def _gather(tracker: CallTracker, requests: list[RequestCall]) -> Reply:
    """Return all results as one reply. After a failure, withdraw the rest, and return it once they have stopped."""
    tasks = [start(await_reply(tracker, request)) for request in requests]

    def has_failed(task: asyncio.Task[Reply]) -> bool:
        return task.done() and task.result().cause is not None

    try:
        while (running := [task for task in tasks if not task.done()]) and not any(map(has_failed, tasks)):
            await workflow.wait(running, return_when=asyncio.FIRST_COMPLETED)
        failures = [task.result() for task in tasks if has_failed(task)]
        unfinished = [request for request, task in zip(requests, tasks, strict=True) if not task.done()]
    finally:
        for task in tasks:
            task.cancel()
    if not failures:
        return Reply([task.result().result for task in tasks])
    await asyncio.gather(*(await_reply(tracker, replace(request, give_up=True)) for request in unfinished))
    return failures[0]
