"""The built-in sink that carries Stepwell's own events to Temporal."""

from collections.abc import Sequence
from functools import partial

from temporalio.client import Client
from temporalio.service import RPCError

from stepwell.definitions.builtin_events import RequestAnswered, RequestWithdrawal
from stepwell.definitions.event import type_of
from stepwell.execution.workflow_status import is_gone, workflow_status
from stepwell.protocol.messages import SubtaskOrder
from stepwell.protocol.names import ANSWERED_SIGNAL, SUBTASK_WORKFLOW, subtask_workflow_id
from stepwell.relay.brokers.temporal import Connect, signal_once, start_once
from stepwell.relay.message import Message
from stepwell.relay.sink import Sink
from stepwell.store import inbox
from stepwell.store.database import Database
from stepwell.store.keys import PayloadCipher


class SagaSink(Sink):
    """Signals a saga when its request has been answered, and starts and withdraws subtasks."""

    timeout = 15.0

    def __init__(self, connect: Connect, database: Database) -> None:
        self._connect = connect
        self._database = database

    async def send(self, messages: Sequence[Message]) -> None:
        [message] = messages
        client = await self._connect()
        try:
            if message.type == type_of(RequestAnswered):
                answered = message.read(RequestAnswered)
                await signal_once(client, answered.saga_id, ANSWERED_SIGNAL, answered.request_id, message.id)
            elif message.type == type_of(RequestWithdrawal):
                await self._withdraw_subtask(client, message)
            else:
                await self._start_subtask(client, message)
        except RPCError as error:
            # A saga that is not running finds its answer in the database if it runs again.
            if not is_gone(error):
                raise

    async def _start_subtask(self, client: Client, message: Message) -> None:
        data, saga_id = message.data, message.headers["subtask"]
        arguments = await self._database.run(lambda connection: PayloadCipher(connection).unpack(data["input"]))
        traceparent = message.headers.get("traceparent")
        order = SubtaskOrder(message.id, saga_id, data.get("workflow_type"), arguments, traceparent)
        await start_once(client, SUBTASK_WORKFLOW, order, subtask_workflow_id(message.id, saga_id), data["task_queue"])

    async def _withdraw_subtask(self, client: Client, message: Message) -> None:
        request_id, saga_id = message.key, message.headers["subtask"]
        # A withdrawal has the same key as its dispatch, so the subtask's workflow has been started by now.
        workflow_id = subtask_workflow_id(request_id, saga_id)
        if await workflow_status(client, workflow_id) == "running":
            await client.get_workflow_handle(workflow_id).cancel()
        elif not await self._database.run(partial(inbox.answer_to, request_id=request_id)):
            order, task_queue = SubtaskOrder(request_id, saga_id, is_abandoned=True), message.headers["taskqueue"]
            await start_once(client, SUBTASK_WORKFLOW, order, subtask_workflow_id(message.id, saga_id), task_queue)
