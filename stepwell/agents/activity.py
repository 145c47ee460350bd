"""The activities of an agent: one runs a round and records how it ended, and one reads a run's messages."""

import asyncio
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from sqlalchemy import Connection

from stepwell.agents import conversations
from stepwell.agents.conversations import CONVERSATIONS_CHANNEL, Addition
from stepwell.agents.effects import define_effects
from stepwell.agents.format1.turn_effect import define_turn_effect
from stepwell.agents.program import Program
from stepwell.agents.round_start import Start, start_round
from stepwell.definitions.changes import Change, Update
from stepwell.definitions.definition import DEFAULT_TIMEOUT, AnyDefinition
from stepwell.errors import Cause, Outage, StepwellError
from stepwell.execution.activity_wrapper import in_transaction
from stepwell.execution.attention import count_failure
from stepwell.execution.commit import SagaCommit
from stepwell.execution.losses import watch_for_lost_effects
from stepwell.execution.run_step import reply_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.agents import AgentCall, AgentOutcome, MessagesCall
from stepwell.protocol.keys import OUTERMOST, in_scope, messages_key, scope_in, step_name_in
from stepwell.protocol.messages import Reply
from stepwell.protocol.names import agent_activity, messages_activity
from stepwell.protocol.values import Unstorable, check_size
from stepwell.store import committing, journal, streams, transcript
from stepwell.store.journal import Entry
from stepwell.store.streams import NewChunk

if TYPE_CHECKING:
    from stepwell.agents.own_tools import OwnTools


class AgentWorker:
    """What a worker registers for one agent. It imports pydantic-ai when the agent first runs."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._effects = define_effects(
            program.name, program.phase, program.timeout, program.tool_timeout, streams=program.streams
        )
        self.definitions: list[AnyDefinition] = [*vars(self._effects).values()]
        self.definitions.append(define_turn_effect(program, self._prepare))

    def activities(self, define: Callable[..., Any]) -> list[Callable[..., Any]]:
        """Return the agent's activities."""
        name = self._program.name
        return [
            define(agent_activity(name), AgentCall, self._run_round),
            define(messages_activity(name), MessagesCall, in_transaction(_read_messages)),
        ]

    async def _prepare(self) -> "tuple[OwnTools, Any]":
        # Importing a provider takes seconds, which must not block the event loop.
        return await asyncio.to_thread(lambda: self._prepared)

    @cached_property
    def _prepared(self) -> "tuple[OwnTools, Any]":
        _ = self._program.agent  # This says so if pydantic-ai is not installed.
        from stepwell.agents.attempt import prepare

        return prepare(self._program)

    async def _run_round(self, caller: CallingWorkflow, call: AgentCall) -> Reply:
        start = await run_transaction(caller.database, partial(start_round, caller=caller, call=call))
        if isinstance(start, Reply):
            return start
        call = replace(call, saga=replace(call.saga, start=None))
        try:
            reply = await self._run_attempt(caller, call, start)
        except StepwellError as error:
            if error.type == "SagaLost":
                raise
            reply = Reply(cause=Cause("failed", error.type or "AgentFailed", error.message))
        except BaseException:
            watch_for_lost_effects(caller)
            raise
        if self._program.streams and (chunk := _chunk_for(call, reply)):
            await run_transaction(caller.database, partial(_append, saga_id=caller.saga_id, chunk=chunk))
        return reply

    async def _run_attempt(self, caller: CallingWorkflow, call: AgentCall, start: Start) -> Reply:
        try:
            prepared = await self._prepare()
        except Exception as error:
            has_asked = any(entry.kind == "reservation" for entry in start.recorded.values())
            # A worker that is set up wrongly must not fail a run that has got somewhere, or that cannot be undone.
            if isinstance(error, StepwellError) and not (start.cannot_fail or has_asked):
                raise
            await count_failure(caller, call.saga, call.key, error)
            raise Outage(str(error)) from error
        from stepwell.agents.attempt import Attempt, Ended, Unreachable

        ending = await Attempt(self._program, self._effects, prepared, caller, call, start).run()
        if isinstance(ending, Unreachable):
            await count_failure(caller, call.saga, call.key, ending)
        if isinstance(ending, BaseException):
            raise ending
        if isinstance(ending, Cause | Reply):
            # A failure is not recorded here. The scope's undoing records it, or else a recovery may get further.
            return Reply(cause=ending) if isinstance(ending, Cause) else ending
        outcome, addition = (ending.outcome, ending.addition) if isinstance(ending, Ended) else (ending, None)
        check_size(asdict(outcome), f"What {self._program.name} returned or asked")
        record = partial(self._record, caller=caller, call=call, start=start, outcome=outcome, addition=addition)
        return await run_transaction(caller.database, record)

    def _record(
        self,
        connection: Connection,
        caller: CallingWorkflow,
        call: AgentCall,
        start: Start,
        outcome: AgentOutcome,
        addition: Addition | None,
    ) -> Reply:
        """Commit the round's outcome, together with the messages of a run that has ended."""
        keys, conversation, scope = [call.key], start.input.conversation, scope_in(call.run)
        if addition and conversation:
            number = conversations.length_of(transcript.state(connection, caller.saga_id), conversation) + 1
            keys.append(messages_key(conversation, number))
        elif addition:
            keys.append(in_scope(scope, messages_key("", 1)))
        claimed = committing.claim(connection, [caller.claim(key) for key in keys], DEFAULT_TIMEOUT)
        commit = SagaCommit(connection, caller, call.saga, call.key, claimed=claimed[0])
        if cause := commit.stop_cause():
            return Reply(cause=cause)
        if commit.recorded:
            return reply_for(commit.recorded)

        commits = [commit]
        if addition:
            saga = replace(call.saga, scope=OUTERMOST) if conversation else call.saga
            commits.insert(0, SagaCommit(connection, caller, saga, keys[1], claimed=claimed[1]))
            if commits[0].recorded:
                raise Outage(f"another run has just added to the conversation {conversation}")
            changes: list[Change] = []
            if conversation:
                lengths = commit.saga_row.state.get(CONVERSATIONS_CHANNEL, {}) | {conversation: number}
                changes.append(Update({CONVERSATIONS_CHANNEL: lengths}, is_internal=True))
            commits[0].prepare(
                conversations.entry_for(self._program.name, conversation, scope, start.head, addition), changes
            )
            outcome = replace(outcome, messages_key=keys[1])
        answers = {place: asdict(answer) for place, answer in call.answers.items()}
        entry = Entry("round", step_name_in(call.run), arguments=answers, result=asdict(outcome))
        commit.prepare(entry, _chunks_for(call, outcome) if self._program.streams else [])
        SagaCommit.finish_all(commits)
        return reply_for(entry)


