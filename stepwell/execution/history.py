"""Read from Temporal's history of a workflow what its saga has committed."""

from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from temporalio.api.common.v1 import Payload
from temporalio.api.history.v1 import HistoryEvent
from temporalio.client import Client, WorkflowHandle
from temporalio.common import RawValue
from temporalio.converter import WorkflowSerializationContext
from temporalio.service import RPCError, RPCStatusCode

from stepwell.errors import Cause, SetupError, Unconfigured
from stepwell.execution.receipts import RECEIPT
from stepwell.execution.workflow_status import is_gone, quoted
from stepwell.protocol.keys import scope_in
from stepwell.protocol.messages import Receipt, SentAttempt, Start
from stepwell.protocol.names import BEGIN_UNDO, CLOSE, RECEIPT_FIELD
from stepwell.protocol.values import Json
from stepwell.protocol.workflow_input import pack_input

_LOCAL_ACTIVITY_MARKER = "core_local_activity"


@dataclass
class EffectCall:
    """A call of an effect, as the workflow made it."""

    name: str
    call: dict[str, Json]
    reply: dict[str, Json] | None = None
    """The one that gave its outcome."""
    was_abandoned: bool = False
    """Its activity was cancelled, and so nothing says whether it had sent anything."""


@dataclass
class RunHistory:
    """What one run of a workflow was told by Stepwell's activities."""

    run_id: str
    workflow_type: str = ""
    start: Start | None = None
    """Unless the run was continued from `previous_run_id`."""
    task_queue: str = ""
    previous_run_id: str | None = None
    parent_id: str | None = None
    children: list[str] = field(default_factory=list)
    replies: list[tuple[str, Receipt | None]] = field(default_factory=list)
    """The subject of each reply, and its receipt. A worker of format 1 gives none."""
    effects: dict[str, EffectCall] = field(default_factory=dict)
    undo_cause: Cause | None = None
    """If the workflow was told that its saga is being undone."""
    scope_undo_causes: dict[str, Cause] = field(default_factory=dict)
    """The same for its inner scopes, by key."""
    to_undo: list[str] = field(default_factory=list)
    """The keys that it was told to undo. Nothing else names the effects of a graph's round that was cancelled."""
    messages: list[str] = field(default_factory=list)
    """The name of each signal and update that it was given."""
    was_cancelled: bool = False
    saw_saga_end: bool = False
    is_unreadable: bool = False
    """Some of it is encrypted under a key that the database does not have."""

    @property
    def receipts(self) -> list[Receipt]:
        return [receipt for _, receipt in self.replies if receipt]

    @property
    def sent(self) -> dict[str, SentAttempt]:
        attempts = sorted((item for receipt in self.receipts for item in receipt.sent.items()), key=_attempt_number)
        return dict(attempts)


def _attempt_number(item: tuple[str, SentAttempt]) -> int:
    return item[1].number


async def runs_of(client: Client, workflow_id: str) -> AsyncIterator[RunHistory]:
    """Yield each run of the workflow that Temporal still has, newest first."""
    seen: set[str] = set()

    async def chain_from(run_id: str | None) -> AsyncIterator[RunHistory]:
        while run_id not in seen and (run := await _read_run(client, workflow_id, run_id)):
            seen.add(run.run_id)
            yield run
            if not (run_id := run.previous_run_id):
                break

    # Temporal's list lags by seconds, so the latest run and those that it continues are found without it.
    async for run in chain_from(None):
        yield run
    for run_id in await _listed_runs(client, workflow_id):
        async for run in chain_from(run_id):
            yield run


async def _listed_runs(client: Client, workflow_id: str) -> list[str]:
    try:
        runs = [run async for run in client.list_workflows(f"WorkflowId = {quoted(workflow_id)}")]
    except RPCError as error:
        if error.status is RPCStatusCode.UNIMPLEMENTED:  # the time-skipping test server
            return []
        raise
    return [run.run_id for run in sorted(runs, key=lambda run: run.start_time, reverse=True)]


async def _read_run(client: Client, workflow_id: str, run_id: str | None) -> RunHistory | None:
    try:
        # The pending activities first, so that one which ends meanwhile is found in the history.
        description = await client.get_workflow_handle(workflow_id, run_id=run_id).describe()
        handle: WorkflowHandle[Any, Any] = client.get_workflow_handle(workflow_id, run_id=description.run_id)
        reader = _HistoryReader(client, workflow_id, RunHistory(description.run_id))
        async for event in handle.fetch_history_events():
            await reader.read(event)
    except RPCError as error:
        if is_gone(error):
            return None
        raise
    for pending in description.raw_description.pending_activities:
        await reader.read_heartbeat(pending.activity_type.name, pending.heartbeat_details.payloads)
    return reader.run


