"""An effect's two commits, and the attempts between them."""

import asyncio
import itertools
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
from stepwell.errors import Cause, Refused, SagaLost, SetupError
from stepwell.execution import effect_policy, losses, run_step
from stepwell.execution.attention import FAILURES_BEFORE_ATTENTION, ask_for_attention, attention_key
from stepwell.execution.commit import SagaCommit
from stepwell.execution.effect_call import call_in_time
from stepwell.execution.effect_policy import Move, Report
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import attempt, attempt_calling
from stepwell.protocol.keys import is_orphan, lost_effect_key, pending_effect, reply_key, undo_try_key
from stepwell.protocol.messages import Reply, SagaRef, StepCall
from stepwell.protocol.values import Json, Written, canonical, digest
from stepwell.store import effects, journal
from stepwell.store.effects import EffectRow, Finding
from stepwell.store.errors import ErrorKind, classify, describe
from stepwell.store.journal import Entry
from stepwell.telemetry import meters

Result = TypeVar("Result")

_NOTING_PATIENCE_SECONDS = 600


async def run_effect(caller: CallingWorkflow, effect: AnyEffect, call: StepCall) -> Reply:
    """Gives the outcome, or says how long to wait before making the same call again."""
    call = run_step.with_defaults(effect, call)
    work = _Settlement(caller, call.saga, effect, call.key, Written(call.args, call.notes), wanted=not call.give_up)
    reserved = await run_step.commit_once(caller, effect, call, work.reserve_forward, effect.hooks.get("before"))
    if reserved.cause:
        return reserved
    if len(call.args) < len(effect.signature.parameters):
        # With the defaults that it was reserved with, which a deploy may have changed since.
        work = replace(work, args=Written(call.args, (await _reservation(caller, call.key)).notes))
    return await work.advance()


async def _reservation(caller: CallingWorkflow, key: str) -> Entry:
    return await attempt(caller.database, partial(journal.read, saga_id=caller.saga_id, key=key))


async def undo_effect(caller: CallingWorkflow, saga: SagaRef, effect: AnyEffect, key: str) -> Reply | None:
    """Settle whether it happened, and take it back if it did. Gives a reply only if that has to wait."""
    if await attempt(caller.database, lambda c: SagaCommit(c, caller, saga, f"undo:{key}").recorded):
        return None  # a person may have done it by hand
    reservation = await _reservation(caller, key)
    args = Written(reservation.arguments, reservation.notes)
    done = await _Settlement(caller, saga, effect, key, args, wanted=False, fenced=False).advance()
    if done.awaiting:
        return done
    entry = Entry("undo", "nothing", arguments=key)
    if not done.cause and effect.undoing:
        if effect.repeatable and (wait := await attempt(caller.database, partial(_stragglers, caller, effect, key))):
            return Reply(awaiting=key, seconds_left=wait, why="an earlier attempt may still land")
        entry = replace(entry, name=effect.undoing.name, version=effect.version)
        with_result = Written([*args.plain, done.result], {**(args.notes or {}), **(done.notes or {})} or None)
        reply = await _take_back(caller, saga, effect.undoing, key, with_result)
        if reply.awaiting or reply.cause:
            return reply if reply.awaiting else None
    elif not done.cause and reservation.has_undo and not effect.irreversible:
        raise missing_undo(key)
    elif not done.cause and effect.irreversible:
        entry = Entry("standing", effect.name, arguments=key)

    def record(connection: Connection) -> None:
        commit = SagaCommit(connection, caller, saga, f"undo:{key}")
        if not commit.recorded:
            commit.finish(entry)

    await attempt(caller.database, record)
    return None


def _stragglers(caller: CallingWorkflow, effect: AnyEffect, key: str, connection: Connection) -> float:
    """Seconds until none but the attempt that succeeded can land. One that did so after the undo would redo it."""
    row, now = effects.locked(connection, caller.saga_id, key)
    return max(0.0, (effect_policy.settled_at(row, effect) - now).total_seconds()) if len(row.unsettled) > 1 else 0.0


