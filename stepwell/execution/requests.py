"""A saga's requests: send one, withdraw it, record its reply, and undo it with another.

The reply is always read from the inbox. A signal only wakes the workflow, so a stray or repeated one is harmless.
"""

import itertools
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from uuid import uuid4

from sqlalchemy import Connection

from stepwell.definitions.builtin_events import SUBTASK_TYPES, RequestAnswered, RequestWithdrawal
from stepwell.definitions.changes import Update, check_sent_size, outbox_row, outbox_row_from_plain
from stepwell.errors import Cause
from stepwell.execution import no_return
from stepwell.execution.attention import ask_for_attention
from stepwell.execution.commit import SagaCommit
from stepwell.execution.run_step import given_up, reply_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.keys import undo_attempt_key
from stepwell.protocol.messages import AnswerCall, DispatchCall, PlainEvent, Reply, RequestCall, SagaRef, UndoCall
from stepwell.protocol.names import HANDLERS_SINK, SUBTASK_NOT_UNDONE, WAKING_SINK, subtask_id
from stepwell.protocol.values import canonical
from stepwell.store import committing, inbox, journal, outbox
from stepwell.store.inbox import HandlerOutcome
from stepwell.store.journal import Entry
from stepwell.store.keys import PayloadCipher
from stepwell.store.outbox import OutboxRow

WITHDRAWN = HandlerOutcome(
    "refused", asdict(Cause("refused", "timed_out", "the request was withdrawn, and not carried out"))
)


@dataclass(frozen=True)
class SentRequest:
    """The journal's record of a request."""

    id: str
    type: str
    same_database: bool
    expires_at: str | None
    run_id: str
    subtask: str | None = None
    task_queue: str | None = None


@dataclass(frozen=True)
class _RequestExchange:
    """One request and its reply. Each method is at most one commit, and leaves no transaction open."""

    connection: Connection
    caller: CallingWorkflow
    saga: SagaRef
    key: str

    def begin(self, prefix: str = "") -> SagaCommit:
        """Begin a commit for the request's key, or for a key of its exchange such as `reply:`."""
        self.connection.rollback()
        return SagaCommit(self.connection, self.caller, self.saga, prefix + self.key)

    def send(
        self, commit: SagaCommit, event: PlainEvent, entry: Entry, seconds: float | None = None, *, is_last: bool = True
    ) -> SentRequest:
        """Put the request in the outbox. Without `is_last`, the transaction stays open for another request."""
        saga_row = commit.saga_row
        # A subtask's workflow is named after this id, and would not start a second time to answer again.
        event_id = uuid4() if event.type in SUBTASK_TYPES else commit.event_id(0, [event.type, event.data])
        same_database = event.type in self.caller.runtime.registry.request_handlers
        expires_at = None if seconds is None else (saga_row.now + timedelta(seconds=seconds)).isoformat()
        subtask = subtask_id(saga_row.id, event.data["name"]) if event.type in SUBTASK_TYPES else None
        sent = SentRequest(str(event_id), event.type, same_database, expires_at, self.caller.run_id)
        headers = (
            {"request": "local", "needs": f"{HANDLERS_SINK}%"} if same_database else {"request": "remote", "needs": "%"}
        )
        if subtask:
            sent = replace(sent, subtask=subtask, task_queue=event.data["task_queue"])
            event = replace(event, data=event.data | {"input": saga_row.cipher.pack(event.data.get("input", ""))})
            headers |= {"needs": WAKING_SINK, "subtask": subtask}
        inbox.add_request(self.connection, sent.id, saga_row.id, same_database=same_database, subtask_id=subtask)
        saga_row.pending[f"request:{sent.id}"] = subtask or event.type
        # Its ordering key is its own id, so that a request that is stuck holds up none of the saga's other events.
        row = replace(outbox_row_from_plain(event, sent.id, **headers), id=event_id)
        # An undo is measured with its request, since by the time that it is sent nothing may stop it.
        if entry.has_undo:
            check_sent_size(row)
            if undoing := entry.arguments["undo"]:
                check_sent_size(
                    outbox_row_from_plain(
                        PlainEvent(**undoing, notes=(entry.notes or {}).get("undo")), sent.id, **headers
                    )
                )
        (commit.finish if is_last else commit.record_without_commit)(replace(entry, result=asdict(sent)), [row])
        return sent

    def collect(
        self, commit: SagaCommit, sent: SentRequest, *, withdraw: bool, overdue: bool, into: str | None = None
    ) -> Entry | None:
        """Return the recorded reply, and record it first if it has arrived. `commit` is from `begin("reply:")`."""
        if commit.recorded:
            return commit.recorded
        if withdraw and sent.same_database:
            # This waits for a handler that is at work on it, and then loses to that handler's answer.
            inbox.add(self.connection, inbox.ANSWER, sent.id, WITHDRAWN)
        answer = inbox.answer_to(self.connection, sent.id)
        if answer is None:
            if withdraw:
                self._ask_to_withdraw(sent)
            self.connection.rollback()
            if overdue:
                problem = f"The outcome of {self.key} is unknown: its handler has not answered."
                ask_for_attention(self.connection, self.caller, self.saga, commit.key, problem)
            return None
        saga_row = commit.saga_row
        saga_row.pending.pop(f"request:{sent.id}", None)
        if answer.outcome != "committed":
            no_return.take_back(commit, self.key)
        entry = Entry("reply", sent.type, answer.outcome, arguments=sent.id, result=answer.result, notes=answer.notes)
        # The merge happens under the saga's lock, so that answers that come at once see each other.
        commit.finish(entry, [Update({into: answer.result})] if into and answer.outcome == "committed" else [])
        return entry

    def _ask_to_withdraw(self, sent: SentRequest) -> None:
        commit = self.begin("withdraw:")
        if not commit.recorded:
            headers = {"needs": "%"}
            if sent.subtask and sent.task_queue:
                headers = {"needs": WAKING_SINK, "subtask": sent.subtask, "taskqueue": sent.task_queue}
            event = outbox_row(RequestWithdrawal(request_id=sent.id), sent.id, routeas=sent.type, **headers)
            commit.finish(Entry("saga", "withdrawing", arguments=self.key), [event])


