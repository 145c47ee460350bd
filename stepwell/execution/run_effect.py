"""Run an effect: reserve it in one commit, call its provider until the outcome is known, and record that in another.

Each attempt is stored as unsettled before it is sent. So a crash at any moment leaves an unknown outcome on record, and
never a send that nothing knows of. `effect_policy` decides what to do about an unknown outcome.
"""

import asyncio
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any, TypeVar

from sqlalchemy import Connection
from temporalio import activity

from stepwell.definitions.changes import Change
from stepwell.definitions.effect import AnyEffect, Attempt
from stepwell.errors import Cause, Refused, SagaLost
from stepwell.execution import effect_policy, losses, no_return, run_step
from stepwell.execution.attention import FAILURES_BEFORE_ATTENTION, ask_for_attention
from stepwell.execution.commit import SagaCommit
from stepwell.execution.effect_call import call_with_deadline
from stepwell.execution.effect_policy import CallReport, NextAction
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction, run_user_transaction
from stepwell.protocol.keys import is_orphan, lost_effect_key, pending_effect, reply_key
from stepwell.protocol.messages import Reply, SagaRef, StepCall
from stepwell.protocol.values import Json, Serialized, canonical, digest
from stepwell.store import effects, journal
from stepwell.store.effects import EffectOutcome, EffectRow
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.journal import Entry
from stepwell.telemetry import meters
from stepwell.timing.retry import DATABASE_OUTAGE, retry

Result = TypeVar("Result")

_SAVE_REPORT_SECONDS = 600


async def run_effect(caller: CallingWorkflow, effect: AnyEffect, call: StepCall) -> Reply:
    """Return the effect's outcome, or a reply that says how long to wait before making the same call again."""
    call = run_step.with_defaults(effect, call)
    execution = EffectExecution(
        caller, call.saga, effect, call.key, Serialized(call.args, call.notes), may_send=not call.give_up
    )
    reserved = await run_step.commit_once(caller, effect, call, execution.reserve, effect.hooks.get("before"))
    if reserved.cause:
        return reserved
    if len(call.args) < len(effect.signature.parameters):
        # Use the defaults that the effect was reserved with, since a deploy may have changed them.
        execution = replace(execution, args=Serialized(call.args, (await read_reservation(caller, call.key)).notes))
    return await execution.advance()


async def read_reservation(caller: CallingWorkflow, key: str) -> Entry:
    """Return the journal entry that reserved the effect, which has its arguments."""
    return await run_transaction(caller.database, partial(journal.read, saga_id=caller.saga_id, key=key))


@dataclass(frozen=True)
class _PlannedAction:
    """What to do next outside the database, and the effect's row as it was when that was decided."""

    next_action: NextAction
    row: EffectRow
    at: datetime
    undo_reason: str | None
    may_fail: bool
    trace: str | None = None


