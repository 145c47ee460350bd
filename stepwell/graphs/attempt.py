"""One attempt at a round: run the user's graph until it ends, pauses or is stopped."""

import asyncio
import copy
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

from langchain_core.runnables import RunnableConfig
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.checkpoint.serde.types import INTERRUPT
from langgraph.errors import is_invalid_resume
from langgraph.store.base import BaseStore
from langgraph.types import Command

from stepwell.definitions.resources import values_of
from stepwell.execution.inline_steps import CURRENT_RUNNER
from stepwell.execution.runtime import CallingWorkflow
from stepwell.graphs import pauses, values
from stepwell.graphs.cache import GuardedCache
from stepwell.graphs.guard import Guard
from stepwell.graphs.inspection import AnyGraph, GraphFacts
from stepwell.graphs.open_calls import OpenCalls
from stepwell.graphs.recursion import LIMIT_REACHED, with_steps_used
from stepwell.graphs.save_queue import SaveQueue
from stepwell.graphs.saver import GuardedSaver
from stepwell.graphs.step_calls import StepCalls
from stepwell.graphs.stopping import Reason, StopSignal
from stepwell.protocol.graphs import RoundCall, RoundOutcome, RunArguments
from stepwell.protocol.values import digest
from stepwell.store.graph_runs import OpenCall, RunRow
from stepwell.store.streams import NewChunk

# A node that ignores its cancellation is left behind after this long. It can commit nothing.
_CANCEL_SECONDS = 5
# LangGraph runs plain nodes on the loop's default executor, which has about as many threads as there are cores. Nodes
# that wait there for their tasks or their steps would take them all, and never be woken.
_NODE_THREADS = 2000
_LOOPS_WITH_NODE_THREADS = WeakSet[asyncio.AbstractEventLoop]()


@dataclass(frozen=True)
class Program:
    """A user's graph, with the settings that a worker runs it under."""

    name: str
    graph: AnyGraph
    facts: GraphFacts
    stream: frozenset[str]
    context: Any

    @property
    def streams_subgraphs(self) -> bool:
        """Whether to ask for the chunks of subgraphs, which makes LangGraph run every node in a task of its own."""
        return bool(self.stream) and (self.facts.has_subgraphs or self.stream != {"updates"})


@dataclass(frozen=True)
class Start:
    """What the database says as an attempt begins."""

    run: RunRow
    arguments: RunArguments
    has_begun: bool
    """Whether the thread has the run's input."""
    next_step: int
    open_calls: list[OpenCall]


@dataclass(frozen=True)
class Failed:
    """The graph has raised an exception."""

    error: BaseException


