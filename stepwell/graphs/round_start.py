"""The commit that begins an attempt at a round: it records the run, takes the thread and fences older attempts."""

import re
from dataclasses import asdict, replace

from sqlalchemy import Connection

from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.errors import Cause
from stepwell.execution.commit import SagaCommit
from stepwell.execution.run_step import reply_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.graphs.attempt import Start
from stepwell.graphs.options import thread_is_a_sagas
from stepwell.protocol.graphs import RoundCall, RunArguments
from stepwell.protocol.keys import own_thread_id, scope_in, step_name_in
from stepwell.protocol.messages import Reply
from stepwell.protocol.values import canonical
from stepwell.store import committing, graph_runs, journal, streams, threads
from stepwell.store.graph_runs import RunRow
from stepwell.store.journal import Entry
from stepwell.store.streams import NewChunk

# LangGraph's number for the superstep before a thread's first input.
_BEFORE_INPUT = -2


def start_round(connection: Connection, caller: CallingWorkflow, call: RoundCall) -> Start | Reply:
    """Return what the attempt starts from, or else the reply: the round's outcome, a cause or whom to wait for."""
    claimed = committing.claim(connection, [caller.claim(call.run), caller.claim(call.key)], DEFAULT_TIMEOUT)
    run_commit = SagaCommit(connection, caller, call.saga, call.run, claimed=claimed[0])
    round_commit = SagaCommit(connection, caller, replace(call.saga, start=None), call.key, claimed=claimed[1])
    if cause := run_commit.stop_cause() or round_commit.stop_cause():
        return Reply(cause=cause)
    recorded = run_commit.recorded
    if recorded and call.arguments and not _same_arguments(recorded, call.arguments, caller.saga_id, call.run):
        return Reply(cause=run_commit.mismatch("another input, thread or config"))
    if round_commit.recorded:
        return reply_for(round_commit.recorded)

    arguments = RunArguments(**recorded.arguments) if recorded else call.arguments
    assert arguments
    ahead = graph_runs.take_thread(connection, caller.saga_id, call.run, call.key, arguments.thread_id)
    if ahead:
        start: Start | Cause | Reply = Reply(awaiting=call.key, why=f"{ahead} has the thread {arguments.thread_id}")
    else:
        start = _read_start(connection, caller, call, arguments)
    if isinstance(start, Cause):
        return Reply(cause=start)
    if recorded:
        connection.commit()
    else:
        run_commit.finish(Entry("step", step_name_in(call.run), arguments=asdict(arguments), has_undo=True))
    return start


def _same_arguments(recorded: Entry, given: RunArguments, saga_id: str, run: str) -> bool:
    if recorded.inherited_from and given.thread_id == own_thread_id(saga_id, scope_in(run)):
        # A fork has inherited the whole run, whose own thread was named for the parent.
        given = replace(given, thread_id=own_thread_id(recorded.inherited_from, scope_in(run)))
    return canonical(recorded.arguments) == canonical(asdict(given))


def _read_start(
    connection: Connection, caller: CallingWorkflow, call: RoundCall, arguments: RunArguments
) -> Start | Cause:
    run = graph_runs.read(connection, caller.saga_id, call.run)
    assert run
    if run.status != "running":
        return Cause("stopped", "StepUndone", f"{call.run} of {caller.saga_id} is {run.status}, and cannot go on.")
    latest_id, metadata = threads.latest(connection, run.thread_id) or (None, {})
    if "journal_key" in metadata:
        return Cause("failed", "InvalidInput", thread_is_a_sagas(run.thread_id))
    if run.checkpoint_id and latest_id != run.checkpoint_id and (cause := _change_refused(connection, run, metadata)):
        return cause

    next_step = metadata.get("step", _BEFORE_INPUT) + 1
    is_retry = run.round == call.number
    # With no input, the run goes on from the thread's latest checkpoint, as it does once it has its own.
    has_begun = bool(run.checkpoint_id or (latest_id and arguments.input is None))
    started = replace(run, checkpoint_id=latest_id if has_begun else None)
    if is_retry:
        streams.append(connection, run.saga_id, NewChunk(run.key, "retry"))
    else:
        first_step = run.first_step if call.continues and run.first_step is not None else next_step
        started = replace(started, round=call.number, first_step=first_step, stalls=1)
    graph_runs.update(connection, started)
    return Start(started, arguments, has_begun, next_step, graph_runs.open_calls(connection, run) if run.round else [])


def _change_refused(connection: Connection, run: RunRow, metadata: dict[str, object]) -> Cause | None:
    """Return why the run cannot go on from a checkpoint that is not its own.

    It can after `update_state`, unless the superstep that this replaces has run steps, which would then run again.
    """
    own = threads.read(connection, threads.Search(run.thread_id, "", run.checkpoint_id))
    why = "was deleted, or run by something else,"
    if own and metadata.get("source") in ("update", "fork"):
        in_superstep = re.compile(rf"#\d+@[^|:]*:{own[0][0].metadata['step'] + 1}(\D|$)")
        keys = (key for key in journal.keys_of(connection, run.saga_id) if scope_in(key) == scope_in(run.key))
        if not (repeated := min(filter(in_superstep.search, keys), default=None)):
            return None
        why = f"was changed, in a way that would repeat {repeated},"
    return Cause("failed", "ThreadChanged", f"The thread {run.thread_id} {why} while {run.saga_id} had it.")
