"""Describe the interrupts and breakpoints at which a graph has stopped, for people to decide."""

from collections.abc import Sequence
from typing import Any

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import Checkpoint
from langgraph.checkpoint.serde.types import TASKS
from langgraph.errors import is_invalid_resume
from langgraph.types import Interrupt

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


async def breakpoints(guard: Guard, graph: AnyGraph, config: RunnableConfig) -> list[tuple[Pause, str | None]]:
    """Return the breakpoints at which a paused graph, or its subgraphs, have stopped, each with its checkpoint's id."""
    # A task that has ended well has caught the pause, or has one around it that has.
    tasks = [task for task in guard.tasks.by_id.values() if task.has_met_breakpoint]
    tasks = [task for task in tasks if all(one.error for one in (task, *task.enclosing()))]
    innermost, found = guard.tasks.innermost(tasks), list[tuple[Pause, str | None]]()
    for task in sorted(tasks, key=lambda task: task.location):
        idle = guard.idle_subgraphs(task)
        stopped = [saved for saved in idle if _next_nodes(saved.checkpoint)]
        if task in innermost and not stopped:
            stopped = idle[-1:]  # The breakpoint comes after its last node.
            if not stopped:
                found.append(
                    (Pause(printable(f"breakpoint in {task.name}", _MAX_NAME_LENGTH), {"in": task.path}), None)
                )
        for saved in sorted(stopped, key=lambda saved: saved.config["configurable"]["checkpoint_ns"]):
            checkpoint = saved.checkpoint
            values = {name: value for name, value in checkpoint["channel_values"].items() if not _is_trigger(name)}
            found.append((_breakpoint(task.path, _next_nodes(checkpoint), values), checkpoint["id"]))
    if found or guard.interrupts:
        return found
    state = await graph.aget_state(config)
    return [(_breakpoint((), state.next, state.values), state.config["configurable"]["checkpoint_id"])]


def _is_trigger(channel: str) -> bool:
    return channel.startswith("__") or ":" in channel


def _next_nodes(checkpoint: Checkpoint) -> list[str]:
    """Read a subgraph's next nodes from its channels, since `get_state` finds only a task's first subgraph."""
    values = checkpoint["channel_values"]
    edges = [name.rpartition(":")[2] for name in checkpoint["updated_channels"] or () if ":" in name and name in values]
    return [*edges, *(send.node for send in values.get(TASKS, ()))]


def _breakpoint(path: tuple[str, ...], nodes: Sequence[str], values: object) -> Pause:
    state = for_people(values)
    if len(as_text(state)) > _MAX_STATE_LENGTH:
        state = "(too large: read it with get_state)"
    subject = ({"in": list(path)} if path else {}) | {"next": list(nodes), "state": state}
    return Pause(printable(f"before {', '.join(dict.fromkeys(nodes)) or 'the end'}", _MAX_NAME_LENGTH), subject)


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
