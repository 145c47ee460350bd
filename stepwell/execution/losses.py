"""Find the commits that Temporal's history has and the database lacks, and mark the saga as needing attention."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from sqlalchemy import Connection
from temporalio import activity
from temporalio.client import Client

from stepwell.definitions.definition import DEFAULT_TIMEOUT
from stepwell.definitions.effect import Effect
from stepwell.definitions.registry import Registry
from stepwell.errors import CANCELLED, Cause
from stepwell.execution import lost_effects
from stepwell.execution.attention import add_problem, report_problem
from stepwell.execution.commit import LOST, SagaCommit
from stepwell.execution.history import EffectCall, RunHistory, runs_of
from stepwell.execution.receipts import MOST_REPORTED, short_id
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import logger, run_transaction
from stepwell.protocol.keys import (
    OUTERMOST,
    is_orphan,
    is_request,
    key_being_undone,
    lost_effect_key,
    reply_key,
    scope_in,
    without_scope,
)
from stepwell.protocol.messages import Receipt, SagaRef, SentAttempt, Start
from stepwell.protocol.values import digest
from stepwell.store import committing, effects, journal, queries, scopes
from stepwell.store.errors import describe, is_worth_waiting_for
from stepwell.store.journal import Entry, SagaRow
from stepwell.store.queries import Origin
from stepwell.store.scopes import ScopeRow
from stepwell.timing.retry import DATABASE_OUTAGE, retry

# A saga that has ended has nothing to recover, and its mark lasts until a person dismisses it.
LOST_AFTER_END = f"late:{LOST}"
LOSS_ATTENTION_KEYS = (LOST, LOST_AFTER_END)

_MOST_NAMED = 20
_OUTAGE_SECONDS = 600


@dataclass
class Loss:
    """The commits of one saga that its database lacks."""

    workflow_type: str = ""
    start: Start | None = None
    evidence: set[str] = field(default_factory=set)
    """The ids of what is missing. They are recorded, so that one loss is reported once."""
    keys: list[str] = field(default_factory=list)
    """The journal keys that are missing, oldest first."""
    effects: dict[str, EffectCall] = field(default_factory=dict)
    sent: dict[str, SentAttempt] = field(default_factory=dict)
    no_return: str | None = None
    undo_cause: Cause | None = None
    scope_no_return: dict[str, str] = field(default_factory=dict)
    scope_undo_causes: dict[str, Cause] = field(default_factory=dict)
    is_unreadable: bool = False
    is_subtask: bool = False
    children: list[str] = field(default_factory=list)
    graph_effects: list[str] = field(default_factory=list)
    """The effects that were sent within a graph's round, and so have no arguments in the history either."""
    has_unknown_effects: bool = False
    """A graph may have sent more of the lost effects than its receipt had room for."""

    def summary(self) -> dict[str, Any]:
        """Return what the journal keeps of the loss for a recovery to read."""
        return {
            "keys": self.keys,
            "unreadable": self.is_unreadable,
            "subtask": self.is_subtask,
            "children": self.children,
            "graph_effects": self.graph_effects,
            "unknown_effects": self.has_unknown_effects,
        }

    def applied_to(self, status: str, no_return: str | None) -> tuple[str, str | None]:
        """Return the saga's true status and point of no return, given those that the database has."""
        if status != "running" or no_return:
            return status, no_return
        if self.no_return:
            # A request can be withdrawn only by its own row, so that one is left to a person.
            return status, None if is_request(self.no_return) else self.no_return
        # What it had undone may be undone in the outside world, so it must never go forward again.
        return "undoing" if self.undo_cause else status, None

    def describe(self) -> str:
        """Return the problem as `stepwell list` shows it."""
        names = _some_of(self.keys) or "its latest records"
        unreadable = " Its key was lost too, so its history cannot be read." if self.is_unreadable else ""
        return f"The database has lost commits that were reported to the workflow: {names}.{unreadable}"

    def describe_graph_effects(self) -> str | None:
        """Return what a person must check however the saga ends, if there is anything."""
        problems = []
        if self.graph_effects:
            problems.append(
                f"{_some_of(self.graph_effects)} was sent by a graph, and the database has lost its arguments. Check "
                "at the provider that it is as the journal says, and take it back by hand if the journal lacks it."
            )
        if self.has_unknown_effects:
            problems.append("A graph lost more effects than can be named. Look for them at their providers.")
        return " ".join(problems) or None


