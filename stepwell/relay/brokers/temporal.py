"""Temporal as a sink, on the worker's own server: start a workflow, or signal one.

temporal:///start/ShipmentWorkflow?task_queue=shipping
temporal:///signal/paid?workflow_id=order-{key}
"""

import json
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial

from temporalio.api.common.v1 import Payloads, WorkflowExecution
from temporalio.api.workflowservice.v1 import SignalWorkflowExecutionRequest
from temporalio.client import Client
from temporalio.common import WorkflowIDReusePolicy
from temporalio.converter import WorkflowSerializationContext
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from stepwell.definitions.builtin_events import RequestAnswered, RequestWithdrawal
from stepwell.definitions.event import type_of
from stepwell.execution.workflow_status import is_gone, workflow_status
from stepwell.protocol.messages import SubtaskOrder
from stepwell.protocol.names import ANSWERED_SIGNAL, SUBTASK_WORKFLOW, subtask_workflow_id
from stepwell.relay.brokers import Address
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink, Undeliverable
from stepwell.store import inbox
from stepwell.store.database import Database
from stepwell.store.keys import PayloadCipher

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
                await _start_once(client, self._name, argument, workflow_id, self._task_queue)
        except RPCError as error:
            if error.status is not RPCStatusCode.INVALID_ARGUMENT and not is_gone(error):
                raise
            return {message.id: Undeliverable(f"{workflow_id}: {error.message}")}
        return None


class SagaWaker(Sink):
    """Starts and withdraws subtasks, and tells a saga that its request has an answer."""

    timeout = 15.0

    def __init__(self, connect: Connect, database: Database) -> None:
        self._connect, self._database = connect, database

    async def send(self, messages: Sequence[Message]) -> None:
        [message] = messages
        client = await self._connect()
        try:
            if message.type == type_of(RequestAnswered):
                answered = message.read(RequestAnswered)
                await _signal(client, answered.saga_id, ANSWERED_SIGNAL, answered.request_id, message.id)
            elif message.type == type_of(RequestWithdrawal):
                await self._withdraw(client, message)
            else:
                data, headers = message.data, message.headers
                given = await self._database.run(lambda connection: PayloadCipher(connection).unpack(data["input"]))
                order = SubtaskOrder(
                    message.id, headers["subtask"], data.get("workflow_type"), given, headers.get("traceparent")
                )
                await _start_once(
                    client, SUBTASK_WORKFLOW, order, subtask_workflow_id(message.id, order.saga_id), data["task_queue"]
                )
        except RPCError as error:
            # A saga that is not running finds its answer if it runs again.
            if not is_gone(error):
                raise

    async def _withdraw(self, client: Client, message: Message) -> None:
        request_id, saga_id = message.key, message.headers["subtask"]
        # It has the dispatch's key, so it comes after that workflow was started.
        if await workflow_status(client, answerer := subtask_workflow_id(request_id, saga_id)) == "running":
            await client.get_workflow_handle(answerer).cancel()
        elif not await self._database.run(partial(inbox.answer_to, request_id=request_id)):
            order, queue = SubtaskOrder(request_id, saga_id, is_abandoned=True), message.headers["taskqueue"]
            await _start_once(client, SUBTASK_WORKFLOW, order, subtask_workflow_id(message.id, saga_id), queue)


async def _start_once(client: Client, name: str, argument: object, workflow_id: str, task_queue: str) -> None:
    once = WorkflowIDReusePolicy.REJECT_DUPLICATE
    with suppress(WorkflowAlreadyStartedError):
        await client.start_workflow(name, argument, id=workflow_id, task_queue=task_queue, id_reuse_policy=once)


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
