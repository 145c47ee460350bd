"""A sink that starts or signals a workflow for each event, on the Temporal server that the worker uses.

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

from stepwell.execution.workflow_status import is_gone
from stepwell.relay.brokers.address import Address
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Undeliverable

Connect = Callable[[], Awaitable[Client]]
"""Returns the Temporal client, connecting on first use."""

_EXAMPLE = "temporal:///start/WorkflowType?task_queue=name, or temporal:///signal/name?workflow_id=order-{key}"


class TemporalSink(Sink):
    """Starts a workflow, or sends a signal, once for each event."""

    timeout = 15.0

    def __init__(self, address: Address, connect: Connect) -> None:
        self._action, _, self._name = address.path.partition("/")
        options = dict(address.options)
        self._task_queue = options.pop("task_queue", "")
        self._id_template = options.pop("workflow_id", "{id}" if self._action == "start" else "{key}")
        self._argument = options.pop("argument", "event")
        has_target = self._name and (self._action == "signal" or (self._action == "start" and self._task_queue))
        if address.host or options or not has_target or self._argument not in ("event", "data"):
            raise address.malformed_error(_EXAMPLE)
        self._connect = connect

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        [message] = messages
        workflow_id = self._id_template.replace("{id}", message.id).replace("{key}", message.key)
        argument = message.data if self._argument == "data" else json.loads(message.body)
        client = await self._connect()
        try:
            if self._action == "signal":
                await signal_once(client, workflow_id, self._name, argument, message.id)
            else:
                await start_once(client, self._name, argument, workflow_id, self._task_queue)
        except RPCError as error:
            if error.status is not RPCStatusCode.INVALID_ARGUMENT and not is_gone(error):
                raise
            return {message.id: Undeliverable(f"{workflow_id}: {error.message}")}
        return None


async def start_once(client: Client, name: str, argument: object, workflow_id: str, task_queue: str) -> None:
    """Start a workflow, unless one with this id has been started before."""
    policy = WorkflowIDReusePolicy.REJECT_DUPLICATE
    with suppress(WorkflowAlreadyStartedError):
        await client.start_workflow(name, argument, id=workflow_id, task_queue=task_queue, id_reuse_policy=policy)


async def signal_once(client: Client, workflow_id: str, name: str, argument: object, event_id: str) -> None:
    """Signal a workflow, with the event's id as the request id by which the server drops a repeated signal."""
    # Only the raw call takes a request id.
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
