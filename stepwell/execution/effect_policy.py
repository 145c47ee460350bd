"""The rules that keep an effect from being repeated blindly. They work on its row and the time, and do no I/O.

An attempt is unsettled while it may have been carried out, or still may be. It is settled when its outcome is learned,
or when its settling time has passed and a `verify` or a person says that it did not happen.
"""

from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum, auto
from uuid import NAMESPACE_OID, uuid5

from stepwell.definitions.effect import AnyEffect
from stepwell.protocol.messages import SentAttempt
from stepwell.store.effects import EffectOutcome, EffectRow
from stepwell.timing import retry

_SHORTEST_WAIT = timedelta(milliseconds=250)
_LONGEST_WAIT = timedelta(days=1)


class NextAction(Enum):
    """What to do next about an effect."""

    SEND = auto()
    VERIFY = auto()
    DROP = auto()
    """Record that the effect did not happen, and do not send it."""
    WAIT = auto()
    ASK_OPERATOR = auto()
    """Ask a person, since nothing else can tell whether it happened."""


@dataclass(frozen=True)
class CallReport:
    """How one call of an effect, or of its `verify`, ended."""

    finding: EffectOutcome | None = None
    not_done: bool = False
    error: str | None = None
    retry_after: timedelta | None = None


def next_action(row: EffectRow, effect: AnyEffect, now: datetime, *, may_send: bool) -> NextAction:
    """Decide what to do next. `may_send` is false once the saga only needs to know whether the effect happened."""
    can_verify = "verify" in effect.hooks
    if row.unsettled and row.ruling and now >= settled_at(row, effect) and not can_verify:
        _assume_not_done(row)
    may_send = may_send and row.ruling != "give_up"
    if not may_send and (not row.unsettled or (effect.repeatable and not effect.undoing)):
        return NextAction.DROP
    if row.not_before and now < row.not_before:
        return NextAction.WAIT
    if not row.unsettled:
        return NextAction.SEND
    if row.ruling:
        return NextAction.VERIFY if now >= settled_at(row, effect) else NextAction.WAIT

    # A provider may replay a stored error for as long as the key lives, so after one retry, verify before each.
    retried = can_verify and row.attempts - row.settled_through > 1
    if key_is_still_valid(row, effect, now) and (may_send or not (effect.irreversible or retried)):
        return NextAction.VERIFY if retried and row.verified < row.attempts else NextAction.SEND
    if can_verify:
        return NextAction.VERIFY
    return NextAction.WAIT if row.in_flight and row.deadline and now < row.deadline else NextAction.ASK_OPERATOR


def wait_for(row: EffectRow, effect: AnyEffect, now: datetime) -> timedelta:
    """Return how long to wait before deciding again."""
    if row.not_before and now < row.not_before:
        return row.not_before - now
    # Wait as long again as it has taken so far, so that a wait of weeks adds little to the workflow's history.
    wait = min(max(now - (row.sent_at or now), _SHORTEST_WAIT), _LONGEST_WAIT)
    moments = [row.deadline, settled_at(row, effect)] if row.deadline else []
    return min([wait, *(moment - now for moment in moments if moment > now)])


def settled_at(row: EffectRow, effect: AnyEffect) -> datetime:
    """Return the time after which the latest attempt can no longer arrive at the provider."""
    assert row.deadline
    return row.deadline + effect.settling


def begin_attempt(row: EffectRow, effect: AnyEffect, now: datetime) -> None:
    """Count a new attempt as unsettled. The row must be committed before the attempt is sent."""
    if row.ruling:
        # Under the old key, the provider would replay the error that made a person step in.
        row.provider_key, row.ruling = provider_key(row.provider_key, str(row.attempts)), None
    if not row.unsettled:
        row.key_since = now
    row.attempts += 1
    row.unsettled.append(row.attempts)
    row.sent_at, row.deadline, row.in_flight = now, now + effect.timeout, True


