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
from stepwell.protocol.messages import DispatchCall, Reply, RequestCall
from stepwell.protocol.names import DISPATCH
from stepwell.protocol.values import as_text, to_plain
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.dispatch import start
from stepwell.saga.request import await_reply

Input = TypeVar("Input")
Output = TypeVar("Output")

MOST_AT_ONCE = 100


class Subtask(Generic[Output]):
    """A workflow with a saga of its own, which is started once and undone with the saga that delegated it.

    `run` is the workflow's run method. Its id is its parent's, a slash and `name`, which no other subtask of the
    saga may have. Its result is merged into the channel `into` of its parent's state, by that channel's reducer.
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
        self._where = {"name": name, "task_queue": task_queue or workflow.info().task_queue}
        self._type, self._returns = definition.name, definition.ret_type or Any
        self._input = as_text(to_plain(input, f"The input of the subtask {name}", by_alias=True))

    def call(self, calls: CallTracker) -> RequestCall:
        dispatch = plain_event(SubtaskDispatched(**self._where, workflow_type=self._type, input=self._input))
        key = calls.run.key_for("request:subtask", self.name)
        return RequestCall(
            calls.ref(), key, dispatch, plain_event(SubtaskRecalled(**self._where)), None, False, into=self.into
        )

    def read(self, result: object) -> Output:
        return TypeAdapter(self._returns).validate_json(as_text(result), by_name=True)


async def delegate(calls: CallTracker, subtasks: Sequence[Subtask[Any]]) -> list[Any]:
    if len({subtask.name for subtask in subtasks}) < len(subtasks) or len(subtasks) > MOST_AT_ONCE:
        raise StepwellError(f"Delegate at most {MOST_AT_ONCE} subtasks at once, each with a name of its own.")
    requests = [subtask.call(calls) for subtask in subtasks]
    given_up = [replace(request, give_up=True) for request in requests]
    reply = await calls.guard(_dispatched(calls, requests), give_up=lambda: _gathered(calls, given_up))
    calls.heard(reply.cause)
    return [subtask.read(result) for subtask, result in zip(subtasks, reply.result, strict=True)]


async def _dispatched(calls: CallTracker, requests: list[RequestCall]) -> Reply:
    reply = await calls.run.dispatcher.call(
        DISPATCH, DispatchCall(requests), Reply, f"Dispatch {len(requests)} subtasks"
    )
    return reply if reply.cause else await _gathered(calls, requests)


async def _gathered(calls: CallTracker, requests: list[RequestCall]) -> Reply:
    """The first failure withdraws those that are still at work, and is the answer once they have stopped."""
    tasks = [start(await_reply(calls, request)) for request in requests]
    try:
        while not all(task.done() for task in tasks) and not any(task.done() and task.result().cause for task in tasks):
            await workflow.wait([task for task in tasks if not task.done()], return_when=asyncio.FIRST_COMPLETED)
        failures = [task.result() for task in tasks if task.done() and task.result().cause]
        unfinished = [
            replace(request, give_up=True) for request, task in zip(requests, tasks, strict=True) if not task.done()
        ]
    finally:
        for task in tasks:
            task.cancel()
    if not failures:
        return Reply([task.result().result for task in tasks])
    await asyncio.gather(*(await_reply(calls, request) for request in unfinished))
    return failures[0]