def _some_of(keys: list[str]) -> str:
    more = f" and {len(keys) - _MOST_NAMED} more" if len(keys) > _MOST_NAMED else ""
    return ", ".join(keys[:_MOST_NAMED]) + more


async def find_loss(
    caller: CallingWorkflow, client: Client, sent: Mapping[str, SentAttempt] | None = None, *, every_run: bool = False
) -> Loss | None:
    """Compare the saga's histories with the database, and return a loss that is not recorded yet. It writes nothing.

    An activity of the saga itself passes `sent`, which adds the attempts and the commits that only it knows of. Earlier
    runs are read only back to one that has a commit in the database, unless `every_run` is set, which also finds a loss
    that a new start of the id has hidden.
    """
    runs = []
    # Each history is read before the database, which is therefore never behind it unless commits were lost.
    async for run in runs_of(client, caller.saga_id):
        runs.append(run)
        if every_run:
            continue
        if await run_transaction(caller.database, partial(_has_surviving_commit, saga_id=caller.saga_id, run=run)):
            break
    if runs and sent is not None and caller.known and caller.known.latest:
        runs[0].replies.append(("", caller.known.latest))
    compare = partial(_compare, registry=caller.runtime.registry, saga_id=caller.saga_id, runs=runs[::-1])
    return await run_transaction(caller.database, partial(compare, sent=sent or {}))


async def report_loss(
    caller: CallingWorkflow, client: Client, sent: Mapping[str, SentAttempt] | None = None, *, every_run: bool = False
) -> Loss | None:
    """Find a loss as `find_loss` does, and record it. The saga then goes no further until it is recovered."""
    if loss := await find_loss(caller, client, sent, every_run=every_run):
        caller = replace(caller, workflow_type=loss.workflow_type, known=None, scope=OUTERMOST, shared=None)
        await run_transaction(caller.database, partial(_record, caller=caller, loss=loss))
    return loss


def watch_for_lost_effects(caller: CallingWorkflow) -> None:
    """Check, in the background, the effects of a graph's round that ends without a reply.

    If the round was cancelled, no receipt of it reaches the history, and only this process knows what it has sent.
    """
    if not (caller.known and caller.known.sent):
        return
    sent, client = dict(caller.known.sent), activity.client()

    async def check() -> None:
        find = partial(lost_effects.with_lost_attempts, saga_id=caller.saga_id, sent=sent)
        if await run_transaction(caller.database, find):
            await report_loss(caller, client, sent)

    async def check_patiently() -> None:
        try:
            await retry(check, DATABASE_OUTAGE, when=is_worth_waiting_for, within=_OUTAGE_SECONDS)
        except Exception as error:
            logger.warning("The effects of %r could not be checked: %s", caller.saga_id, describe(error))

    caller.runtime.in_background(check_patiently())


def _has_surviving_commit(connection: Connection, saga_id: str, run: RunHistory) -> bool:
    """Return whether the database has a commit that this run knew of, and so every commit from before the run."""
    checkpoints = {receipt.checkpoint for receipt in run.receipts}
    return journal.missing_commits(connection, saga_id, checkpoints) != checkpoints


