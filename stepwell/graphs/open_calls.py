"""Give each call of a task its journal key, and compare a task that runs again with what it did before.

The calls of one task can come in any order, as those of parallel tools do. So a call is matched with a recorded one by
its arguments, and only a call that matches none gets a new number.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count

from stepwell.definitions.definition import AnyDefinition
from stepwell.errors import Cause
from stepwell.execution.run_step import same_arguments
from stepwell.graphs.tasks import Task
from stepwell.protocol.keys import in_scope, task_key
from stepwell.protocol.values import Json, digest
from stepwell.store.graph_runs import OpenCall
from stepwell.text.escaping import printable

# A key is indexed, and Postgres limits the size of an index's entries.
_MAX_LOCATION_LENGTH = 200


@dataclass(eq=False)
class Call:
    """One call of a task that has not finished."""

    key: str
    location: str
    place: int
    name: str
    arguments: list[Json]
    may_stand: bool = True
    """False once it is known to have been refused, or to have failed."""
    made_in: int = 0
    """The task's attempt that last made the call, in this process."""
    returned_in: int = 0
    """The task's attempt that last got its result, or is still waiting for its turn to."""
    is_awaited: bool = False
    """Whether a caller has made the call, and has not got back from it."""


class OpenCalls:
    """The calls of the run's unfinished tasks, both from earlier attempts and from this one."""

    def __init__(self, scope: str, recorded: Iterable[OpenCall]) -> None:
        self._scope = scope
        self._by_location: dict[str, dict[str, Call]] = {}
        for call in recorded:
            self._add(Call(call.key, call.task, call.place, call.name, call.arguments, call.may_stand))

    def take(self, task: Task, step: AnyDefinition, arguments: list[Json], key: str | None) -> Call | None:
        """Return the recorded call that this one repeats, or else a new one.

        Return `None` if it is new while the task has yet to repeat another. It may then be that call, changed.
        """
        calls = self._by_location.get(task.location, {})
        call = calls.get(key) if key else None
        unmade = [one for one in calls.values() if one.made_in != task.attempts]
        if not key:
            same_step = (one for one in unmade if one.name == step.name)
            call = next((one for one in same_step if same_arguments(step, one.arguments, arguments)), None)
        if not call:
            if any(one.may_stand for one in unmade):
                return None
            keys = (self._numbered_key(task, step, number) for number in count(1))
            key = key or next(one for one in keys if one not in calls)
            place = max((one.place for one in calls.values()), default=0) + 1
            call = self._add(Call(key, task.location, place, step.name, arguments))
        call.made_in = task.attempts
        return call

    def before(self, call: Call) -> list[Call]:
        """Return the calls of the same task that are to return before this one."""
        return [one for one in self._by_location.get(call.location, {}).values() if one.place < call.place]

    def not_repeated(self, task: Task) -> Cause:
        """Return why the run fails when `take` goes on returning `None`."""
        calls = self._by_location[task.location].values()
        return _path_changed(next(one for one in calls if one.may_stand and one.made_in != task.attempts))

    def settle(self, task: Task, *, has_succeeded: bool) -> tuple[list[str], Cause | None]:
        """Forget the calls of a task that has ended. Return their keys, and why its result is not to be trusted."""
        own = list(self._by_location.pop(task.location, {}).values())
        unreturned = next((one for one in own if one.may_stand and one.returned_in != task.attempts), None)
        keys = [call.key for call in own]
        # A task inside it has no writes of its own if it was cancelled, or left by `Command.PARENT`.
        for location in [one for one in self._by_location if one.startswith(f"{task.location}|")]:
            if not has_succeeded or all(
                one.returned_in or not one.may_stand for one in self._by_location[location].values()
            ):
                keys += self._by_location.pop(location)
        return keys, _path_changed(unreturned, task.attempts) if unreturned and has_succeeded else None

    def settle_all(self) -> tuple[list[str], Cause | None]:
        """Do the same at the end of a superstep, for the tasks that never ran again."""
        calls = [call for of_task in self._by_location.values() for call in of_task.values()]
        self._by_location.clear()
        unreturned = next((call for call in calls if call.may_stand and not call.returned_in), None)
        return [call.key for call in calls], _path_changed(unreturned, unreturned.made_in) if unreturned else None

    def _add(self, call: Call) -> Call:
        self._by_location.setdefault(call.location, {})[call.key] = call
        return call

    def _numbered_key(self, task: Task, step: AnyDefinition, number: int) -> str:
        location = printable(task.location, _MAX_LOCATION_LENGTH)
        if location != task.location:
            location += digest(task.location)[-16:]
        return in_scope(self._scope, task_key(step.name, number, location))


def _path_changed(call: Call, attempt: int = 0) -> Cause:
    if attempt and call.made_in == attempt:
        problem = f"{call.location} ended without waiting for {call.key}, which may have committed."
        return Cause("failed", "StepAbandoned", f"{problem} Await each run_step, and put no timeout around it.")
    return Cause(
        "failed",
        "ArgumentMismatch",
        f"{call.location} ran again, and did not repeat its call {call.key} with the same arguments. Make the call "
        "every time, since it happens only once. Get values that vary, such as the time or a model's reply, in an "
        "earlier node, in a @task or inside the step.",
    )
