"""The interceptor that sets Stepwell up for each workflow run, and carries its state across continue-as-new."""

import asyncio
import inspect
import json
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from temporalio import worker, workflow
from temporalio.api.common.v1 import Payload

from stepwell.definitions.registry import Registry
from stepwell.protocol.messages import Start
from stepwell.protocol.values import SIZE_LIMIT
from stepwell.saga.call_tracker import CURRENT_TRACKER
from stepwell.saga.children import child_id
from stepwell.saga.converter import is_stepwell_type
from stepwell.saga.handlers import CURRENT_HANDLER
from stepwell.saga.inputs import check_argument_count, check_arguments_before_init, expect_input, take_input
from stepwell.saga.lifecycle import LIFECYCLE, SagaLifecycle
from stepwell.saga.run_state import CURRENT_COUNTS, CURRENT_RUN, RunState
from stepwell.saga.saga import Saga
from stepwell.text.escaping import printable

# Where the tracing interceptors of Temporal's SDKs put the caller's context.
TRACE_HEADER = "_tracer-data"


@dataclass(frozen=True)
class SagaWorkflows:
    """The types of the workflows that need setting up before their first line runs."""

    opening: Collection[str | None]
    """The workflows that open a saga, and Stepwell's own."""
    listening: Collection[str | None]
    """The workflows that accept decisions from their very start."""


class SagaInterceptor(worker.Interceptor):
    """The interceptor that gives each workflow run its `RunState` and its `SagaLifecycle`."""

    def __init__(self, registry: Registry, saga_workflows: SagaWorkflows, size_limit: int) -> None:
        class Inbound(_Inbound):
            def __init__(self, next_interceptor: worker.WorkflowInboundInterceptor) -> None:
                super().__init__(next_interceptor, RunState(registry), saga_workflows, size_limit)

        self._inbound = Inbound

    def workflow_interceptor_class(
        self, _input: worker.WorkflowInterceptorClassInput
    ) -> type[worker.WorkflowInboundInterceptor]:
        return self._inbound


