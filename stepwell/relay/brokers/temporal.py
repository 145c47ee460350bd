"""Temporal as a sink, on the worker's own server: start a workflow, or signal one.

temporal:///start/ShipmentWorkflow?task_queue=shipping
temporal:///signal/paid?workflow_id=order-{key}
"""

import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress

from temporalio.api.common.v1 import Payloads, WorkflowExecution
from temporalio.api.workflowservice.v1 import SignalWorkflowExecutionRequest
from temporalio.client import Client
from temporalio.common import WorkflowIDReusePolicy
from temporalio.converter import WorkflowSerializationContext
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from stepwell.events import RequestAnswered
from stepwell.protocol import ANSWERED_SIGNAL
from stepwell.relay.brokers import Address
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Undeliverable
from stepwell.rpc import is_gone

Connect = Callable[[], Awaitable[Client]]

_EXAMPLE = "temporal:///start/WorkflowType?task_queue=name, or temporal:///signal/name?workflow_id=order-{key}"


class TemporalSink(Sink):
    timeout = 15.0

    def __init__(self, address: Address, connect: Connect) -> None:
        self._action, _, self._name = address.path.partition("/")
        options = dict(address.options)
        self._task_queue = options.pop("task_queue", "")
        self._id = options.pop("workflow_id", "{id}" if self._action == "start" else "{key}")
        self._argument = options.pop("argument", "event")
        complete = self._name and (self._action == "signal" or (self._action == "start" and self._task_queue))
        if address.host or options or not complete or self._argument not in ("event", "data"):
            raise address.wrong(_EXAMPLE)
        self._connect = connect

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        [message] = messages
        workflow_id = self._id.replace("{id}", message.id).replace("{key}", message.key)
        argument = message.data if self._argument == "data" else json.loads(message.body)
        client = await self._connect()
        try:
            if self._action == "signal":
                await _signal(client, workflow_id, self._name, argument, message.id)
            else:
                once = WorkflowIDReusePolicy.REJECT_DUPLICATE
                with suppress(WorkflowAlreadyStartedError):
                    await client.start_workflow(
                        self._name, argument, id=workflow_id, task_queue=self._task_queue, id_reuse_policy=once
                    )
        except RPCError as error:
            if error.status is not RPCStatusCode.INVALID_ARGUMENT and not is_gone(error):
                raise
            return {message.id: Undeliverable(f"{workflow_id}: {error.message}")}
        return None


class SagaWaker(Sink):
    """Tells a saga that its request has an answer. One that is not running finds the answer if it runs again."""

    timeout = 15.0

    def __init__(self, connect: Connect) -> None:
        self._connect = connect

    async def send(self, messages: Sequence[Message]) -> None:
        [message] = messages
        answered = message.read(RequestAnswered)
        try:
            await _signal(await self._connect(), answered.saga_id, ANSWERED_SIGNAL, answered.request_id, message.id)
        except RPCError as error:
            if not is_gone(error):
                raise


async def _signal(client: Client, workflow_id: str, name: str, argument: object, event_id: str) -> None:
    # The raw call, because only it takes a request id, by which the server drops a repeated signal.
    converter = client.data_converter.with_context(WorkflowSerializationContext(client.namespace, workflow_id))
    request = SignalWorkflowExecutionRequest(
        namespace=client.namespace,
        workflow_execution=WorkflowExecution(workflow_id=workflow_id),
        signal_name=name,
        input=Payloads(payloads=await converter.encode([argument])),
        identity=client.identity,
        request_id=event_id,
    )
    await client.workflow_service.signal_workflow_execution(request)


open_sink = TemporalSink
