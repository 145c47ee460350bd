"""Run a step, once."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from sqlalchemy import Connection
from temporalio.exceptions import ApplicationError

from stepwell.definitions import AnyStep
from stepwell.errors import Refused
from stepwell.protocol import Cause, Reply, StepCall, is_request
from stepwell.steps.attempts import attempt, keeps_failing
from stepwell.steps.changes import Change
from stepwell.steps.commit import Caller, Commit
from stepwell.steps.transaction import Scope, call_in_transaction, is_blocking
from stepwell.store.faults import Fault, classify, describe
from stepwell.store.journal import Entry
from stepwell.values import Json, canonical, to_faithful_plain


async def run_step(caller: Caller, step: AnyStep, call: StepCall) -> Reply:
    if call.give_up:
        given_up = Cause("failed", "GivenUp", f"The workflow gave up on {call.key} before it committed.")
        reply = await attempt(caller.database, lambda connection: _fail(connection, caller, step, call, given_up))
        assert reply
        return reply
    try:
        return await attempt(
            caller.database,
            lambda connection: _commit(connection, caller, step, call),
            timeout=step.timeout,
            blocking=is_blocking(step.function),
        )
    except Exception as error:
        fault = classify(error)
        if fault is Fault.PERMANENT:
            kind = error.type if isinstance(error, ApplicationError) else None
            failure = Cause("failed", kind or "StepFailed", f"Step {step.name} failed: {describe(error)}")
            if reply := await attempt(
                caller.database, lambda connection: _fail(connection, caller, step, call, failure)
            ):
                return reply
        if fault is not Fault.OUTAGE:
            await keeps_failing(caller, call.saga, call.key, error)
        raise


def _commit(connection: Connection, caller: Caller, step: AnyStep, call: StepCall) -> Reply:
    commit = Commit(connection, caller, call.saga, call.key, step.timeout)
    if reply := _already_decided(commit, step, call):
        return reply

    entry, changes = _entry(step, call), list[Change]()
    try:
        commit.may_be_refused()
        result, changes = call_in_transaction(
            connection,
            Scope(caller.saga_id, caller.runtime.registry.resources),
            step.function,
            step.read_arguments(call.args),
            keep=lambda result: to_faithful_plain(result, "Its result", step.result_adapter),
        )
    except Refused as refusal:
        entry = replace(entry, outcome="refused", result=asdict(Cause("refused", refusal.reason, refusal.detail)))
    else:
        entry = replace(entry, result=result)
        # It takes the place of a request, which may yet be declined.
        if step.point_of_no_return and (not commit.head.no_return or is_request(commit.head.no_return)):
            commit.head.no_return = call.key
    commit.finish(entry, changes)
    return _reply(entry)


def _fail(connection: Connection, caller: Caller, step: AnyStep, call: StepCall, failure: Cause) -> Reply | None:
    """Record a failure as the step's outcome. Past the point of no return none is final, and this gives `None`."""
    commit = Commit(connection, caller, call.saga, call.key)
    if reply := _already_decided(commit, step, call):
        return reply
    if commit.head.no_return and not call.give_up:
        return None
    entry = replace(_entry(step, call), outcome="failed", result=asdict(failure))
    commit.finish(entry)
    return _reply(entry)


def _already_decided(commit: Commit, step: AnyStep, call: StepCall) -> Reply | None:
    if cause := commit.barrier():
        return Reply(cause=cause)
    if not commit.recorded:
        return None
    if not _same_arguments(step, commit.recorded.arguments, call.args):
        return Reply(cause=commit.mismatch("other arguments"))
    return _reply(commit.recorded)


def _same_arguments(step: AnyStep, recorded: Sequence[Json], given: Sequence[Json]) -> bool:
    if canonical(recorded) == canonical(given):
        return True
    try:
        # A later version may spell the same values with one more field, which has a default.
        typed: list[list[Any]] = [step.read_arguments(recorded), step.read_arguments(given)]
    except TypeError:
        return False
    return typed[0] == typed[1]


def _entry(step: AnyStep, call: StepCall) -> Entry:
    return Entry("step", step.name, arguments=call.args, version=step.version, has_undo=bool(step.undo_function))


def _reply(entry: Entry) -> Reply:
    return Reply(entry.result) if entry.outcome == "committed" else Reply(cause=Cause(**entry.result))