class _HistoryReader:
    def __init__(self, client: Client, workflow_id: str, run: RunHistory) -> None:
        self.run = run
        self._converter = client.data_converter.with_context(
            WorkflowSerializationContext(client.namespace, workflow_id)
        )
        self._scheduled_effects: dict[int, EffectCall] = {}

    async def read(self, event: HistoryEvent) -> None:
        match event.WhichOneof("attributes"):
            case "workflow_execution_started_event_attributes":
                await self._read_start(event)
            case "workflow_execution_cancel_requested_event_attributes":
                self.run.was_cancelled = True
            case "workflow_execution_signaled_event_attributes":
                self.run.messages.append(event.workflow_execution_signaled_event_attributes.signal_name)
            case "workflow_execution_update_accepted_event_attributes":
                self.run.messages.append(
                    event.workflow_execution_update_accepted_event_attributes.accepted_request.input.name
                )
            case "child_workflow_execution_started_event_attributes":
                child = event.child_workflow_execution_started_event_attributes.workflow_execution
                self.run.children.append(child.workflow_id)
            case "marker_recorded_event_attributes":
                marker = event.marker_recorded_event_attributes
                if marker.marker_name == _LOCAL_ACTIVITY_MARKER and "result" in marker.details:
                    self._read_reply(await self._decode_object(marker.details["result"].payloads))
            case "activity_task_scheduled_event_attributes":
                await self._read_call(event)
            case "activity_task_completed_event_attributes":
                completed = event.activity_task_completed_event_attributes
                reply = await self._decode_object(completed.result.payloads)
                self._read_reply(reply, self._scheduled_effects.get(completed.scheduled_event_id))
            case "activity_task_cancel_requested_event_attributes":
                scheduled = event.activity_task_cancel_requested_event_attributes.scheduled_event_id
                if effect := self._scheduled_effects.get(scheduled):
                    effect.was_abandoned = True

    async def read_heartbeat(self, activity: str, details: Sequence[Payload]) -> None:
        if (plain := await self._decode_object(details)).keys() >= {"checkpoint", "seq", "sent"}:
            self.run.replies.append((activity, RECEIPT.validate_python(plain)))

    async def _read_start(self, event: HistoryEvent) -> None:
        started, run = event.workflow_execution_started_event_attributes, self.run
        run.workflow_type, run.task_queue = started.workflow_type.name, started.task_queue.name
        run.previous_run_id = started.continued_execution_run_id or None
        run.parent_id = started.parent_workflow_execution.workflow_id or None
        if not run.previous_run_id:
            raw = await self._decode(started.input.payloads, RawValue)
            run.start = Start(run.task_queue, None if raw is None else pack_input([item.payload for item in raw]))

    async def _read_call(self, event: HistoryEvent) -> None:
        scheduled = event.activity_task_scheduled_event_attributes
        # Of the calls that have these fields, only those of effects have a heartbeat.
        if scheduled.heartbeat_timeout.ToNanoseconds():
            call = await self._decode_object(scheduled.input.payloads)
            if call.keys() >= {"saga", "key", "args"}:
                effect = self.run.effects.setdefault(call["key"], EffectCall(scheduled.activity_type.name, call))
                self._scheduled_effects[event.event_id] = effect

    def _read_reply(self, reply: dict[str, Json], effect: EffectCall | None = None) -> None:
        subject, run = reply.get("to"), self.run
        if not isinstance(subject, str):
            return
        receipt = RECEIPT.validate_python(reply[RECEIPT_FIELD]) if RECEIPT_FIELD in reply else None
        run.replies.append((subject, receipt))
        run.saw_saga_end |= reply.get("completed") is True or (subject == CLOSE and not reply.get("cause"))
        if reply.get("standing") == "undoing":
            run.to_undo += [step["key"] for step in reply.get("steps") or ()]
        if subject == BEGIN_UNDO and reply.get("standing") == "undoing":
            run.undo_cause = run.undo_cause or Cause(**reply["cause"])
        elif scope_in(subject) and reply.get("standing") == "undoing":
            run.scope_undo_causes[scope_in(subject)] = Cause(**reply["cause"])
        if effect and not reply.get("awaiting") and (reply.get("cause") or {}).get("kind") != "stopped":
            effect.reply = reply

    async def _decode_object(self, payloads: Sequence[Payload]) -> dict[str, Json]:
        values = await self._decode(payloads, None) if len(payloads) == 1 else None
        return values[0] if values and isinstance(values[0], dict) else {}

    async def _decode(self, payloads: Sequence[Payload], hint: type | None) -> list[Any] | None:
        codec = self._converter.payload_codec
        try:
            decoded = await codec.decode(payloads) if codec else payloads
        except Unconfigured:
            raise
        except SetupError:
            self.run.is_unreadable = True
            return None
        with suppress(Exception):  # the result of a user's own activity, which may be in any format
            return self._converter.payload_converter.from_payloads(decoded, [hint] * len(decoded) if hint else None)
        return None