class Attempt:
    """Runs a graph once. What is left in `guard.queue` afterwards belongs in the commit of the round's outcome."""

    def __init__(self, program: Program, caller: CallingWorkflow, call: RoundCall, start: Start) -> None:
        self._program, self._call, self._start, self._stop = program, call, start, StopSignal()
        calls = OpenCalls(call.saga.scope, start.open_calls)
        invocation = digest([caller.saga_id, call.run, start.run.position, call.continues or call.number])[-16:]
        self.guard = Guard(program.facts, SaveQueue(caller, start.run.fence, self._stop), calls, self._stop, invocation)
        self._calls = StepCalls(caller, call.saga, self.guard)
        self._graph = _with_saver(program.graph, caller, self.guard)
        if self._graph.cache is not None:
            self._graph.cache = GuardedCache(self._graph.cache, self._calls, self._stop)
        self._breakpoints: list[str] | None = None
        """If the graph has paused, the checkpoints of the breakpoints that are put to a person."""

    async def run(self) -> RoundOutcome | Failed | Reason:
        """Return how the round has ended, or why the attempt was stopped."""
        _provide_node_threads()
        context = copy_context()
        context.run(CURRENT_RUNNER.set, self._calls)
        running = asyncio.create_task(self._run_graph(), context=context)
        try:
            ends: list[asyncio.Future[Any]] = [running, self._stop.reason]
            await asyncio.wait(ends, return_when=asyncio.FIRST_COMPLETED)
            if not self._stop.is_set:
                return self._ended(running.result())
            reason = self._stop.reason.result()
            return self._cut_short() if reason == "waiting" else reason
        finally:
            self._stop.set(asyncio.CancelledError())
            running.cancel()
            await self._calls.cancel()
            await self.guard.queue.close()
            await asyncio.wait([running], timeout=_CANCEL_SECONDS)

    async def _run_graph(self) -> RoundOutcome | Failed:
        config: RunnableConfig = {}
        try:
            config = self._config()
            self._keep_recursion_limit(config)
            output, is_paused = await self._stream(config)
            await self._calls.finish()
            if is_paused:
                stops = await pauses.breakpoints(self.guard, self._graph, config)
                self._breakpoints = [checkpoint_id for _, checkpoint_id in stops if checkpoint_id]
                found = [*pauses.interrupts(self.guard), *(pause for pause, _ in stops)]
                outcome = RoundOutcome(pauses=found, effects=self._calls.waiting_effects())
            else:
                outcome = RoundOutcome(values.pack(output, "The graph's output", as_json=self._start.arguments.is_json))
        except BaseException as error:
            if isinstance(error, GeneratorExit):
                raise
            if not self._stop.is_set and is_invalid_resume(error) and (again := pauses.invalid_answers(self.guard)):
                await self._calls.finish()
                return RoundOutcome(pauses=again, is_cut_short=True)
            return Failed(error)
        return outcome

    def _ended(self, ending: RoundOutcome | Failed) -> RoundOutcome | Failed:
        # This comes first, so that the pauses are committed by nothing but the round's outcome.
        self._stop.set(asyncio.CancelledError())
        if isinstance(ending, RoundOutcome) and not ending.is_cut_short:
            self.guard.release_pauses(self._breakpoints)
        return ending

    def _cut_short(self) -> RoundOutcome:
        """Leave the wait for effects to the workflow. The next round begins as if this attempt had crashed."""
        found = []
        # A task that has used an answer will need it again, so it must not be saved as having got further.
        if not self._call.answers:
            found = pauses.interrupts(self.guard)
            self.guard.release_pauses(breakpoints=())
        effects = self._calls.waiting_effects()
        holds_answers = bool(effects) and self.guard.carryover.is_used
        return RoundOutcome(pauses=found, effects=effects, is_cut_short=True, holds_answers=holds_answers)

    async def _stream(self, config: RunnableConfig) -> tuple[Any, bool]:
        """Run the graph, and return its output and whether it has only paused."""
        wanted, queue, state, is_paused = self._program.stream, self.guard.queue, None, False
        modes: Any = list({"updates", "values", *wanted})
        subgraphs = self._program.streams_subgraphs
        stream: Any = self._graph.astream(
            self._input(), config, context=self._context(), stream_mode=modes, subgraphs=subgraphs
        )
        async with aclosing(stream):
            async for item in stream:
                namespace, mode, data = item if subgraphs else ((), *item)
                if mode == "values" and not namespace:
                    state = data
                # A pause is reported once it is recorded.
                if mode == "updates" and isinstance(data, dict) and INTERRUPT in data:
                    is_paused |= not namespace
                elif mode in wanted and not self._stop.is_set:
                    queue.batch.chunks.append(NewChunk(self._call.run, mode, values.for_people(data), namespace))
                    queue.flush_soon()
        channels = self._graph.output_channels
        if isinstance(state, dict) and not isinstance(channels, str):
            state = {name: state[name] for name in channels if name in state} or None
        return state, is_paused

    def _input(self) -> Any:
        arguments = self._start.arguments
        if self._start.has_begun:
            self.guard.is_resuming = True
            return Command(resume=self._call.answers) if self._call.answers else None
        if arguments.is_json:
            return values.input_from_json(self._graph, arguments.input)
        return values.unpack(arguments.input)

    def _context(self) -> Any:
        arguments = self._start.arguments
        if arguments.context is None:
            return self._program.context
        if arguments.is_json:
            return values.context_from_json(self._graph, arguments.context)
        return values.unpack(arguments.context)

    def _config(self) -> RunnableConfig:
        start = self._start
        config: Any = start.arguments.config | {"callbacks": [self.guard.tasks]}
        config["configurable"] = config.get("configurable", {}) | {"thread_id": start.run.thread_id}
        checked: RunnableConfig = config
        return checked

    def _keep_recursion_limit(self, config: RunnableConfig) -> None:
        first, next_step = self._start.run.first_step, self._start.next_step
        if first is None or first == next_step:
            return
        self._graph.channels = with_steps_used(self._graph.channels, next_step - first)
        self.guard.first_step = first
        limit = config.get("recursion_limit") or (self._graph.config or {}).get("recursion_limit")
        if limit and next_step > first + limit + 1:
            self._stop.abort(LIMIT_REACHED)


def _with_saver(graph: AnyGraph, caller: CallingWorkflow, guard: Guard) -> AnyGraph:
    """Return a copy of the graph that saves through the guard, with the serializer of any saver that it had."""
    serde = graph.checkpointer.serde if isinstance(graph.checkpointer, BaseCheckpointSaver) else None
    stores = (resource for resource in values_of(caller.runtime.registry.resources) if isinstance(resource, BaseStore))
    store = next(stores, None) if graph.store is None else graph.store
    # The graph's own `copy` would drop the classes that LANGGRAPH_STRICT_MSGPACK lets it load.
    guarded = copy.copy(graph)
    guarded.checkpointer, guarded.store = GuardedSaver(caller, guard, serde), store
    return guarded


def _provide_node_threads() -> None:
    loop = asyncio.get_running_loop()
    if loop not in _LOOPS_WITH_NODE_THREADS:
        _LOOPS_WITH_NODE_THREADS.add(loop)
        loop.set_default_executor(ThreadPoolExecutor(_NODE_THREADS, "stepwell-node"))