async def _take_back(caller: CallingWorkflow, saga: SagaRef, undoing: AnyEffect, key: str, args: Written) -> Reply:
    """A refusal is final for its try, so a later run that tries the undo again makes a new one."""
    was_told = await _has(caller, attention_key(f"undo:{key}", caller))
    for number in itertools.count(1):
        work = _Settlement(caller, saga, undoing, undo_try_key(key, number), args, wanted=True, fenced=False)
        was_known = await _has(caller, reply_key(work.key))
        await attempt_calling(caller.runtime, undoing.hooks.get("before"), work.reserve_backward)
        reply = await work.advance()
        if not reply.cause:
            return reply
        if not was_known or (was_told and not await _has(caller, undo_try_key(key, number + 1))):
            break
    problem = f"undo:{key} failed: {reply.cause}"
    await attempt(caller.database, lambda c: ask_for_attention(c, caller, saga, f"undo:{key}", problem))
    return reply


async def _has(caller: CallingWorkflow, key: str) -> bool:
    return await attempt(caller.database, partial(journal.has, saga_id=caller.saga_id, key=key))


def missing_undo(key: str) -> SetupError:
    return SetupError(f"This worker has no undo for {key}. Keep a step and its undo for as long as sagas need them.")


@dataclass(frozen=True)
class _Turn:
    """What to do outside the database next, and the row as it was when that was decided."""

    move: Move
    row: EffectRow
    at: datetime
    undo_reason: str | None
    may_fail: bool
    trace: str | None = None