def _compare(
    connection: Connection, registry: Registry, saga_id: str, runs: list[RunHistory], sent: Mapping[str, SentAttempt]
) -> Loss | None:
    """Return what the database lacks of these runs, which are oldest first."""
    origin = queries.origin(connection, saga_id)
    if not runs or (origin and origin.retired):
        return None
    receipts = [receipt for run in runs for receipt in run.receipts]
    if _is_another_databases(connection, runs[-1], receipts):
        return None

    loss = Loss(runs[0].workflow_type, _start_of(runs), is_unreadable=any(run.is_unreadable for run in runs))
    missing = journal.missing_commits(connection, saga_id, {receipt.checkpoint for receipt in receipts})
    for run in runs:
        loss.is_subtask |= (run.parent_id or "").startswith("subtask:")
        loss.children += run.children
        loss.effects |= {key: call for key, call in run.effects.items() if call.reply or key not in loss.effects}
        loss.sent |= run.sent
        loss.scope_undo_causes |= run.scope_undo_causes
        if _is_missing_without_receipts(connection, run, origin):
            loss.evidence.add(run.run_id)
    loss.sent |= sent
    # The rows of a pruned scope are not lost, but in its archive.
    pruned = scopes.archived(connection, saga_id)
    loss.sent = {key: attempt for key, attempt in loss.sent.items() if scope_in(key) not in pruned}
    loss.effects = {key: call for key, call in loss.effects.items() if scope_in(key) not in pruned}
    loss.scope_undo_causes = {key: cause for key, cause in loss.scope_undo_causes.items() if key not in pruned}
    behind = lost_effects.with_lost_attempts(connection, saga_id, loss.sent)
    loss.evidence |= missing | {f"{key}:{loss.sent[key].number}" for key in behind}
    if loss.evidence <= journal.reported_losses(connection, saga_id):
        return None

    reported = [key for run in runs for key in _keys_reported(run) if scope_in(key) not in pruned]
    recorded = journal.keys_of(connection, saga_id)
    loss.keys = [key for key in dict.fromkeys([*reported, *behind]) if key not in recorded or key in behind]
    to_undo = [
        key for run in runs for key in run.to_undo if scope_in(key) not in pruned and registry.effect_for_key(key)
    ]
    loss.graph_effects = [
        key
        for key in dict.fromkeys([*behind, *to_undo])
        if key not in recorded and key not in loss.effects and _needs_checking(registry, key)
    ]
    # An effect leaves a receipt only once this many later ones have their outcomes.
    loss.has_unknown_effects = any(
        sum(key in loss.sent and reply_key(key) not in recorded for key in receipt.sent) >= MOST_REPORTED
        for receipt in receipts
        if receipt.checkpoint in missing
    )
    loss.no_return = max(receipts, key=lambda receipt: receipt.seq).no_return if receipts else None
    for receipt in sorted((one for one in receipts if one.checkpoint in missing), key=lambda one: one.seq):
        touched = {scope_in(key) for key in receipt.keys}
        loss.scope_no_return = {scope: key for scope, key in loss.scope_no_return.items() if scope not in touched}
        loss.scope_no_return |= receipt.scope_no_return
    loss.undo_cause = next((run.undo_cause for run in runs if run.undo_cause), None)
    if not loss.undo_cause and runs[-1].was_cancelled and not loss.no_return:
        loss.undo_cause = CANCELLED
    return loss


def _needs_checking(registry: Registry, key: str) -> bool:
    """Return whether an effect matters once its arguments are lost. An undo or an orphan gets them from elsewhere."""
    effect = registry.effect_for_key(key)
    return not (key_being_undone(key) or is_orphan(key) or (isinstance(effect, Effect) and effect.is_harmless))


def _is_another_databases(connection: Connection, run: RunHistory, receipts: list[Receipt]) -> bool:
    """Return whether the saga belongs to another database that shares the namespace.

    A backup from before the first worker started has no installation id, and gets a new one. So a saga on this worker's
    own task queue counts as this database's, whatever its receipts say.
    """
    if run.task_queue == activity.info().task_queue:
        return False
    installation = short_id(effects.installation_id(connection))
    return any(receipt.installation not in (None, installation) for receipt in receipts)


