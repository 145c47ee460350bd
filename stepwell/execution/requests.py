"""A saga's requests: send one, withdraw it, record its answer, and undo it with another.

The answer is always read from the inbox. A workflow is only ever told to look.
"""

import itertools
from dataclasses import asdict, dataclass, replace
from datetime import datetime, timedelta
from uuid import uuid4

from sqlalchemy import Connection

from stepwell.definitions.builtin_events import SUBTASK_TYPES, RequestAnswered, RequestWithdrawal
from stepwell.definitions.changes import Update, check_sent_size, outbox_row, row_for
from stepwell.errors import Cause
from stepwell.execution.attention import ask_for_attention
from stepwell.execution.commit import SagaCommit
from stepwell.execution.run_step import given_up, reply_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.keys import undo_try_key
from stepwell.protocol.messages import AnswerCall, DispatchCall, PlainEvent, Reply, RequestCall, SagaRef, UndoCall
from stepwell.protocol.names import HANDLERS_SINK, SUBTASK_STANDS, WAKING_SINK, subtask_id
from stepwell.protocol.values import canonical
from stepwell.store import committing, inbox, journal, outbox
from stepwell.store.inbox import Handled
from stepwell.store.journal import Entry
from stepwell.store.keys import PayloadCipher
from stepwell.store.outbox import OutboxRow

WITHDRAWN = Handled("refused", asdict(Cause("refused", "timed_out", "the request was withdrawn, and not carried out")))


@dataclass(frozen=True)
class Sent:
    """The journal's record of a request."""

    id: str
    type: str
    same_database: bool
    expires_at: str | None
    run_id: str
    subtask: str | None = None
    task_queue: str | None = None


@dataclass(frozen=True)
class _Exchange:
    """One request and its reply. Each method is at most one commit, and leaves no transaction open."""

    connection: Connection
    caller: CallingWorkflow
    saga: SagaRef
    key: str

    def begin(self, prefix: str = "") -> SagaCommit:
        self.connection.rollback()
        return SagaCommit(self.connection, self.caller, self.saga, prefix + self.key)

    def send(
        self, commit: SagaCommit, event: PlainEvent, entry: Entry, seconds: float | None = None, *, is_last: bool = True
    ) -> Sent:
        saga_row = commit.saga_row
        # A subtask's workflow is named after this id, and would not start a second time to answer again.
        event_id = uuid4() if event.type in SUBTASK_TYPES else commit.event_id(0, [event.type, event.data])
        same_database = event.type in self.caller.runtime.registry.answerers
        expires_at = None if seconds is None else (saga_row.now + timedelta(seconds=seconds)).isoformat()
        subtask = subtask_id(saga_row.id, event.data["name"]) if event.type in SUBTASK_TYPES else None
        sent = Sent(str(event_id), event.type, same_database, expires_at, self.caller.run_id)
        headers = (
            {"request": "local", "needs": f"{HANDLERS_SINK}%"} if same_database else {"request": "remote", "needs": "%"}
        )
        if subtask:
            sent = replace(sent, subtask=subtask, task_queue=event.data["task_queue"])
            event = replace(event, data=event.data | {"input": saga_row.cipher.pack(event.data.get("input", ""))})
            headers |= {"needs": WAKING_SINK, "subtask": subtask}
        inbox.add_request(self.connection, sent.id, saga_row.id, same_database=same_database, subtask_id=subtask)
        saga_row.pending[f"request:{sent.id}"] = subtask or event.type
        # Its own key, so that a request that is stuck holds up nothing else of its saga's.
        row = replace(row_for(event, sent.id, **headers), id=event_id)
        # An undo is measured with its request, since by the time that it is sent nothing may stop it.
        if entry.has_undo:
            check_sent_size(row)
            if undoing := entry.arguments["undo"]:
                check_sent_size(
                    row_for(PlainEvent(**undoing, notes=(entry.notes or {}).get("undo")), sent.id, **headers)
                )
        (commit.finish if is_last else commit.write)(replace(entry, result=asdict(sent)), [row])
        return sent

    def collect(
        self, commit: SagaCommit, sent: Sent, *, withdraw: bool, overdue: bool, into: str | None = None
    ) -> Entry | None:
        """The recorded reply, if there is one by now. `commit` is from `begin("reply:")`."""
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
        if saga_row.no_return == self.key and answer.outcome != "committed":
            saga_row.no_return = journal.other_final_call(self.connection, saga_row.id, self.key)
        entry = Entry("reply", sent.type, answer.outcome, arguments=sent.id, result=answer.result, notes=answer.notes)
        # Under the saga's lock, so that answers which come at once each see the other's merge.
        commit.finish(entry, [Update({into: answer.result})] if into and answer.outcome == "committed" else [])
        return entry

    def _ask_to_withdraw(self, sent: Sent) -> None:
        commit = self.begin("withdraw:")
        if not commit.recorded:
            headers = {"needs": "%"}
            if sent.subtask and sent.task_queue:
                headers = {"needs": WAKING_SINK, "subtask": sent.subtask, "taskqueue": sent.task_queue}
            event = outbox_row(RequestWithdrawal(request_id=sent.id), sent.id, routeas=sent.type, **headers)
            commit.finish(Entry("saga", "withdrawing", arguments=self.key), [event])


