"""Follow LangGraph's tasks through its callbacks: which run, inside which others, and how often they have begun."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from uuid import UUID

from langchain_core.callbacks import BaseCallbackHandler
from langgraph.errors import GraphInterrupt, ParentCommand
from langgraph.types import Command, Send

NAMESPACE_FIELD = "langgraph_checkpoint_ns"
"""The field of a task's metadata that is unique to it. It ends in the task's id."""


@dataclass(eq=False)
class Task:
    """One run of a node or of an `@task`, with its retries."""

    name: str
    location: str
    """Its node, superstep and index, after those of the tasks around it, such as `review:2|pay:1.0`.

    Unlike LangGraph's task id it has nothing random in it, so it is the same even if a failover loses a checkpoint.
    """
    parent: "Task | None"
    started_by: UUID | None
    attempts: int = 0
    is_running: bool = False
    is_functional: bool = False
    """Whether it is an `@task`."""
    has_met_breakpoint: bool = False
    """Whether a subgraph that it invoked, at any depth, has stopped at a breakpoint."""
    error: BaseException | None = None
    handles: str | None = None
    """If it is an error handler, the id of the task that failed."""
    output: object = None
    sends: list[Send] = field(default_factory=list)
    """The `Send`s that it or its conditional edges have returned."""

    def take_output(self) -> tuple[object, list[Send]]:
        """Return its output and its `Send`s, and let go of them."""
        taken, self.output, self.sends = (self.output, self.sends), None, []
        return taken

    def enclosing(self) -> Iterator["Task"]:
        """Yield the tasks that this one runs inside, innermost first."""
        task = self.parent
        while task:
            yield task
            task = task.parent

    @property
    def path(self) -> tuple[str, ...]:
        """The names of the tasks around it, outermost first, and its own."""
        return (*self.parent.path, self.name) if self.parent else (self.name,)


class TaskTree(BaseCallbackHandler):
    """The tasks of one attempt. A subgraph in a plain node calls this from its own threads."""

    run_inline = raise_error = True
    ignore_llm = ignore_chat_model = ignore_agent = ignore_retriever = ignore_retry = ignore_custom_event = True

    def __init__(self) -> None:
        self.by_id: dict[str, Task] = {}
        self.supersteps: set[tuple[str, int]] = set()
        """The supersteps in which a task has begun, each with the namespace of its graph."""
        self._by_run: dict[UUID | None, Task] = {}
        self._running: dict[UUID, Task] = {}
        self._unsaved: set[Task] = set()

    def find(self, metadata: Mapping[str, Any] | None) -> Task | None:
        """Return the task that a config with this metadata belongs to."""
        return self.by_id.get(task_id_in(metadata))

    def running(self) -> list[Task]:
        """Return the tasks that have begun and not ended."""
        return list(self._running.values())

    def unsaved(self) -> list[Task]:
        """Return each `@task` that has succeeded, and whose writes are still on their way to the saver."""
        return list(self._unsaved)

    def mark_saved(self, task: Task) -> None:
        """Note that the saver has a task's writes."""
        self._unsaved.discard(task)

    def forget_unsaved(self) -> None:
        """Stop expecting the writes of the tasks that have ended."""
        self._unsaved.clear()

    def innermost(self, tasks: Collection[Task]) -> list[Task]:
        """Return those of the tasks that have none of the others inside them, in a stable order."""
        around = {outer for task in tasks for outer in task.enclosing()}
        return sorted((task for task in tasks if task not in around), key=lambda task: task.location)

    def on_chain_start(
        self,
        serialized: Any,
        inputs: Any,
        *,
        run_id: UUID,
        parent_run_id: UUID | None = None,
        metadata: dict[str, Any] | None = None,
        **_: Any,
    ) -> None:
        if not (metadata and (task_id := task_id_in(metadata))):
            return
        if not (task := self.by_id.get(task_id)):
            task = self.by_id[task_id] = self._new_task(metadata, parent_run_id)
            self.supersteps.add((metadata[NAMESPACE_FIELD].rpartition("|")[0], metadata["langgraph_step"]))
        self._by_run[run_id] = task
        # Whatever runs inside the task has the task's metadata too, but another parent.
        if parent_run_id == task.started_by:
            task.attempts += 1
            task.is_running, task.error, task.sends = True, None, []
            self._running[run_id] = task

    def on_chain_end(self, outputs: Any, *, run_id: UUID, **_: Any) -> None:
        if inside := self._by_run.pop(run_id, None):
            inside.sends += _sends_in(outputs)
        if task := self._running.pop(run_id, None):
            task.is_running, task.output = False, outputs
            if task.is_functional:
                self._unsaved.add(task)

    def on_chain_error(self, error: BaseException, *, run_id: UUID, **_: Any) -> None:
        inside = self._by_run.pop(run_id, None)
        if inside and isinstance(error, GraphInterrupt) and not error.args[0]:
            inside.has_met_breakpoint = True
        if task := self._running.pop(run_id, None):
            task.is_running, task.error = False, error
            if isinstance(error, ParentCommand):
                task.output, task.sends = error.args[0], _sends_in(error.args[0])

    def _new_task(self, metadata: Mapping[str, Any], parent_run_id: UUID | None) -> Task:
        name, path = metadata["langgraph_node"], metadata["langgraph_path"]
        *outer, _ = metadata[NAMESPACE_FIELD].split("|")
        # An error handler runs after the task that failed, and not inside it. After a crash that task is not run.
        failed_name, _, failed_id = (outer.pop() if "node_error_handler" in path[2:] else "").partition(":")
        failed = [failed_name] if failed_name else []
        # A number tells apart the subgraphs that one task invokes.
        number = [outer.pop()] if outer and outer[-1].isdigit() else []
        # The namespace of a subgraph with `checkpointer=True` has no task ids.
        parent = self.by_id.get(outer[-1].rpartition(":")[2] if outer else "") or self._by_run.get(parent_run_id)
        place = str(metadata["langgraph_step"]) + "".join(f".{part}" for part in path if type(part) is int)
        own = [f"{one}:{place}" for one in (*failed, name)]
        location = "|".join([parent.location, *number, *own] if parent else own)
        return Task(name, location, parent, parent_run_id, is_functional=path[-1] is True, handles=failed_id or None)


def _sends_in(output: object) -> list[Send]:
    if isinstance(output, Command):
        return _sends_in(output.goto)
    if isinstance(output, list | tuple):
        return [send for one in output if isinstance(one, Send | Command) for send in _sends_in(one)]
    return [output] if isinstance(output, Send) else []


def task_id_in(metadata: Mapping[str, Any] | None) -> str:
    """Return the id of the task that a config with this metadata belongs to, or an empty string."""
    return str((metadata or {}).get(NAMESPACE_FIELD, "")).rpartition(":")[2]