def _chunks_for(call: AgentCall, outcome: AgentOutcome) -> list[Change]:
    if outcome.has_ended:
        return [NewChunk(call.run, "end", outcome.output)]
    approvals = [{"name": pause.name, "about": pause.subject} for pause in outcome.pauses]
    return [NewChunk(call.run, "pause", {"approvals": approvals, "effects": []})] if approvals else []


def _chunk_for(call: AgentCall, reply: Reply) -> NewChunk | None:
    if reply.cause and reply.cause.kind != "stopped":
        return NewChunk(call.run, "error", {"reason": reply.cause.reason, "detail": reply.cause.detail})
    if reply.stalled:
        return NewChunk(call.run, "pause", {"approvals": [], "effects": [reply.awaiting]})
    return None


def _append(connection: Connection, saga_id: str, chunk: NewChunk) -> None:
    streams.append(connection, saga_id, chunk)
    connection.commit()


def _read_messages(connection: Connection, caller: CallingWorkflow, call: MessagesCall) -> Reply:
    if not journal.has(connection, caller.saga_id, call.key):
        problem = f"The messages {call.key} have been pruned with their scope."
        return Reply(cause=Cause("failed", "MessagesPruned", problem))
    messages = conversations.read_messages(connection, caller.saga_id, call.key, only_new=call.only_new)
    try:
        check_size(messages, "The run's messages")
    except Unstorable as error:
        return Reply(cause=Cause("failed", "Unstorable", f"{error.message} Go on from them with conversation=."))
    return Reply(messages)
