"""Commit a step, or the reservation of an effect, once."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from sqlalchemy import Connection

from stepwell.definitions.changes import Change
from stepwell.definitions.definition import DEFAULT_TIMEOUT, AnyDefinition
from stepwell.definitions.step import AnyStep, Step
from stepwell.errors import Cause, Refused
from stepwell.execution import completion
from stepwell.execution.attention import keeps_failing
from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import attempt, attempt_calling, failure_of
from stepwell.protocol.keys import COMPLETION, is_request, pending_effect
from stepwell.protocol.messages import Reply, StepCall
from stepwell.protocol.values import Json, Written, canonical, write_value
from stepwell.protocol.values.errors import error_notes
from stepwell.protocol.values.notes import Notes
from stepwell.store import committing
from stepwell.store.connection import SAVEPOINT, own
from stepwell.store.errors import ErrorKind, classify
from stepwell.store.journal import Entry, Outcome
from stepwell.telemetry import meters

Finish = Callable[[Written, list[Change]], Reply]
Body = Callable[[SagaCommit, Finish], Reply]
"""Does the work of a key, and ends by calling the `Finish` with its result."""


async def run_step(caller: CallingWorkflow, step: AnyStep, call: StepCall) -> Reply:
    call = with_defaults(step, call)
    return await commit_once(caller, step, call, partial(_step_body, step=step, call=call), step.function)


def with_defaults(step: AnyDefinition, call: StepCall) -> StepCall:
    notes = step.with_defaults(call.args, call.notes)
    return call if notes is call.notes else replace(call, notes=notes)


def _step_body(commit: SagaCommit, finish: Finish, step: AnyStep, call: StepCall) -> Reply:
    def conclude(result: object, changes: list[Change]) -> Reply:
        commit.require_leases()  # last, since one may have run out while the step was at work
        written, saga_row = write_value(result, "Its result", step.result_adapter), commit.saga_row
        # It takes the place of a request or an effect, which may yet be declined.
        is_open = (
            not saga_row.no_return
            or is_request(saga_row.no_return)
            or pending_effect(saga_row.no_return) in saga_row.pending
        )
        if step.point_of_no_return and is_open:
            saga_row.no_return = call.key
        return finish(written, changes)

    if call.saga.leases:
        own(commit.connection).exchange([SAVEPOINT])  # one to refuse by, after the step's own has been released
    args = step.as_called(step.read_arguments(call.args, call.notes), len(call.args))
    return commit.call(step.function, args, conclude)


async def commit_once(
    caller: CallingWorkflow, step: AnyDefinition, call: StepCall, body: Body, function: Callable[..., Any] | None
) -> Reply:
    """Decide the key's outcome by `body`, unless it is decided. `function` is the user's, which `body` calls."""
    fail = partial(_fail, caller=caller, step=step, call=call)
    if call.give_up:
        reply = await attempt(caller.database, partial(fail, failure=given_up(call.key)))
        assert reply
        return reply
    try:
        return await attempt_calling(
            caller.runtime,
            function,
            lambda connection: _commit(connection, caller, step, call, body),
            timeout=step.timeout if isinstance(step, Step) else DEFAULT_TIMEOUT,
            isolation_level=step.isolation_level,
        )
    except Exception as error:
        fault = classify(error)
        failure = failure_of(f"{step.kind.capitalize()} {step.name}", error)
        record = partial(fail, failure=failure, notes=error_notes(error))
        if fault is ErrorKind.PERMANENT and (reply := await attempt(caller.database, record)):
            return reply
        if fault is not ErrorKind.OUTAGE:
            await keeps_failing(caller, call.saga, call.key, error)
        raise


def _commit(connection: Connection, caller: CallingWorkflow, step: AnyDefinition, call: StepCall, body: Body) -> Reply:
    patience = step.timeout if isinstance(step, Step) else DEFAULT_TIMEOUT
    is_step = isinstance(step, Step)
    keys = [call.key, COMPLETION] if is_step and call.completing else [call.key]
    claimed = committing.claim(connection, [caller.claim(key) for key in keys], patience, for_user_code=is_step)
    commit = SagaCommit(connection, caller, call.saga, call.key, claimed=claimed[0])
    if reply := _already_decided(commit, step, call):
        return reply

    def record(entry: Entry, changes: list[Change]) -> Reply:
        commit.prepare(entry, changes)
        if call.completing and is_step:
            end = SagaCommit(connection, caller, replace(call.saga, start=None), COMPLETION, claimed=claimed[1])
            if entry.outcome == "committed" and completion.prepare_completion(end, call.completing):
                SagaCommit.finish_all([commit, end])
                return replace(reply_for(entry), completed=True)
            committing.unclaim(connection, caller.saga_id, COMPLETION)
        SagaCommit.finish_all([commit])
        return reply_for(entry)

    def finish(result: Written, changes: list[Change]) -> Reply:
        return record(_entry(step, call, "committed", result.plain, result.notes and {"result": result.notes}), changes)

    try:
        commit.may_be_refused()
        return body(commit, finish)
    except Refused as refusal:
        if commit.is_prepared:
            raise  # from a reducer or a validator of the state, when it is too late to record a refusal in its place
        return record(_entry(step, call, "refused", asdict(refusal.as_cause()), error_notes(refusal)), [])


def _fail(
    connection: Connection,
    caller: CallingWorkflow,
    step: AnyDefinition,
    call: StepCall,
    failure: Cause,
    notes: Notes | None = None,
) -> Reply | None:
    """Record a failure as the step's outcome. Past the point of no return none is final, and this gives `None`."""
    commit = SagaCommit(connection, caller, call.saga, call.key)
    if reply := _already_decided(commit, step, call):
        return reply
    if commit.saga_row.no_return and not call.give_up:
        return None
    entry = _entry(step, call, "failed", asdict(failure), notes)
    commit.finish(entry)
    return reply_for(entry)


def _already_decided(commit: SagaCommit, step: AnyDefinition, call: StepCall) -> Reply | None:
    if cause := commit.barrier():
        return Reply(cause=cause)
    if not commit.recorded:
        return None
    if not _same_arguments(step, commit.recorded.arguments, call.args):
        return Reply(cause=commit.mismatch("other arguments"))
    if isinstance(step, Step):
        meters.repeats.add(1, {"kind": "step"})
    return reply_for(commit.recorded)


def _same_arguments(step: AnyDefinition, recorded: Sequence[Json], given: Sequence[Json]) -> bool:
    if canonical(recorded) == canonical(given):
        return True
    try:
        # A later version may spell the same values with one more field, which has a default.
        typed: list[list[Any]] = [step.read_arguments(recorded), step.read_arguments(given)]
    except TypeError:
        return False
    return typed[0] == typed[1]


def _entry(step: AnyDefinition, call: StepCall, outcome: Outcome, result: Json, notes: Notes | None) -> Entry:
    notes = {**(call.notes or {}), **(notes or {})} or None
    entry = Entry("step", step.name, outcome, call.args, result, step.version, step.leaves_a_mark, notes=notes)
    return entry if isinstance(step, Step) else replace(entry, kind="reservation", is_final=step.point_of_no_return)


def given_up(key: str) -> Cause:
    return Cause("failed", "GivenUp", f"The workflow gave up on {key} before it committed.")


def reply_for(entry: Entry) -> Reply:
    notes = {name: note for name, note in (entry.notes or {}).items() if name in ("result", "error")} or None
    if entry.outcome == "committed":
        return Reply(entry.result, notes=notes)
    return Reply(cause=Cause(**entry.result), notes=notes)
