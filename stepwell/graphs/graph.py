"""`DurableGraph`, which runs a LangGraph program in a saga."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import timedelta
from functools import cached_property
from typing import Any, get_args

from langgraph.types import Command, StreamMode
from temporalio import workflow as temporal

from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.errors import SetupError
from stepwell.graphs import values
from stepwell.graphs.activity import round_activity
from stepwell.graphs.attempt import Program
from stepwell.graphs.inspection import AnyGraph, inspect_graph
from stepwell.graphs.options import check_config, choose_thread_id, invalid
from stepwell.graphs.rounds import NextRound, Rounds, Timeouts
from stepwell.graphs.workflow import workflow_for
from stepwell.protocol.graphs import RoundOutcome, RunArguments
from stepwell.protocol.keys import own_thread_id
from stepwell.saga.call_counts import scope_key_for
from stepwell.saga.run_state import current_run
from stepwell.saga.saga import Saga, tracker_of

# A workflow's sandbox shares these libraries with the worker, and does not import them again.
_PASSTHROUGH_MODULES = {"langgraph", "langchain", "langchain_core", "langsmith"}


class DurableGraph(Bundle):
    """A LangGraph program that is resumed after a crash, and whose steps happen once and are undone if it fails.

    List it in `steps`. Then list its `workflow` in `workflows`, or call `run` from a saga of your own.

    Args:
        graph: A compiled `StateGraph`, or an `@entrypoint`. Stepwell's database takes the place of its checkpointer.
        name: The graph's name in the journal, and the type of its `workflow`.
        steps: The steps and effects that it gives to `run_step`.
        context: The runtime context of a run that is given none. It stays in the worker, so it may be any object.
        stream: The stream modes of LangGraph that a caller can follow. Add `"messages"` for a model's tokens, and
            `"custom"` for what nodes write.
        approval_timeout: How long an interrupt or a breakpoint waits before the run is undone. By default there is no
            limit.
        heartbeat_timeout: How long it takes to notice that a worker has died. An `async def` node must not block the
            event loop for this long.

    Attributes:
        name: The graph's name.

    Raises:
        TypeError: `graph` is not a compiled graph.
        ValueError: `name`, `stream` or a timeout is not valid.
    """

    def __init__(
        self,
        graph: AnyGraph,
        *,
        name: str,
        steps: Iterable[AnyDefinition] = (),
        context: object = None,
        stream: str | Iterable[str] = ("updates",),
        approval_timeout: timedelta | None = None,
        heartbeat_timeout: timedelta = timedelta(seconds=10),
    ) -> None:
        modes = frozenset([stream] if isinstance(stream, str) else stream)
        if not name.replace("-", "_").replace(".", "_").isidentifier() or len(name) > 100:
            raise ValueError(f"{name!r} cannot name a graph. Use at most 100 letters, digits, '_', '-' and '.'.")
        if unknown := modes - set(get_args(StreamMode)):
            raise ValueError(
                f"LangGraph has no stream mode {min(unknown)!r}. It has {', '.join(get_args(StreamMode))}."
            )
        if heartbeat_timeout < timedelta(seconds=1) or (
            approval_timeout is not None and approval_timeout <= timedelta(0)
        ):
            raise ValueError(
                f"The heartbeat_timeout of {name} must be a second or more, and approval_timeout above zero."
            )
        self.name = name
        self.modules = {sys._getframe(1).f_globals["__name__"], *_PASSTHROUGH_MODULES}
        self._program = Program(name, graph, inspect_graph(graph), modes, context)
        self._steps = list(steps)
        self._timeouts = Timeouts(approval_timeout, heartbeat_timeout)

    async def run(
        self,
        saga: Saga,
        input: object,
        *,
        thread_id: object = None,
        context: object = None,
        config: Mapping[str, Any] | None = None,
        key: str | int | None = None,
    ) -> Any:
        """Run the graph to its end as a scope of a saga, and return its output.

        If the run fails, is refused or is cancelled, its steps are undone and its thread is restored. Once it has
        ended well, the same happens if the saga is undone.

        Args:
            saga: The running saga.
            input: The graph's input. With `None`, the graph goes on from where its thread has stopped.
            thread_id: The thread whose state the run goes on from. By default the run has a thread of its own.
            context: The runtime context, as data that a step could take.
            config: Any of `configurable`, `recursion_limit`, `max_concurrency`, `metadata`, `tags` and `run_name`.
            key: Identifies this run among those of the same graph, where their order can vary.

        Returns:
            What the graph's `invoke` would return.

        Raises:
            Refused: A step refused and the graph did not catch that, or an approval was `rejected` or has expired.
            StepwellError: The graph raised an exception, whose class is the error's `type`, or an argument is invalid.
            SetupError: The graph is not in the worker's `steps`.
        """
        if isinstance(input, Command):
            raise invalid(
                "A durable graph takes no Command. Its interrupts are approvals, and `None` resumes a thread."
            )
        await tracker_of(saga)
        self._require_registered()
        async with saga.scope(scope_key_for(current_run().count(f"graph.{self.name}", key))):
            ended = await self._run(saga, input, thread_id, context, config, NextRound(), is_json=False)
            assert isinstance(ended, RoundOutcome)
            return values.unpack(ended.output)

    @cached_property
    def workflow(self) -> type:
        """The workflow that runs the graph as a saga of its own. Its type is the graph's name.

        Its arguments are the graph's input and, optionally, an object with `thread_id`, `context` and any of `run`'s
        `config`. Its result is the graph's output as JSON.
        """

        async def run_graph(saga: Saga, input: Any, options: dict[str, Any], first: NextRound) -> Any:
            self._require_registered()
            config = dict(options)
            thread_id, context = config.pop("thread_id", None), config.pop("context", None)
            return await self._run(saga, input, thread_id, context, config, first, is_json=True)

        return workflow_for(self.name, run_graph)

    @property
    def definitions(self) -> Sequence[AnyDefinition]:
        """The steps and effects that the worker registers."""
        return self._steps

    def activities(self, define: Callable[..., Any]) -> Sequence[Callable[..., Any]]:
        """Return the activity that runs the graph. The plugin calls this."""
        return [round_activity(self._program, define)]

    async def _run(
        self,
        saga: Saga,
        input: object,
        thread_id: object,
        context: object,
        config: Mapping[str, Any] | None,
        first: NextRound,
        *,
        is_json: bool,
    ) -> RoundOutcome | NextRound:
        tracker, saga_id, config = await tracker_of(saga), temporal.info().workflow_id, check_config(config)
        thread = (
            choose_thread_id(thread_id, config, saga_id)
            or choose_thread_id(None, self._program.graph.config or {}, saga_id)
            or own_thread_id(saga_id, tracker.scope)
        )

        def pack(value: object, what: str) -> Any:
            return None if value is None else values.pack(value, f"The {what} of {self.name}", as_json=is_json)

        arguments = RunArguments(thread, pack(input, "input"), pack(context, "context"), config, is_json)

        def should_continue_as_new(_: NextRound) -> bool:
            return is_json and temporal.info().is_continue_as_new_suggested()

        return await Rounds(tracker, self.name, arguments, self._timeouts, should_continue_as_new).run(first)

    def _require_registered(self) -> None:
        # A sandbox may have made a copy of this object, so it is known by its name.
        bundles = current_run().registry.bundles
        if not any(isinstance(bundle, DurableGraph) and bundle.name == self.name for bundle in bundles):
            raise SetupError(f"This worker does not know the graph {self.name}. Add it to steps=[...].")