def _start_of(runs: list[RunHistory]) -> Start:
    first = runs[0]
    is_the_sagas_own = first.start and not first.workflow_type.startswith("Stepwell")
    return first.start if first.start and is_the_sagas_own else Start(first.task_queue, None)


def _is_missing_without_receipts(connection: Connection, run: RunHistory, origin: Origin | None) -> bool:
    """Judge by the saga's status alone, for a run that a worker of format 1 made or whose key was lost."""
    if not (run.is_unreadable or (run.saw_saga_end and not run.receipts)):
        return False
    if origin:
        return origin.status not in ("completed", "undone", "dismissed")
    # Nothing in such a run names its database, so its type has to be one that this database has seen.
    return queries.has_workflow_type(connection, run.workflow_type)


def _keys_reported(run: RunHistory) -> list[str]:
    keys = []
    for subject, receipt in run.replies:
        if receipt and receipt.keys:
            keys += receipt.keys
        elif ("#" in subject or "@" in subject) and not without_scope(subject).startswith(("mirror", "lease:")):
            keys.append(subject)
    return keys


def _record(connection: Connection, caller: CallingWorkflow, loss: Loss) -> None:
    origin = queries.origin(connection, caller.saga_id)
    connection.rollback()
    state_model = origin.state_model if origin else None
    ref = SagaRef(state=state_model, start=None if origin and origin.task_queue else loss.start)
    claim = caller.claim(f"loss:{digest(sorted(loss.evidence))[-12:]}")
    claim = replace(claim, scopes=[*loss.scope_undo_causes, *loss.scope_no_return])
    [claimed] = committing.claim(connection, [claim], DEFAULT_TIMEOUT)
    commit = SagaCommit(connection, caller, ref, claim.key, claimed=claimed)
    if commit.recorded:
        return
    saga_row, problem = commit.saga_row, loss.describe()
    forward_was_open = saga_row.status in ("mirrored", "running")
    if saga_row.status == "mirrored":
        # Its input's digest is not in the history. The run that resumes it supplies that.
        saga_row.status, saga_row.workflow_type = "running", loss.workflow_type
    status, saga_row.no_return = loss.applied_to(saga_row.status, saga_row.no_return)
    if status != saga_row.status:
        saga_row.status, saga_row.cause, saga_row.depth = "undoing", loss.undo_cause, max(saga_row.depth, 1)

    if forward_was_open:
        _restore_scopes(saga_row, loss)
    unreserved = lost_effects.restore(commit, loss.effects if forward_was_open else {}, loss.sent)
    entry = Entry("loss", "commits", arguments=sorted(loss.evidence), result=loss.summary())
    events = [add_problem(saga_row, LOST_AFTER_END if saga_row.has_ended else LOST, problem)]
    if to_check := loss.describe_graph_effects():
        # This outlasts the recovery. Without their arguments, nothing can undo the effects or compare a repeat.
        events.append(add_problem(saga_row, f"late:{claim.key}", to_check))
    if not unreserved:
        commit.finish(entry, events)
    else:
        commit.record_without_commit(entry, events)
    for number, (key, held) in enumerate(unreserved.items(), 1):
        commit = SagaCommit(connection, caller, SagaRef(state=state_model), lost_effect_key(key))
        commit.saga_row.pending[commit.key] = held.name
        (commit.finish if number == len(unreserved) else commit.record_without_commit)(held)
    report_problem(caller, problem)


def _restore_scopes(saga_row: SagaRow, loss: Loss) -> None:
    """Keep a scope that was being undone from going forward again, and one past a point of no return from undoing."""
    for key in [*loss.scope_undo_causes, *loss.scope_no_return]:
        scope = saga_row.scopes.setdefault(key, ScopeRow(key))
        saga_row.format = 2
        if scope.status != "running":
            continue
        if cause := loss.scope_undo_causes.get(key):
            scope.status, scope.cause, scope.no_return = "undoing", cause, None
        elif not is_request(no_return := loss.scope_no_return[key]):
            scope.no_return = scope.no_return or no_return