def advance(connection: Connection, caller: CallingWorkflow, call: RequestCall) -> Reply:
    """Send the request unless it has been sent, and return its reply, or say what to wait for."""
    exchange = _RequestExchange(connection, caller, call.saga, call.key)
    commit = exchange.begin()
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    if not commit.recorded:
        if call.point_of_no_return:
            # It binds from the send, since it may be carried out at any moment. A refusal takes this back.
            no_return.pass_point(commit, is_certain=False)
        if call.give_up and call.event.type in SUBTASK_TYPES:
            return Reply(cause=given_up(call.key))
        sent = exchange.send(commit, call.event, _entry(call), call.timeout_seconds)
        if not call.give_up:
            return Reply(awaiting=sent.id, seconds_left=call.timeout_seconds)
    elif not _is_same_event(commit.recorded.arguments["event"]["data"], call.event.data):
        return Reply(cause=commit.mismatch("another event"))
    else:
        sent = SentRequest(**commit.recorded.result)

    commit = exchange.begin("reply:")
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    now = commit.saga_row.now
    if reply := exchange.collect(commit, sent, withdraw=call.give_up, overdue=call.overdue, into=call.into):
        return reply_for(reply)
    left = max(0.0, (datetime.fromisoformat(sent.expires_at) - now).total_seconds()) if sent.expires_at else None
    return Reply(awaiting=sent.id, seconds_left=left)


def _entry(call: RequestCall) -> Entry:
    arguments = {
        "event": call.event.for_journal(),
        "undo": call.undo.for_journal() if call.undo else None,
    }
    entry = Entry("request", call.event.type, arguments=arguments, has_undo=True, is_final=call.point_of_no_return)
    return replace(entry, notes={"undo": call.undo.notes}) if call.undo and call.undo.notes else entry


def dispatch(connection: Connection, caller: CallingWorkflow, call: DispatchCall) -> Reply:
    """Send all of the call's requests that have not been sent, in one commit."""
    unsent = []
    for request in call.requests:
        commit = SagaCommit(connection, caller, request.saga, request.key)
        if cause := commit.stop_cause():
            return Reply(cause=cause)
        if not commit.recorded:
            name = subtask_id(caller.saga_id, request.event.data["name"])
            # After a failover, the saga with that id may be this very subtask, whose dispatch was lost.
            if inbox.is_saga_id_taken(connection, name) and not journal.was_lost(
                connection, caller.saga_id, request.key
            ):
                return Reply(cause=Cause("failed", "SubtaskFailed", f"Another saga has the id {name}."))
            unsent.append(request)
            committing.unclaim(connection, caller.saga_id, request.key)
    for request in unsent:
        exchange, commit = (
            _RequestExchange(connection, caller, request.saga, request.key),
            SagaCommit(connection, caller, request.saga, request.key),
        )
        exchange.send(commit, request.event, _entry(request), is_last=request is unsent[-1])
    return Reply()


