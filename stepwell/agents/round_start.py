"""The commit that begins an attempt at a round: it records the run, and reads what the run has done so far."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

from pydantic import TypeAdapter
from sqlalchemy import Connection

from stepwell.agents import conversations
from stepwell.agents.conversations import Head
from stepwell.agents.inputs import fingerprint_of
from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.execution.commit import SagaCommit
from stepwell.execution.run_step import reply_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.agents import AgentCall, AgentInput, AgentOutcome, Answer, ToolPause
from stepwell.protocol.keys import messages_key, round_key, scope_in, step_name_in
from stepwell.protocol.messages import Reply
from stepwell.protocol.values import Json
from stepwell.store import committing, journal, scopes
from stepwell.store.journal import Entry

_PAUSES = TypeAdapter(list[ToolPause])


@dataclass(frozen=True)
class Start:
    """What the database says as an attempt begins."""

    input: AgentInput
    head: Head | None
    stored: list[Json]
    """The conversation's messages at its head."""
    history: list[Json]
    """Those that the run goes on from."""
    recorded: Mapping[str, Entry]
    decided: Mapping[str, tuple[ToolPause, Answer]]
    cannot_fail: bool
    """Whether a point of no return has passed."""


def start_round(connection: Connection, caller: CallingWorkflow, call: AgentCall) -> Start | Reply:
    """Return what the attempt starts from, or else the reply: the round's outcome, or a cause."""
    saga_id = caller.saga_id
    if call.format_1_key and journal.has(connection, saga_id, call.format_1_key):
        return Reply(asdict(AgentOutcome(began_in_format_1=True)))
    if call.only_recorded:
        return _recorded_end(connection, caller, call)
    claimed = committing.claim(connection, [caller.claim(call.run), caller.claim(call.key)], DEFAULT_TIMEOUT)
    run_commit = SagaCommit(connection, caller, call.saga, call.run, claimed=claimed[0])
    round_commit = SagaCommit(connection, caller, replace(call.saga, start=None), call.key, claimed=claimed[1])
    if cause := run_commit.stop_cause():
        return Reply(cause=cause)
    began = run_commit.recorded
    if began and call.input and fingerprint_of(AgentInput(**began.arguments)) != fingerprint_of(call.input):
        return Reply(cause=run_commit.mismatch("another prompt, other deps or other messages"))
    if cause := round_commit.stop_cause():
        return Reply(cause=cause)
    if round_commit.recorded:
        return reply_for(round_commit.recorded)

    given, head, recorded = call.input, None, dict[str, Entry]()
    if began:
        given, head = AgentInput(**began.arguments), began.result and Head(**began.result)
        recorded = journal.read_scope(connection, saga_id, scope_in(call.run), is_inherited=bool(began.inherited_from))
    assert given
    if given.conversation and given.message_history is None and not began:
        head = conversations.find_head(connection, saga_id, run_commit.saga_row.state, given.conversation)
    history = stored = []
    if head and given.conversation:
        stored = conversations.read_messages(connection, saga_id, messages_key(given.conversation, head.number))
        history = conversations.without_runs(stored, head.undone)
    cannot_fail = any(scope.no_return for scope in run_commit.enclosing())
    if not began:
        committing.unclaim(connection, saga_id, call.key)
        run_commit.finish(Entry("agent", step_name_in(call.run), arguments=asdict(given), result=head and asdict(head)))
    return Start(given, head, stored, history, recorded, _decisions(call, recorded), cannot_fail)


def _decisions(call: AgentCall, recorded: Mapping[str, Entry]) -> dict[str, tuple[ToolPause, Answer]]:
    """Pair each round's pauses with the answers that the round after it was given."""
    decided = {}
    for number in range(1, call.number):
        answers = call.answers
        if number + 1 < call.number:
            answers = {
                place: Answer(**one) for place, one in recorded[round_key(call.run, number + 1)].arguments.items()
            }
        for pause in _PAUSES.validate_python(recorded[round_key(call.run, number)].result["pauses"]):
            decided[pause.place] = pause, answers[pause.place]
    return decided


def _recorded_end(connection: Connection, caller: CallingWorkflow, call: AgentCall) -> Reply:
    """Return the outcome with which an earlier run of the same key ended, or an empty reply if none stands."""
    scope = scope_in(call.run)
    commit = SagaCommit(connection, caller, call.saga, call.run)
    if not (commit.recorded and call.input and scopes.stands(connection, caller.saga_id, scope)):
        return Reply()
    if fingerprint_of(AgentInput(**commit.recorded.arguments)) != fingerprint_of(call.input):
        return Reply(cause=commit.mismatch("another prompt, other deps or other messages"))
    recorded = journal.read_scope(connection, caller.saga_id, scope, is_inherited=bool(commit.recorded.inherited_from))
    ends = (entry for entry in recorded.values() if entry.kind == "round" and entry.result["has_ended"])
    return next(map(reply_for, ends), Reply())
