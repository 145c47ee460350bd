"""The activity that runs a round of a graph, and records how it ended."""

from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import timedelta
from functools import partial
from typing import Any

from sqlalchemy import Connection
from temporalio import activity
from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.errors import Cause, Outage, Refused
from stepwell.execution.attention import FAILURES_BEFORE_ATTENTION, ask_for_attention
from stepwell.execution.commit import SagaCommit
from stepwell.execution.completion import prepare_completion
from stepwell.execution.invoking import only_cause
from stepwell.execution.losses import watch_for_lost_effects
from stepwell.execution.run_step import reply_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import logger, run_transaction
from stepwell.graphs.attempt import Attempt, Failed, Program, Start
from stepwell.graphs.round_start import start_round
from stepwell.protocol.graphs import RoundCall, RoundOutcome
from stepwell.protocol.keys import COMPLETION, step_name_in
from stepwell.protocol.messages import Reply
from stepwell.protocol.names import graph_activity
from stepwell.protocol.values import Unstorable, check_size, to_plain
from stepwell.protocol.values.errors import error_notes
from stepwell.store import committing, graph_runs
from stepwell.store.errors import describe
from stepwell.store.journal import Entry
from stepwell.store.streams import NewChunk
from stepwell.timing.retry import THREAD_CHECK


class CannotFail(Exception):
    """A graph has failed past a point of no return, where no failure is final."""


def round_activity(program: Program, define: Callable[..., Any]) -> Callable[..., Any]:
    """Return the activity for a graph's rounds.

    While another run has the thread, each attempt fails. Between attempts nothing is held, and Temporal adds no events
    to the history for them.
    """
    name = graph_activity(program.name)
    run_once = define(name, RoundCall, partial(_run_round, program))

    @activity.defn(name=name)
    async def run_in_turn(call: RoundCall) -> Any:
        reply = await run_once(call)
        if "awaiting" in reply:
            raise ApplicationError(
                f"Waiting for its turn: {reply['why']}",
                next_retry_delay=timedelta(seconds=THREAD_CHECK.delay(activity.info().attempt)),
                category=ApplicationErrorCategory.BENIGN,
            )
        return reply

    return run_in_turn


async def _run_round(program: Program, caller: CallingWorkflow, call: RoundCall) -> Reply:
    # A stricter isolation level would read the thread's queue as it was before its lock.
    begin = partial(start_round, caller=caller, call=call)
    start = await run_transaction(caller.database, begin, isolation_level="READ COMMITTED")
    if isinstance(start, Reply):
        return start
    call = replace(call, saga=replace(call.saga, start=None))
    if start.run.stalls > FAILURES_BEFORE_ATTENTION:
        await _report_stall(caller, call, start)

    try:
        return await _run_attempt(program, caller, call, start)
    except BaseException:
        watch_for_lost_effects(caller)
        raise


async def _run_attempt(program: Program, caller: CallingWorkflow, call: RoundCall, start: Start) -> Reply:
    attempt = Attempt(program, caller, call, start)
    ending = await attempt.run()
    if isinstance(ending, BaseException):
        raise ending
    if isinstance(ending, Cause) and ending.kind == "stopped":
        return Reply(cause=ending)
    assert not isinstance(ending, str)
    entry, queue = _entry_for(program, call, ending), attempt.guard.queue
    # After a batch that failed, the rest would make no sense.
    if not queue.has_failed:
        queue.batch.chunks += _last_chunks(call, start, entry)
        caller = replace(caller, shared=queue.share())
    elif entry.outcome == "committed":
        raise Outage("a save of the graph has failed")
    return await run_transaction(caller.database, partial(_record, caller=caller, call=call, start=start, entry=entry))


async def _report_stall(caller: CallingWorkflow, call: RoundCall, start: Start) -> None:
    problem = (
        f"{call.run} has been started {start.run.stalls} times without finishing a task. Look for a step that keeps "
        "failing, a node that kills the worker, or an async node that blocks for longer than heartbeat_timeout."
    )
    await run_transaction(
        caller.database, lambda connection: ask_for_attention(connection, caller, call.saga, call.key, problem)
    )


def _entry_for(program: Program, call: RoundCall, ending: RoundOutcome | Failed | Cause) -> Entry:
    name, notes = step_name_in(call.run), None
    if isinstance(ending, RoundOutcome):
        try:
            result = to_plain(asdict(ending), f"What {program.name} returned or asked", round_trip=False)
            check_size(result, f"What {program.name} returned or asked")
            return Entry("round", name, result=result)
        except Unstorable as error:
            ending = Failed(error)
    if isinstance(ending, Failed):
        raised = only_cause(ending.error)
        ending, notes = _cause_of(program, raised), error_notes(raised)
    return Entry("round", name, "refused" if ending.kind == "refused" else "failed", result=asdict(ending), notes=notes)


def _cause_of(program: Program, error: BaseException) -> Cause:
    if isinstance(error, Refused):
        return error.as_cause()
    if isinstance(error, ApplicationError):
        return Cause("failed", error.type or "ApplicationError", describe(error))
    logger.warning("The graph %s failed, and its run is undone.", program.name, exc_info=error)
    # LangGraph notes the task on the exception.
    where = "".join(f" ({note.partition(' and id ')[0]})" for note in getattr(error, "__notes__", ())[:1])
    return Cause("failed", type(error).__name__, f"The graph {program.name} failed: {describe(error)}{where}")


def _record(connection: Connection, caller: CallingWorkflow, call: RoundCall, start: Start, entry: Entry) -> Reply:
    """Commit the round's outcome together with the last of its saves."""
    has_ended = entry.outcome == "committed" and not (entry.result["pauses"] or entry.result["effects"])
    keys = [call.key, COMPLETION] if has_ended and call.may_complete else [call.key]
    claimed = committing.claim(connection, [caller.claim(key) for key in keys], DEFAULT_TIMEOUT)
    commit = SagaCommit(connection, caller, call.saga, call.key, claimed=claimed[0])
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    if commit.recorded:
        return reply_for(commit.recorded)
    if entry.outcome != "committed" and commit.scope.no_return:
        raise CannotFail(f"past its point of no return, {commit.scope.no_return}: {Cause(**entry.result)}")

    if has_ended:
        graph_runs.end(connection, start.run, "completed")
    commit.prepare(entry, [])
    if COMPLETION in keys:
        ending = SagaCommit(connection, caller, call.saga, COMPLETION, claimed=claimed[1])
        if prepare_completion(ending, None):
            SagaCommit.finish_all([commit, ending])
            return replace(reply_for(entry), completed=True)
        committing.unclaim(connection, caller.saga_id, COMPLETION)
    SagaCommit.finish_all([commit])
    return reply_for(entry)


def _last_chunks(call: RoundCall, start: Start, entry: Entry) -> list[NewChunk]:
    if entry.outcome != "committed":
        return [NewChunk(call.run, "error", {"reason": entry.result["reason"], "detail": entry.result["detail"]})]
    pauses, effects, output = (entry.result[name] for name in ("pauses", "effects", "output"))
    if not (pauses or effects):
        return [NewChunk(call.run, "end", output if start.arguments.is_json else output[0])]
    approvals = [{"name": pause["name"], "about": pause["subject"]} for pause in pauses]
    return [NewChunk(call.run, "pause", {"approvals": approvals, "effects": [effect["key"] for effect in effects]})]