def record_subtask_reply(connection: Connection, _caller: CallingWorkflow, call: AnswerCall) -> Reply:
    """Commit a subtask's result as the reply to its request."""
    store_reply(connection, call.request_id, HandlerOutcome(call.outcome, call.result))
    connection.commit()
    return Reply()


def store_reply(connection: Connection, request_id: str, handled: HandlerOutcome) -> None:
    """Store a request's reply, and wake its saga. A second reply, or one to another database's request, is ignored."""
    requester = inbox.requester_of(connection, request_id)
    if requester and inbox.add(connection, inbox.ANSWER, request_id, handled, PayloadCipher(connection, requester)):
        outbox.insert(connection, [wakeup_event(requester, request_id)])


def wakeup_event(saga_id: str, request_id: str) -> OutboxRow:
    """Return the event for which a relay signals the saga's workflow."""
    return outbox_row(RequestAnswered(saga_id=saga_id, request_id=request_id), saga_id, needs=WAKING_SINK)


def _is_same_event(recorded: object, given: object) -> bool:
    """Return whether `given` has all that was recorded. A later version may have added fields."""
    if isinstance(recorded, dict) and isinstance(given, dict):
        return all(name in given and _is_same_event(value, given[name]) for name, value in recorded.items())
    return canonical(recorded) == canonical(given)


def withdraw_point_of_no_return(fence: SagaCommit, caller: CallingWorkflow, saga: SagaRef) -> bool:
    """Try to withdraw the request that is a scope's point of no return, and return whether it was not carried out.

    This ends the transaction of `fence`.
    """
    assert fence.scope.no_return
    connection, key = fence.connection, fence.scope.no_return
    sent = SentRequest(**journal.read(connection, caller.saga_id, key).result)
    exchange = _RequestExchange(connection, caller, saga, key)
    reply = exchange.collect(exchange.begin("reply:"), sent, withdraw=sent.same_database, overdue=False)
    return reply is not None and reply.outcome != "committed"


def undo(connection: Connection, caller: CallingWorkflow, call: UndoCall, key: str) -> str | None:
    """Withdraw or undo one request. Return the id of a request whose reply must come first, or `None` when done."""
    exchange = _RequestExchange(connection, caller, call.saga, key)
    commit = exchange.begin("reply:")
    request = journal.read(connection, caller.saga_id, key)
    sent = SentRequest(**request.result)
    reply = exchange.collect(commit, sent, withdraw=True, overdue=call.overdue)
    if reply is None:
        return sent.id

    took_effect = reply.outcome == "committed" or (sent.subtask and reply.result["reason"] == SUBTASK_NOT_UNDONE)
    undoing = request.arguments["undo"] if took_effect else None
    # A refusal is final for its request, so a later run that tries the undo again sends a new one.
    for number in itertools.count(1) if undoing else ():
        undo_exchange = replace(exchange, key=undo_attempt_key(key, number))
        event, commit = PlainEvent(**undoing or {}, notes=(request.notes or {}).get("undo")), undo_exchange.begin()
        entry = Entry("request", event.type, arguments={"event": undoing})
        sent = SentRequest(**commit.recorded.result) if commit.recorded else undo_exchange.send(commit, event, entry)
        commit = undo_exchange.begin("reply:")
        was_known = commit.recorded is not None
        answer = undo_exchange.collect(commit, sent, withdraw=False, overdue=call.overdue)
        if answer is None:
            return sent.id
        if answer.outcome == "committed":
            break
        if not was_known or sent.run_id == caller.run_id:
            connection.rollback()
            problem = f"undo:{key} failed: {Cause(**answer.result)}"
            ask_for_attention(connection, caller, call.saga, f"undo:{key}", problem)
            return None

    commit = exchange.begin("undo:")
    if not commit.recorded:
        commit.finish(Entry("undo", undoing["type"] if undoing else "nothing", arguments=key))
    return None
