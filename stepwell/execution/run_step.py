"""Run a step exactly once. An effect's reservation is committed in the same way.

`call_step` is the entry. It hands the user's function to `commit_once`, which claims the key, returns the recorded
outcome if there is one, and otherwise runs the function and records what it returned or raised.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from datetime import timedelta
from functools import partial
from typing import Any

from sqlalchemy import Connection

from stepwell.definitions.changes import Change
from stepwell.definitions.definition import DEFAULT_TIMEOUT, AnyDefinition
from stepwell.definitions.step import AnyStep, Step
from stepwell.errors import Cause, Refused
from stepwell.execution import completion, no_return
from stepwell.execution.attention import count_failure
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import failure_of, run_transaction, run_user_transaction
from stepwell.protocol.keys import COMPLETION
from stepwell.protocol.messages import Reply, StepCall
from stepwell.protocol.values import Json, Serialized, canonical, write_value
from stepwell.protocol.values.errors import error_notes
from stepwell.protocol.values.notes import Notes
from stepwell.store import committing
from stepwell.store.connection import SAVEPOINT, as_store_connection
from stepwell.store.errors import ErrorKind, classify
from stepwell.store.journal import Entry, Outcome
from stepwell.telemetry import meters, spans

RecordResult = Callable[[Serialized, list[Change]], Reply]
"""Records a result and its changes as the key's outcome, and commits."""
Work = Callable[[SagaCommit, RecordResult], Reply]
"""Does the work of a key, and ends by passing its result to the `RecordResult`."""


async def run_step(caller: CallingWorkflow, step: AnyStep, call: StepCall) -> Reply:
    """Commit the step unless its key is decided already, and return the key's outcome."""
    call = with_defaults(step, call)

    def work(commit: SagaCommit, record_result: RecordResult) -> Reply:
        def on_commit(result: object, changes: list[Change]) -> Reply:
            # Leases are checked last, since one may have expired while the step ran.
            commit.require_leases()
            written = write_value(result, "Its result", step.result_adapter)
            if step.point_of_no_return:
                no_return.pass_point(commit, is_certain=True)
            return record_result(written, changes)

        if call.saga.leases:
            # An expired lease refuses the step after the step's own savepoint is gone, so it needs another.
            as_store_connection(commit.connection).exchange([SAVEPOINT])
        args = step.without_trailing_defaults(step.read_arguments(call.args, call.notes), len(call.args))
        return commit.call(step.function, args, on_commit)

    return await commit_once(caller, step, call, work, step.function)


async def commit_once(
    caller: CallingWorkflow, step: AnyDefinition, call: StepCall, work: Work, function: Callable[..., Any] | None
) -> Reply:
    """Decide the key's outcome by `work`, unless it is decided, and return that outcome.

    `function` is the user's function that `work` calls, which decides the kind of session. An error that would come
    again is recorded as the outcome. Any other is raised, so that Temporal retries the activity.
    """
    spans.set_node(call.notes)
    record_failure = partial(_record_failure, caller=caller, step=step, call=call)
    if call.give_up:
        reply = await run_transaction(caller.database, partial(record_failure, failure=given_up(call.key)))
        assert reply
        return reply

    timeout = step.timeout if isinstance(step, Step) else DEFAULT_TIMEOUT
    try:
        return await run_user_transaction(
            caller.runtime,
            function,
            lambda connection: _claim_and_run(connection, caller, step, call, work, timeout),
            timeout=timeout,
            isolation_level=step.isolation_level,
        )
    except Exception as error:
        kind = classify(error)
        if kind is ErrorKind.PERMANENT:
            failure = failure_of(f"{step.kind.capitalize()} {step.name}", error)
            if reply := await run_transaction(
                caller.database, partial(record_failure, failure=failure, notes=error_notes(error))
            ):
                return reply
        if kind is not ErrorKind.OUTAGE:
            await count_failure(caller, call.saga, call.key, error)
        raise