def advance(connection: Connection, caller: CallingWorkflow, call: RequestCall) -> Reply:
    exchange = _Exchange(connection, caller, call.saga, call.key)
    commit = exchange.begin()
    if cause := commit.barrier():
        return Reply(cause=cause)
    if not commit.recorded:
        if call.point_of_no_return:
            # From now and not from its reply, since it may be carried out at any moment. A "no" takes this back.
            commit.saga_row.no_return = commit.saga_row.no_return or call.key
        if call.give_up and call.event.type in SUBTASK_TYPES:
            return Reply(cause=given_up(call.key))
        sent = exchange.send(commit, call.event, _entry(call), call.timeout_seconds)
        if not call.give_up:
            return Reply(awaiting=sent.id, seconds_left=call.timeout_seconds)
    elif not _is_same(commit.recorded.arguments["event"]["data"], call.event.data):
        return Reply(cause=commit.mismatch("another event"))
    else:
        sent = Sent(**commit.recorded.result)

    commit = exchange.begin("reply:")
    if cause := commit.barrier():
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
    """Send all of these requests in one commit, but for those that have been sent."""
    unsent = []
    for request in call.requests:
        commit = SagaCommit(connection, caller, request.saga, request.key)
        if cause := commit.barrier():
            return Reply(cause=cause)
        if not commit.recorded:
            if inbox.is_taken(connection, name := subtask_id(caller.saga_id, request.event.data["name"])):
                return Reply(cause=Cause("failed", "SubtaskFailed", f"Another saga has the id {name}."))
            unsent.append(request)
            committing.unclaim(connection, caller.saga_id, request.key)
    for request in unsent:
        exchange, commit = (
            _Exchange(connection, caller, request.saga, request.key),
            SagaCommit(connection, caller, request.saga, request.key),
        )
        exchange.send(commit, request.event, _entry(request), is_last=request is unsent[-1])
    return Reply()


def take_answer(connection: Connection, _caller: CallingWorkflow, call: AnswerCall) -> Reply:
    give_answer(connection, call.request_id, Handled(call.outcome, call.result))
    connection.commit()
    return Reply()


def give_answer(connection: Connection, request_id: str, handled: Handled) -> None:
    """An answer to somebody else's request, or a second one, does nothing."""
    requester = inbox.requester_of(connection, request_id)
    if requester and inbox.add(connection, inbox.ANSWER, request_id, handled, PayloadCipher(connection, requester)):
        outbox.insert(connection, [wake(requester, request_id)])


def wake(saga_id: str, request_id: str) -> OutboxRow:
    return outbox_row(RequestAnswered(saga_id=saga_id, request_id=request_id), saga_id, needs=WAKING_SINK)


def _is_same(recorded: object, given: object) -> bool:
    """A later version may have added fields."""
    if isinstance(recorded, dict) and isinstance(given, dict):
        return all(name in given and _is_same(value, given[name]) for name, value in recorded.items())
    return canonical(recorded) == canonical(given)


def withdraw_point_of_no_return(fence: SagaCommit, caller: CallingWorkflow, saga: SagaRef) -> bool:
    """Settle the request that is the saga's point of no return, if that can be done here. It ends `fence`."""
    assert fence.saga_row.no_return
    connection, key = fence.connection, fence.saga_row.no_return
    sent = Sent(**journal.read(connection, caller.saga_id, key).result)
    exchange = _Exchange(connection, caller, saga, key)
    reply = exchange.collect(exchange.begin("reply:"), sent, withdraw=sent.same_database, overdue=False)
    return reply is not None and reply.outcome != "committed"


def undo(connection: Connection, caller: CallingWorkflow, call: UndoCall, key: str) -> str | None:
    """Gives the id of the request that must be answered first, or `None` once this one is settled."""
    exchange = _Exchange(connection, caller, call.saga, key)
    commit = exchange.begin("reply:")
    request = journal.read(connection, caller.saga_id, key)
    sent = Sent(**request.result)
    reply = exchange.collect(commit, sent, withdraw=True, overdue=call.overdue)
    if reply is None:
        return sent.id

    stands = reply.outcome == "committed" or (sent.subtask and reply.result["reason"] == SUBTASK_STANDS)
    undoing = request.arguments["undo"] if stands else None
    # A refusal is final for its request, so a later run that tries the undo again sends a new one.
    for number in itertools.count(1) if undoing else ():
        back = replace(exchange, key=undo_try_key(key, number))
        event, commit = PlainEvent(**undoing or {}, notes=(request.notes or {}).get("undo")), back.begin()
        entry = Entry("request", event.type, arguments={"event": undoing})
        sent = Sent(**commit.recorded.result) if commit.recorded else back.send(commit, event, entry)
        commit = back.begin("reply:")
        was_known = commit.recorded is not None
        answer = back.collect(commit, sent, withdraw=False, overdue=call.overdue)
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