@dataclass(frozen=True)
class EffectExecution:
    """Takes one effect, or one try at undoing one, from its reservation to its recorded outcome."""

    caller: CallingWorkflow
    saga: SagaRef
    effect: AnyEffect
    key: str
    args: Serialized
    may_send: bool
    """False once the saga only needs to know whether the effect happened, as when it is being undone."""
    stops_on_undo: bool = True
    """Whether it stops once the saga is being undone."""

    def reserve(self, commit: SagaCommit, record_result: run_step.RecordResult) -> Reply:
        """Reserve the effect in this commit, with its `before` hook. This is the `Work` for `commit_once`."""

        def on_commit(reservation: Json, changes: list[Change]) -> Reply:
            if self.effect.point_of_no_return:
                # It binds from the reservation, since it may happen at any moment. A refusal takes this back.
                no_return.pass_point(commit, is_certain=False)
            return record_result(Serialized(reservation), changes)

        if cause := self._differs_from_lost_call(commit):
            return Reply(cause=cause)
        commit.require_leases()
        return self._reserve(commit, on_commit)

    def _differs_from_lost_call(self, commit: SagaCommit) -> Cause | None:
        """Return a mismatch if the effect was sent with other arguments before a failover lost its record."""
        connection, saga_row, held_key = commit.connection, commit.saga_row, lost_effect_key(self.key)
        if held_key not in saga_row.pending:
            return None
        if canonical(journal.read(connection, saga_row.id, held_key).arguments) == canonical(self.args.plain):
            return None
        if not self.effect.is_harmless:
            return commit.mismatch("other arguments, in a commit that was lost")
        provider_key = effect_policy.provider_key(saga_row.installation, saga_row.id, self.key, digest(self.args.plain))
        effects.save(connection, EffectRow(saga_row.id, self.key, self.effect.name, provider_key))
        return None

    def reserve_undo(self, connection: Connection) -> None:
        """Reserve a try at undoing an effect, unless it is reserved. It is not fenced, since the saga is being
        undone.
        """

        def on_commit(reservation: Json, changes: list[Change]) -> None:
            plain, notes = self.args
            commit.finish(Entry("reservation", self.effect.name, "committed", plain, reservation, notes=notes), changes)

        commit = SagaCommit(connection, self.caller, self.saga, self.key)
        if not commit.recorded:
            self._reserve(commit, on_commit)

    def _reserve(self, commit: SagaCommit, on_commit: Callable[[Json, list[Change]], Result]) -> Result:
        def reserve(changes: list[Change]) -> Result:
            connection, saga_row = commit.connection, commit.saga_row
            # The key is not random: if a failover loses this commit, the provider must still see the same one.
            provider_key = effect_policy.provider_key(saga_row.installation, saga_row.id, self.key)
            # A row that is there already has been put back after a failover.
            effects.save(connection, EffectRow(saga_row.id, self.key, self.effect.name, provider_key), overwrite=False)
            saga_row.pending.pop(lost_effect_key(self.key), None)
            saga_row.pending[pending_effect(self.key)] = self.effect.name
            return on_commit({"key": provider_key}, changes)

        return self._with_hook(commit, "before", self.effect.read_arguments(*self.args), reserve)

    def _with_hook(
        self, commit: SagaCommit, name: str, args: list[Any], on_commit: Callable[[list[Change]], Result]
    ) -> Result:
        if name not in self.effect.bindings or is_orphan(self.key):
            return on_commit([])
        return commit.call(self.effect.bindings[name], args, lambda _, changes: on_commit(changes))

    async def advance(self) -> Reply:
        """Send, verify or record the effect until it has an outcome or has to wait, and return the reply."""
        runtime, database = self.caller.runtime, self.caller.database
        while True:
            # Taken before the database stores its own deadline, so that this worker's is never the later one.
            deadline = time.monotonic() + self.effect.timeout.total_seconds()
            try:
                action = await run_user_transaction(runtime, self.effect.hooks.get("after"), self._choose_action)
            except Exception as error:
                if isinstance(error, SagaLost) or classify(error) in (ErrorKind.OUTAGE, ErrorKind.CONFLICT):
                    raise
                action = await run_transaction(database, partial(self._save_hook_failure, error=error))
            if isinstance(action, Reply):
                return action
            if action.next_action in (NextAction.WAIT, NextAction.ASK_OPERATOR):
                return await self._reply_to_wait(action)
            # A cancel must not interrupt the call, because the saga cannot be undone without its outcome.
            await asyncio.shield(self.caller.runtime.in_background(self._call_provider(action, deadline)))

    def _choose_action(self, connection: Connection) -> Reply | _PlannedAction:
        """Under the saga's lock, record the outcome if it is known, and otherwise store and return the next action."""
        commit = SagaCommit(connection, self.caller, self.saga, reply_key(self.key))
        saga_row = commit.saga_row
        if self.stops_on_undo and (cause := commit.stop_cause()):
            return Reply(cause=cause)
        if commit.recorded:
            # An undo reads the outcome too, which is no repeat.
            meters.repeats.add(int(self.stops_on_undo), {"kind": "effect"})
            return run_step.reply_for(commit.recorded)
        row, now = self._locked(connection)
        is_held_back = row.finding and row.not_before and now < row.not_before
        next_action = (
            NextAction.WAIT if row.finding else effect_policy.next_action(row, self.effect, now, may_send=self.may_send)
        )
        if next_action is NextAction.DROP:
            row.finding = _dropped_outcome(row)
        elif next_action is NextAction.SEND and self.stops_on_undo and not row.unsettled:
            try:
                commit.require_leases()
            except Refused as refusal:
                row.finding = EffectOutcome("refused", asdict(refusal.as_cause()), "saga")
        self._remember_attempt(row)
        if row.finding and not is_held_back:
            return self._record(commit, row, row.finding)
        if next_action is NextAction.SEND:
            effect_policy.begin_attempt(row, self.effect, now)
        effects.save(connection, row)
        commit.finish_unrecorded()
        self._remember_attempt(row)
        return _PlannedAction(
            next_action, row, now, commit.undo_reason, commit.scope.no_return in (None, self.key), saga_row.trace
        )

    def _locked(self, connection: Connection) -> tuple[EffectRow, datetime]:
        """Lock and return the effect's row, with any attempt that a failover has lost, and the database's time."""
        row, now = effects.read_for_update(connection, self.caller.saga_id, self.key)
        if self.caller.known and (sent := self.caller.known.sent.get(self.key)):
            effect_policy.restore_attempt(row, sent)
        return row, now

    def _remember_attempt(self, row: EffectRow) -> None:
        if self.caller.known and (sent := effect_policy.latest_attempt(row)):
            self.caller.known.sent[self.key] = sent

    def _record(self, commit: SagaCommit, row: EffectRow, finding: EffectOutcome) -> Reply:
        saga_row, effect = commit.saga_row, self.effect

        def record(changes: list[Change]) -> Reply:
            if finding.outcome != "committed":
                no_return.take_back(commit, self.key)
            row.recorded = True
            effects.save(commit.connection, row)
            saga_row.pending.pop(pending_effect(self.key), None)
            facts = {"request": digest(self.args.plain), "response": digest(finding.result), "source": finding.source}
            entry = Entry(
                "effect", effect.name, finding.outcome, facts, finding.result, effect.version, notes=finding.notes
            )
            commit.finish(entry, changes)
            return run_step.reply_for(entry)

        if finding.outcome != "committed" or "after" not in effect.bindings:
            return record([])
        args = [*effect.read_arguments(*self.args), effect.read_result(finding.result, finding.notes)]
        return self._with_hook(commit, "after", args, record)

    def _save_hook_failure(self, connection: Connection, error: Exception) -> _PlannedAction:
        """Back off after an `after` hook has failed. The effect has happened, so only the hook is tried again."""
        row, now = self._locked(connection)
        effect_policy.back_off(row, CallReport(error=describe(error)), now)
        effects.save(connection, row)
        connection.commit()
        return _PlannedAction(NextAction.WAIT, row, now, None, may_fail=False)

    async def _reply_to_wait(self, action: _PlannedAction) -> Reply:
        """Tell the workflow how long to wait, and ask for attention if the effect is stuck."""
        row, caller = action.row, self.caller
        stalled = action.next_action is NextAction.ASK_OPERATOR or row.failures >= FAILURES_BEFORE_ATTENTION
        why = row.error or "its attempt has not reported back"
        if stalled:
            if row.finding:
                problem = f"{self.key} cannot be recorded: {why}"
            elif row.unsettled:
                problem = f"The outcome of {self.key} is unknown: {why}"
            else:
                problem = f"{self.key} keeps failing: {why}"
            await run_transaction(
                caller.database,
                lambda connection: ask_for_attention(connection, caller, self.saga, reply_key(self.key), problem),
            )
        seconds = effect_policy.wait_for(row, self.effect, action.at).total_seconds()
        return Reply(awaiting=self.key, seconds_left=seconds, why=why, stalled=stalled)

    async def _call_provider(self, action: _PlannedAction, deadline: float) -> None:
        """Call the effect or its `verify`, with no connection held, and save how that ended."""
        runtime, saga_id = self.caller.runtime, self.caller.saga_id
        row, resources = action.row, runtime.registry.resources
        attempt_info = Attempt(
            row.provider_key, saga_id, action.undo_reason, deadline, resources, runtime.database, row.attempts
        )
        if action.next_action is NextAction.VERIFY:
            report, _ = await call_with_deadline(runtime, self.effect, "verify", attempt_info, self.args, action.trace)
            return await self._save_report(action, report)
        if self.caller.known and not self.effect.is_harmless:
            try:
                async with asyncio.timeout(attempt_info.seconds_left):
                    await self.caller.known.save_in_temporal()
            except Exception as error:
                unsent = CallReport(not_done=True, error=f"Temporal could not be told of it first: {describe(error)}")
                return await self._save_report(action, unsent)
        runtime.fault_points.before_call(saga_id, self.key)
        report, running = await call_with_deadline(runtime, self.effect, "call", attempt_info, self.args, action.trace)
        runtime.fault_points.after_call(saga_id, self.key)
        await self._save_report(action, report)
        if running:
            runtime.in_background(self._save_late_report(action, running))
        return None

    async def _save_late_report(self, action: _PlannedAction, running: asyncio.Task[CallReport]) -> None:
        """Save the result of a call on a thread that outlived its deadline."""
        report = await running
        if report.finding and report.finding.outcome != "failed":
            await self._save_report(action, report)

    async def _save_report(self, action: _PlannedAction, report: CallReport) -> None:
        """Save how a call ended. Only this process knows that, so it waits out an outage of the database."""
        try:
            await retry(
                lambda: run_transaction(
                    self.caller.database, partial(self._apply_report, action=action, report=report)
                ),
                DATABASE_OUTAGE,
                when=lambda error: not isinstance(error, SagaLost),
                within=_SAVE_REPORT_SECONDS,
            )
        except SagaLost:
            # The loss is reported here as well, because the activity may have been cancelled and nothing then waits.
            if self.caller.known:
                await losses.report_loss(self.caller, activity.client(), self.caller.known.sent)
            raise

    def _apply_report(self, connection: Connection, action: _PlannedAction, report: CallReport) -> None:
        if not effects.exists(connection, self.caller.saga_id, self.key):
            raise SagaLost(self.caller.saga_id)
        row, now = self._locked(connection)
        number = action.row.attempts
        was_assumed_not_done = number <= row.settled_through and action.next_action is NextAction.SEND
        is_success = report.finding is not None and report.finding.outcome == "committed"
        # The attempt had been assumed not done, and since then it was sent again or the saga went on without it.
        too_late = was_assumed_not_done and is_success and (row.recorded or row.attempts > row.settled_through)
        if action.next_action is NextAction.VERIFY:
            effect_policy.after_verify(row, action.row, action.at, report, self.effect, now, may_send=self.may_send)
        else:
            effect_policy.after_attempt(row, number, report, now, self.effect, may_fail=action.may_fail)
        if not row.recorded:
            effects.save(connection, row)
        connection.commit()
        if too_late and not self.effect.repeatable:
            problem = f"An attempt of {self.key} landed after its settling time, when it had been taken not to have."
            ask_for_attention(connection, self.caller, self.saga, f"late:{self.key}", problem, lasting=True)


def _dropped_outcome(row: EffectRow) -> EffectOutcome:
    if row.ruling == "give_up":
        cause = Cause("refused", "given_up", f"a person says that {row.key} did not happen, and is not to")
        return EffectOutcome("refused", asdict(cause), "person")
    return EffectOutcome("failed", asdict(run_step.given_up(row.key)), "saga")