def _claim_and_run(
    connection: Connection, caller: CallingWorkflow, step: AnyDefinition, call: StepCall, work: Work, timeout: timedelta
) -> Reply:
    """Run the one transaction of a step. A last step also claims the saga's completion, to share the commit with it."""
    is_step = isinstance(step, Step)
    path = call.completing if is_step else None
    keys = [call.key, COMPLETION] if path else [call.key]
    claimed = committing.claim(connection, [caller.claim(key) for key in keys], timeout, for_user_code=is_step)
    commit = SagaCommit(connection, caller, call.saga, call.key, claimed=claimed[0])
    if reply := _reply_if_decided(commit, step, call):
        return reply

    def record(entry: Entry, changes: list[Change]) -> Reply:
        commit.prepare(entry, changes)
        if path:
            ending = SagaCommit(connection, caller, replace(call.saga, start=None), COMPLETION, claimed=claimed[1])
            if entry.outcome == "committed" and completion.prepare_completion(ending, path):
                SagaCommit.finish_all([commit, ending])
                return replace(reply_for(entry), completed=True)
            committing.unclaim(connection, caller.saga_id, COMPLETION)
        SagaCommit.finish_all([commit])
        return reply_for(entry)

    def record_result(result: Serialized, changes: list[Change]) -> Reply:
        notes = {"result": result.notes} if result.notes else None
        return record(_entry(step, call, "committed", result.plain, notes), changes)

    try:
        commit.inject_refusal()
        return work(commit, record_result)
    except Refused as refusal:
        if commit.is_prepared:
            # It came from a reducer or a validator of the state, too late to record a refusal in the result's place.
            raise
        return record(_entry(step, call, "refused", asdict(refusal.as_cause()), error_notes(refusal)), [])


def _record_failure(
    connection: Connection,
    caller: CallingWorkflow,
    step: AnyDefinition,
    call: StepCall,
    failure: Cause,
    notes: Notes | None = None,
) -> Reply | None:
    """Record a failure as the key's outcome. Return `None` past the point of no return, where no failure is final."""
    commit = SagaCommit(connection, caller, call.saga, call.key)
    if reply := _reply_if_decided(commit, step, call):
        return reply
    if commit.scope.no_return and not call.give_up:
        return None
    entry = _entry(step, call, "failed", asdict(failure), notes)
    commit.finish(entry)
    return reply_for(entry)


def _reply_if_decided(commit: SagaCommit, step: AnyDefinition, call: StepCall) -> Reply | None:
    """Return the reply if the saga may not go on or the key has its outcome, and `None` if the work is still to do."""
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    if not commit.recorded:
        return None
    if not same_arguments(step, commit.recorded.arguments, call.args):
        return Reply(cause=commit.mismatch("other arguments"))
    if isinstance(step, Step):
        meters.repeats.add(1, {"kind": "step"})
    return reply_for(commit.recorded)


def same_arguments(step: AnyDefinition, recorded: Sequence[Json], given: Sequence[Json]) -> bool:
    """Return whether a call's arguments are those that were recorded."""
    if canonical(recorded) == canonical(given):
        return True
    try:
        # A later version may write the same values with one more field, which has a default.
        return step.read_arguments(recorded) == step.read_arguments(given)
    except TypeError:
        return False


def _entry(step: AnyDefinition, call: StepCall, outcome: Outcome, result: Json, notes: Notes | None) -> Entry:
    notes = {**(call.notes or {}), **(notes or {})} or None
    entry = Entry("step", step.name, outcome, call.args, result, step.version, step.leaves_a_mark, notes=notes)
    return entry if isinstance(step, Step) else replace(entry, kind="reservation", is_final=step.point_of_no_return)


def with_defaults(step: AnyDefinition, call: StepCall) -> StepCall:
    """Return the call with the step's default arguments in its notes, so that the undo later gets the same."""
    notes = step.with_defaults(call.args, call.notes)
    return call if notes is call.notes else replace(call, notes=notes)


def given_up(key: str) -> Cause:
    """Return the outcome of a call that the workflow cancelled before it committed."""
    return Cause("failed", "GivenUp", f"The workflow gave up on {key} before it committed.")


def reply_for(entry: Entry) -> Reply:
    """Return the reply that tells the workflow this recorded outcome."""
    notes = {name: note for name, note in (entry.notes or {}).items() if name in ("result", "error")} or None
    if entry.outcome == "committed":
        return Reply(entry.result, notes=notes)
    return Reply(cause=Cause(**entry.result), notes=notes)
