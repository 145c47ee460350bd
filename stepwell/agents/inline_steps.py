"""Give their keys to the calls that an agent's tools and hooks make themselves."""

import asyncio
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any

from stepwell.agents.calls import RunCalls
from stepwell.definitions.definition import AnyDefinition
from stepwell.errors import Cause, SetupError
from stepwell.execution.inline_steps import CURRENT_RUNNER
from stepwell.execution.invoking import TRANSLATE_ERROR
from stepwell.protocol.values import SIZE_LIMIT
from stepwell.protocol.values.errors import with_error_notes
from stepwell.saga.call_counts import check_key


@dataclass
class InlineSteps:
    """Runs the calls of `run_step` that one tool call makes, or with no `within`, those of the agent's hooks."""

    calls: RunCalls
    tool: str | None = None
    within: str | None = None
    """The journal key of the tool call."""
    place: str | None = None
    """For the hooks of one tool call, what keeps their keys apart from those of calls that run at the same time."""
    loop: asyncio.AbstractEventLoop = field(default_factory=asyncio.get_running_loop)
    _counts: Counter[tuple[str, str]] = field(default_factory=Counter)

    @contextmanager
    def as_current(self) -> Iterator[None]:
        """Take the calls of `run_step` for the length of a block."""
        token = CURRENT_RUNNER.set(self)
        try:
            yield
        finally:
            CURRENT_RUNNER.reset(token)

    async def run(
        self, step: AnyDefinition, args: Sequence[object], given_key: object, *, from_thread: bool = False
    ) -> Any:
        """Run a step or an effect, as `run_step` describes."""
        calls, context = self.calls, copy_context()
        context.run(SIZE_LIMIT.set, calls.caller.database.vault.max_value_bytes)
        context.run(TRANSLATE_ERROR.set, None)
        arguments = context.run(step.encode_arguments, args)
        place = self.next_place(step.name) if given_key is None else f"key.{check_key(given_key, step.name)}"
        key = calls.key_for(step, place)
        reply = None
        try:
            calls.caller.runtime.registry.require_step(step)
        except SetupError as error:
            calls.stop(Cause("failed", "UnknownStep", str(error)))
        else:
            step = calls.caller.runtime.registry.step(step.name)
            # A tool that has begun may finish, since its outcome would otherwise be unknown.
            if self.within or not calls.stopped.done():
                notes = {"node": calls.path_of(self.tool), "within": self.within}
                reply = await calls.send(step, key, arguments, notes, context)
        if not reply:
            raise asyncio.CancelledError
        if reply.cause:
            raise with_error_notes(reply.cause.as_error(), reply.notes)
        return step.read_result(reply.result, reply.notes)

    def next_place(self, name: str) -> str:
        """Return the place of the next call of the step or the effect that has this name."""
        around = self.within.rpartition("@")[2] if self.within else self.place or f"{self.calls.turn}.hook"
        self._counts[name, around] += 1
        return f"{around}.{self._counts[name, around]}"


def enclosing_tool() -> InlineSteps | None:
    """Return the runner of the tool call whose code is running, if one is."""
    runner = CURRENT_RUNNER.get()
    return runner if isinstance(runner, InlineSteps) and runner.within else None