def latest_attempt(row: EffectRow) -> SentAttempt | None:
    """Return the latest attempt, for a receipt, or `None` if it is certain that nothing was carried out."""
    if not (row.key_since and row.deadline and (row.unsettled or row.finding)):
        return None
    return SentAttempt(row.attempts, row.provider_key, row.key_since.isoformat(), row.deadline.isoformat())


def restore_attempt(row: EffectRow, sent: SentAttempt) -> None:
    """If a failover has lost the record of this attempt, put it back as one whose outcome is unknown."""
    if row.attempts >= sent.number:
        return
    row.attempts, row.provider_key, row.ruling, row.in_flight = sent.number, sent.provider_key, None, False
    row.unsettled.append(sent.number)
    row.key_since, row.deadline = datetime.fromisoformat(sent.key_since), datetime.fromisoformat(sent.deadline)
    row.sent_at, row.error = row.sent_at or row.key_since, "the database has lost the record of an attempt"


def after_attempt(
    row: EffectRow, number: int, report: CallReport, now: datetime, effect: AnyEffect, *, may_fail: bool
) -> None:
    """Update the row with how the attempt `number` ended. Without `may_fail`, a failure is retried."""
    row.in_flight &= number != row.attempts
    finding = report.finding
    if number <= row.settled_through:
        # The attempt outlived its settling time and was assumed not done, so only a success changes anything.
        if finding and finding.outcome == "committed":
            set_outcome(row, finding)
        return
    # A failure, such as a revoked credential, says nothing of an earlier attempt. A refusal is the provider's answer.
    if finding and (finding.outcome != "failed" or (may_fail and (effect.repeatable or row.unsettled == [number]))):
        set_outcome(row, finding)
        return
    if report.not_done and number in row.unsettled:
        row.unsettled.remove(number)
    back_off(row, report, now)


def after_verify(
    row: EffectRow,
    asked: EffectRow,
    at: datetime,
    report: CallReport,
    effect: AnyEffect,
    now: datetime,
    *,
    may_send: bool,
) -> None:
    """Update the row with what `verify` found. `asked` is the row as it was `at` the time of asking."""
    if report.finding and report.finding.outcome != "failed":
        set_outcome(row, report.finding)
        return
    if row.attempts != asked.attempts:
        return
    row.verified = row.attempts
    says_no = report.not_done and not report.finding
    if (says_no or asked.ruling) and at >= settled_at(row, effect):
        _assume_not_done(row)
    elif not says_no:
        back_off(row, report, now)
    elif next_action(row, effect, now, may_send=may_send) is NextAction.VERIFY:
        row.not_before = now + min(wait_for(row, effect, now), max(settled_at(row, effect) - now, timedelta(0)))


def set_outcome(row: EffectRow, finding: EffectOutcome) -> None:
    """Store the effect's outcome, unless one is known already."""
    if not row.finding:
        row.finding, row.not_before = finding, None


def provider_key(*parts: str | None) -> str:
    """Return the idempotency key for these parts, which is the same in every process."""
    return str(uuid5(NAMESPACE_OID, ascii(parts)))


def key_is_still_valid(row: EffectRow, effect: AnyEffect, now: datetime) -> bool:
    """Return whether an attempt that is sent now would arrive while the provider still remembers the key."""
    if effect.repeatable or not (effect.key_lifetime and row.key_since):
        return effect.repeatable
    return now + effect.timeout + effect.settling - row.key_since < effect.key_lifetime


def _assume_not_done(row: EffectRow) -> None:
    row.unsettled, row.settled_through, row.in_flight = [], row.attempts, False


def back_off(row: EffectRow, report: CallReport, now: datetime) -> None:
    """Count a failure, and set the earliest time of the next attempt."""
    row.failures += 1
    row.error = report.error
    retry_after = report.retry_after.total_seconds() if report.retry_after else None
    row.not_before = now + timedelta(seconds=retry.EFFECT.delay(row.failures, retry_after=retry_after))