@dataclass(frozen=True)
class _Settlement:
    """One effect, or one try at undoing one, from its reservation to its record."""

    caller: CallingWorkflow
    saga: SagaRef
    effect: AnyEffect
    key: str
    args: Written
    wanted: bool
    fenced: bool = True
    """Whether it stops once the saga is being undone."""

    def reserve_forward(self, commit: SagaCommit, finish: run_step.Finish) -> Reply:
        def conclude(reservation: Json, changes: list[Change]) -> Reply:
            if self.effect.point_of_no_return:
                # From now and not from its result, since it may be carried out at any moment. A "no" takes this back.
                commit.saga_row.no_return = commit.saga_row.no_return or self.key
            return finish(Written(reservation), changes)

        if cause := self._differs_from_lost_call(commit):
            return Reply(cause=cause)
        commit.require_leases()
        return self._reserve(commit, conclude)

    def _differs_from_lost_call(self, commit: SagaCommit) -> Cause | None:
        """What happened before a failover is the answer only to the same arguments."""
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

    def reserve_backward(self, connection: Connection) -> None:
        def conclude(reservation: Json, changes: list[Change]) -> None:
            plain, notes = self.args
            commit.finish(Entry("reservation", self.effect.name, "committed", plain, reservation, notes=notes), changes)

        commit = SagaCommit(connection, self.caller, self.saga, self.key)
        if not commit.recorded:
            self._reserve(commit, conclude)

    def _reserve(self, commit: SagaCommit, conclude: Callable[[Json, list[Change]], Result]) -> Result:
        def reserve(changes: list[Change]) -> Result:
            connection, saga_row = commit.connection, commit.saga_row
            # Not random: if a failover loses this commit, the provider must still see the same key.
            provider_key = effect_policy.provider_key(saga_row.installation, saga_row.id, self.key)
            # A row that is there already has been put back after a failover.
            effects.save(connection, EffectRow(saga_row.id, self.key, self.effect.name, provider_key), overwrite=False)
            saga_row.pending.pop(lost_effect_key(self.key), None)
            saga_row.pending[pending_effect(self.key)] = self.effect.name
            return conclude({"key": provider_key}, changes)

        return self._with_hook(commit, "before", self.effect.read_arguments(*self.args), reserve)

    def _with_hook(
        self, commit: SagaCommit, name: str, args: list[Any], conclude: Callable[[list[Change]], Result]
    ) -> Result:
        if name not in self.effect.bindings or is_orphan(self.key):
            return conclude([])
        return commit.call(self.effect.bindings[name], args, lambda _, changes: conclude(changes))

    async def advance(self) -> Reply:
        runtime, database = self.caller.runtime, self.caller.database
        while True:
            # From before the database notes the deadline, so that this worker's is never the later one.
            deadline = time.monotonic() + self.effect.timeout.total_seconds()
            try:
                turn = await attempt_calling(runtime, self.effect.hooks.get("after"), self._decide)
            except Exception as error:
                if isinstance(error, SagaLost) or classify(error) in (ErrorKind.OUTAGE, ErrorKind.CONFLICT):
                    raise
                turn = await attempt(database, partial(self._note_trouble, error=error))
            if isinstance(turn, Reply):
                return turn
            if turn.move in (Move.WAIT, Move.ASK):
                return await self._pause(turn)
            # A cancel does not cut a call short: how it ends is the one thing that the saga needs to know.
            await asyncio.shield(self.caller.runtime.in_background(self._carry_out(turn, deadline)))

    def _decide(self, connection: Connection) -> Reply | _Turn:
        commit = SagaCommit(connection, self.caller, self.saga, reply_key(self.key))
        saga_row = commit.saga_row
        if self.fenced and (cause := commit.barrier()):
            return Reply(cause=cause)
        if commit.recorded:
            meters.repeats.add(int(self.fenced), {"kind": "effect"})  # an undo only comes to look
            return run_step.reply_for(commit.recorded)
        row, now = self._locked(connection)
        is_held_back = row.finding and row.not_before and now < row.not_before
        move = Move.WAIT if row.finding else effect_policy.next_move(row, self.effect, now, wanted=self.wanted)
        if move is Move.DROP:
            row.finding = _dropped(row)
        elif move is Move.SEND and self.fenced and not row.unsettled:
            try:
                commit.require_leases()
            except Refused as refusal:
                row.finding = Finding("refused", asdict(refusal.as_cause()), "saga")
        self._remember_attempt(row)
        if row.finding and not is_held_back:
            return self._record(commit, row, row.finding)
        if move is Move.SEND:
            effect_policy.begin_attempt(row, self.effect, now)
        effects.save(connection, row)
        commit.finish_unrecorded()
        self._remember_attempt(row)
        return _Turn(move, row, now, commit.undo_reason, saga_row.no_return in (None, self.key), saga_row.trace)

    def _locked(self, connection: Connection) -> tuple[EffectRow, datetime]:
        """The effect's row, with any attempt that a failover has lost, and the database's time."""
        row, now = effects.locked(connection, self.caller.saga_id, self.key)
        if self.caller.known and (sent := self.caller.known.sent.get(self.key)):
            effect_policy.restore_attempt(row, sent)
        return row, now

    def _remember_attempt(self, row: EffectRow) -> None:
        if self.caller.known and (sent := effect_policy.latest_attempt(row)):
            self.caller.known.sent[self.key] = sent

    def _record(self, commit: SagaCommit, row: EffectRow, finding: Finding) -> Reply:
        saga_row, effect = commit.saga_row, self.effect

        def record(changes: list[Change]) -> Reply:
            if finding.outcome != "committed" and saga_row.no_return == self.key:
                saga_row.no_return = journal.other_final_call(commit.connection, saga_row.id, self.key)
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

    def _note_trouble(self, connection: Connection, error: Exception) -> _Turn:
        """What has happened cannot be refused, so an `after` that fails is tried again, and the call is not."""
        row, now = self._locked(connection)
        effect_policy.back_off(row, Report(error=describe(error)), now)
        effects.save(connection, row)
        connection.commit()
        return _Turn(Move.WAIT, row, now, None, may_fail=False)

    async def _pause(self, turn: _Turn) -> Reply:
        row, caller = turn.row, self.caller
        stalled = turn.move is Move.ASK or row.failures >= FAILURES_BEFORE_ATTENTION
        why = row.error or "its attempt has not reported back"
        if stalled:
            problem = f"The outcome of {self.key} is unknown" if row.unsettled else f"{self.key} keeps failing"
            problem = f"{f'{self.key} cannot be recorded' if row.finding else problem}: {why}"
            await attempt(
                caller.database, lambda c: ask_for_attention(c, caller, self.saga, reply_key(self.key), problem)
            )
        seconds = effect_policy.wait_for(row, self.effect, turn.at).total_seconds()
        return Reply(awaiting=self.key, seconds_left=seconds, why=why, stalled=stalled)

    async def _carry_out(self, turn: _Turn, deadline: float) -> None:
        runtime, saga_id = self.caller.runtime, self.caller.saga_id
        given = Attempt(
            turn.row.provider_key, saga_id, turn.undo_reason, deadline, runtime.registry.resources, runtime.database
        )
        if turn.move is Move.VERIFY:
            report, _ = await call_in_time(runtime, self.effect, "verify", given, self.args, turn.trace)
            return await self._note(turn, report)
        if self.caller.known and not self.effect.is_harmless:
            try:
                async with asyncio.timeout(given.seconds_left):
                    await self.caller.known.save_in_temporal()
            except Exception as error:
                unsent = Report(not_done=True, error=f"Temporal could not be told of it first: {describe(error)}")
                return await self._note(turn, unsent)
        runtime.fault_points.before_call(saga_id, self.key)
        report, running = await call_in_time(runtime, self.effect, "call", given, self.args, turn.trace)
        runtime.fault_points.after_call(saga_id, self.key)
        await self._note(turn, report)
        if running:
            runtime.in_background(self._note_late(turn, running))
        return None

    async def _note_late(self, turn: _Turn, running: asyncio.Task[Report]) -> None:
        report = await running
        if report.finding and report.finding.outcome != "failed":
            await self._note(turn, report)

    async def _note(self, turn: _Turn, report: Report) -> None:
        """Only this process knows how the call ended, so it outwaits an outage to say so."""
        give_up_at = time.monotonic() + _NOTING_PATIENCE_SECONDS
        while True:
            try:
                return await attempt(self.caller.database, partial(self._write_note, turn=turn, report=report))
            except SagaLost:
                # Here too, since the activity may have been cancelled, and then nothing waits for this.
                if self.caller.known:
                    await losses.report_loss(self.caller, activity.client(), self.caller.known.sent)
                raise
            except Exception:
                if time.monotonic() > give_up_at:
                    raise
                await asyncio.sleep(0.5)

    def _write_note(self, connection: Connection, turn: _Turn, report: Report) -> None:
        if not effects.exists(connection, self.caller.saga_id, self.key):
            raise SagaLost(self.caller.saga_id)
        row, now = self._locked(connection)
        number = turn.row.attempts
        was_written_off = number <= row.settled_through and turn.move is Move.SEND
        is_success = report.finding is not None and report.finding.outcome == "committed"
        # Either it was sent again on the strength of that "no", or the saga has gone on without it.
        too_late = was_written_off and is_success and (row.recorded or row.attempts > row.settled_through)
        if turn.move is Move.VERIFY:
            effect_policy.after_verify(row, turn.row, turn.at, report, self.effect, now, wanted=self.wanted)
        else:
            effect_policy.after_attempt(row, number, report, now, self.effect, may_fail=turn.may_fail)
        if not row.recorded:
            effects.save(connection, row)
        connection.commit()
        if too_late and not self.effect.repeatable:
            problem = f"An attempt of {self.key} landed after its settling time, when it had been taken not to have."
            ask_for_attention(connection, self.caller, self.saga, f"late:{self.key}", problem, lasting=True)


def _dropped(row: EffectRow) -> Finding:
    if row.ruling == "give_up":
        cause = Cause("refused", "given_up", f"a person says that {row.key} did not happen, and is not to")
        return Finding("refused", asdict(cause), "person")
    return Finding("failed", asdict(run_step.given_up(row.key)), "saga")
