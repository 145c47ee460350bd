"""Describe the interrupts and breakpoints at which a graph has stopped, for people to decide."""

from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.errors import GraphInterrupt, is_invalid_resume
from langgraph.types import Interrupt, StateSnapshot

from stepwell.graphs.guard import Guard
from stepwell.graphs.inspection import AnyGraph
from stepwell.graphs.tasks import Task
from stepwell.graphs.values import for_people
from stepwell.protocol.graphs import Pause
from stepwell.protocol.values import Json, as_text
from stepwell.store.errors import describe
from stepwell.text.escaping import printable

_MAX_NAME_LENGTH = 100
# A breakpoint shows the state, which then passes through Temporal's history.
_MAX_STATE_LENGTH = 64 * 1024


def interrupts(guard: Guard) -> list[Pause]:
    """Return the interrupts of this attempt, in a stable order."""
    tasks = guard.raised_by
    ordered = sorted(guard.interrupts, key=lambda one: tasks[one.id].location if one.id in tasks else "")
    return [_pause_for(interrupt, tasks.get(interrupt.id)) for interrupt in ordered]


def invalid_answers(guard: Guard) -> list[Pause]:
    """Return the interrupts whose `response_schema` has rejected their answers, to be asked again."""
    ids = {task: task_id for task_id, task in guard.tasks.by_id.items() if task.error and is_invalid_resume(task.error)}
    return [
        _pause_for(interrupt, task, describe(task.error))
        for task in guard.tasks.innermost(ids)
        for interrupt in guard.asked_before.get(ids[task], ())
        if task.error
    ]


async def breakpoints(guard: Guard, graph: AnyGraph, config: RunnableConfig) -> list[Pause]:
    """Return the breakpoints at which a paused graph, or its subgraphs, have stopped."""
    ids = {task: task_id for task_id, task in guard.tasks.by_id.items()}
    stopped = guard.tasks.innermost([task for task in ids if _has_met_breakpoint(task)])
    if guard.interrupts and not stopped:
        return []
    state = await graph.aget_state(config, subgraphs=True)
    if not stopped:
        return [_breakpoint((), state)]
    paths = [[ids[one] for one in reversed([task, *task.enclosing()])] for task in stopped]
    return [_breakpoint(task.path, _state_inside(state, path)) for task, path in zip(stopped, paths, strict=True)]


def _has_met_breakpoint(task: Task) -> bool:
    is_caught = any(not outer.error for outer in task.enclosing())
    return isinstance(task.error, GraphInterrupt) and not task.error.args[0] and not is_caught


def _state_inside(state: StateSnapshot, task_ids: list[str]) -> StateSnapshot | None:
    """Return a subgraph's state. LangGraph has none for one that it cannot find, such as one that a tool invokes."""
    for task_id in task_ids:
        inner = next((task.state for task in state.tasks if task.id == task_id), None)
        if not isinstance(inner, StateSnapshot):
            return None
        state = inner
    return state


def _breakpoint(path: tuple[str, ...], state: StateSnapshot | None) -> Pause:
    subject: dict[str, Json] = {"in": list(path)} if path else {}
    name = f"breakpoint in {path[-1]}" if path else ""
    if state:
        values = for_people(state.values)
        is_small = len(as_text(values)) <= _MAX_STATE_LENGTH
        subject |= {"next": list(state.next), "state": values if is_small else "(too large: read it with get_state)"}
        name = f"before {', '.join(dict.fromkeys(state.next)) or 'the end'}"
    return Pause(printable(name, _MAX_NAME_LENGTH), subject)


def _pause_for(interrupt: Interrupt, task: Task | None, problem: str | None = None) -> Pause:
    subject = for_people(interrupt.value)
    schema = interrupt.response_schema if isinstance(interrupt.response_schema, dict) else None
    return Pause(
        printable(task.name if task else "interrupt", _MAX_NAME_LENGTH),
        {"question": subject, "last_answer_was_not_valid": problem} if problem else subject,
        interrupt.id,
        schema,
        _plain_approval(subject, schema),
    )


def _plain_approval(subject: Json, schema: dict[str, Any] | None) -> Json:
    """Return the answer for an approval without a value. LangChain's middleware takes its own words for `true`."""
    match subject:
        case {"action_requests": [*requests], "review_configs": _}:
            return {"decisions": [{"type": "approve"} for _ in requests]}
        case {"type": "tool_approval"} if schema:
            return {"type": "approve"}
    return {} if schema and "properties" in schema else True