class _Inbound(worker.WorkflowInboundInterceptor):
    """Wraps the run method and the handlers of one workflow run."""

    def __init__(
        self,
        next_interceptor: worker.WorkflowInboundInterceptor,
        run: RunState,
        saga_workflows: SagaWorkflows,
        size_limit: int,
    ) -> None:
        super().__init__(next_interceptor)
        self._run = run
        self._lifecycle = SagaLifecycle(run)
        self._saga_workflows = saga_workflows
        self._size_limit = size_limit
        self._next_headers: dict[str, Payload] = {}

    def init(self, outbound: worker.WorkflowOutboundInterceptor) -> None:
        super().init(_Outbound(outbound, self._next_headers, self._run))
        info = outbound.info()
        self._run.restore(info)
        # A dynamic workflow has no name of its own.
        name = workflow._Runtime.current()._defn.name  # type: ignore[attr-defined]
        expect_input(info, is_saga=name in self._saga_workflows.opening or self._run.has_open_saga)
        # The SDK sorts signals that have no handler yet by name, which loses who decided first.
        if info.workflow_type in self._saga_workflows.listening:
            self._run.decisions.listen()
        if not info.continued_run_id:
            check_arguments_before_init()

    async def execute_workflow(self, input: worker.ExecuteWorkflowInput) -> Any:
        self._run.start = Start(workflow.info().task_queue, take_input(len(input.args)), _traceparent_in(input.headers))
        if not workflow.info().continued_run_id:
            check_argument_count(input.run_fn, input.args)
        self._set_context()
        try:
            return await self._execute(input)
        except workflow.ContinueAsNewError:
            # This is done only now, because decisions can still arrive while the exception makes its way out.
            self._next_headers.update(self._run.carry_over())
            if self._run.next_arguments:
                workflow.continue_as_new(args=self._run.next_arguments())
            raise
        finally:
            self._run.decisions.close("The workflow has ended, and waits for no decision.")

    async def _execute(self, input: worker.ExecuteWorkflowInput) -> Any:
        try:
            result = await super().execute_workflow(input)
        except (Exception, asyncio.CancelledError) as error:
            await self._lifecycle.end_if_open(error)
            raise
        await self._lifecycle.end_if_open(None)
        return result

    async def handle_signal(self, input: worker.HandleSignalInput) -> None:
        self._set_context()
        self._provide_saga_early()
        handlers = self._run.handlers
        try:
            with handlers.running(handlers.for_signal(input.signal)):
                await super().handle_signal(input)
        except (Exception, asyncio.CancelledError, workflow.ContinueAsNewError) as error:
            saga = self._lifecycle.open_saga
            if saga and not await saga.exit_from_handler(error):
                return
            if isinstance(error, workflow.ContinueAsNewError):
                self._next_headers.update(self._run.carry_over())
            else:
                await self._lifecycle.end_if_open(error)
            raise

    async def handle_update_handler(self, input: worker.HandleUpdateInput) -> Any:
        self._set_context()
        self._provide_saga_early()
        handlers = self._run.handlers
        with handlers.running(handlers.for_update(input.id)):
            return await super().handle_update_handler(input)

    async def handle_query(self, input: worker.HandleQueryInput) -> Any:
        self._set_context()
        return await super().handle_query(input)

    def _provide_saga_early(self) -> None:
        """Give a handler a `self.saga` whose calls wait, if the run method has not yet got to `as self.saga`."""
        if self._lifecycle.opened:
            return
        definition, instance = workflow._Runtime.current()._defn, workflow.instance()  # type: ignore[attr-defined]
        if definition.name in self._saga_workflows.opening:
            for name in ("saga", "_saga"):
                if name in inspect.unwrap(definition.run_fn).__code__.co_names and not hasattr(instance, name):
                    setattr(instance, name, Saga())

    def _set_context(self) -> None:
        # A message that waited for its handler to be set begins in a copy of the context that set it.
        CURRENT_RUN.set(self._run)
        LIFECYCLE.set(self._lifecycle)
        CURRENT_HANDLER.set(None)
        CURRENT_TRACKER.set(None)
        CURRENT_COUNTS.set(None)
        SIZE_LIMIT.set(self._size_limit)


class _Outbound(worker.WorkflowOutboundInterceptor):
    """Adds Stepwell's ids and headers to children and to continue-as-new, and keeps work from an undone scope."""

    def __init__(
        self, next_interceptor: worker.WorkflowOutboundInterceptor, headers: dict[str, Payload], run: RunState
    ) -> None:
        super().__init__(next_interceptor)
        self._headers, self._run = headers, run

    def start_activity(self, input: worker.StartActivityInput) -> Any:
        _check_ordinary_work(input.args)
        return super().start_activity(input)

    def start_local_activity(self, input: worker.StartLocalActivityInput) -> Any:
        _check_ordinary_work(input.args)
        return super().start_local_activity(input)

    async def signal_external_workflow(self, input: worker.SignalExternalWorkflowInput) -> None:
        _check_ordinary_work()
        await super().signal_external_workflow(input)

    async def start_nexus_operation(self, input: Any) -> Any:
        _check_ordinary_work()
        return await super().start_nexus_operation(input)

    async def start_child_workflow(self, input: worker.StartChildWorkflowInput) -> Any:
        _check_ordinary_work()
        input.id = await child_id(self._run, input.id, input.workflow)
        input.headers = {**input.headers, **self._run.headers_for_children}
        return await super().start_child_workflow(input)

    def continue_as_new(self, input: worker.ContinueAsNewInput) -> NoReturn:
        self._headers.update(input.headers)
        input.headers = self._headers
        super().continue_as_new(input)


def _check_ordinary_work(args: Sequence[object] = ()) -> None:
    if (tracker := CURRENT_TRACKER.get()) and not (len(args) == 1 and is_stepwell_type(type(args[0]))):
        tracker.check_ordinary_work()


def _traceparent_in(headers: Mapping[str, Payload]) -> str | None:
    with suppress(KeyError, ValueError, TypeError):
        return printable(str(json.loads(headers[TRACE_HEADER].data)["traceparent"]), limit=100)
    return None
