"""The names and messages of recovery and maintenance. Workflow histories store them, so only add fields."""

from dataclasses import dataclass, field
from typing import Literal

from stepwell.errors import Cause

ASSESS = "recovery:assess"
RECORD = "recovery:record"
SWEEP = "recovery:sweep"
PRUNE = "retention:prune"
RECONCILE = "recovery:reconcile"
RECOVERY_WORKFLOW = "StepwellRecovery"
UNDO_WORKFLOW = "StepwellUndo"


Action = Literal["resume", "undo"]


@dataclass(frozen=True)
class RecoveryRequest:
    """The input of the recovery workflow. The fields are the arguments of `Operations.recover`."""

    saga_id: str
    action: Action | None = None
    dry_run: bool = False
    force: bool = False
    by: str | None = None
    is_automatic: bool = False
    """Whether the sweep started the recovery, so that no operator has seen the plan."""


@dataclass(frozen=True)
class Check:
    """The result of comparing one effect's journal entry with what its `verify` finds.

    Attributes:
        key: The effect's journal key.
        verdict: `as_recorded` if the two agree, and `diverged` if they differ. `missing` if the effect has an undo and
            `verify` does not find it done. `unchecked` if it is recorded and has no `verify`. `unreachable` if `verify`
            could not be run. `unsettled` if the outcome is not recorded, and the saga can settle it by itself.
            `unknown` if only an operator can settle it.
        detail: An explanation of the verdict.
    """

    key: str
    verdict: Literal["as_recorded", "diverged", "missing", "unchecked", "unreachable", "unsettled", "unknown"]
    detail: str = ""


@dataclass(frozen=True)
class Facts:
    """What recovery found out about a saga. The lists are cut at 200 items.

    Attributes:
        saga_id: The saga's id.
        status: The saga's status in the database.
        workflow: The workflow's status in Temporal, such as `running`, `terminated` or `timed_out`, or else `gone`.
        no_return: The key of the point of no return, if the saga has passed one.
        has_input: Whether the workflow's input was stored, so that recovery can start it again.
        to_undo: The keys that an undo would compensate, newest first.
        strays: In a completed saga, the keys of committed steps that the workflow's last run did not take.
        forks: The ids of the saga's forks.
        marks: The problems for which the saga needs attention, other than being stranded.
        checks: The checks of the saga's effects, with those that found a problem first.
        recoveries: How many recoveries the journal records.
        depth: How many rounds of undoing the saga has had, its own and those of recoveries.
        loss: A description of the commits that the database has lost, if it has lost any.
        lost_requests: The keys of lost requests and subtasks that were handled, if at all, outside this database,
            so that the failover did not roll them back.
        is_subtask: Whether the saga is another's subtask. This is filled in only after a loss.
        is_unreadable: Whether the saga's encryption key was lost too, so that its effects are unknown.
        open_scopes: The keys of the scopes that have neither completed nor been undone.
        interrupted_scopes: Those of them that a message's handler began. A resumed workflow undoes them.
        stuck_scopes: In a saga that is being undone, the final scopes that stopped past a point of no return.
        final_scopes: How many final scopes have completed. An undo leaves them as they are.
        was_continued: Whether a resumed workflow begins where the saga last continued as new, and not at its start.
        messages: The names of the workflow's own signals and updates that its last run was given.
        lost_graph_effects: The keys of lost effects that a graph had sent. Their arguments are lost too.
        has_unknown_effects: Whether a graph lost more effects than Temporal's history names.
    """

    saga_id: str
    status: str
    workflow: str
    no_return: str | None = None
    has_input: bool = True
    to_undo: list[str] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)
    forks: list[str] = field(default_factory=list)
    marks: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    recoveries: int = 0
    depth: int = 0
    loss: str | None = None
    lost_requests: list[str] = field(default_factory=list)
    open_children: list[str] = field(default_factory=list)
    """After a loss, the child workflows whose own sagas have not ended."""
    is_subtask: bool = False
    is_unreadable: bool = False
    open_scopes: list[str] = field(default_factory=list)
    interrupted_scopes: list[str] = field(default_factory=list)
    stuck_scopes: list[str] = field(default_factory=list)
    final_scopes: int = 0
    was_continued: bool = False
    messages: list[str] = field(default_factory=list)
    lost_graph_effects: list[str] = field(default_factory=list)
    has_unknown_effects: bool = False


@dataclass(frozen=True)
class Plan:
    """The action that recovery chose for a saga.

    Attributes:
        action: `resume` or `undo`, `person` if the saga needs manual action, or `nothing` if it needs no recovery.
        why: The reason for the action, in sentences for an operator.
        facts: What the choice was based on.
        warnings: Risks that do not prevent the action.
    """

    action: Literal["resume", "undo", "person", "nothing"]
    why: str
    facts: Facts
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Recovery:
    """The result of a recovery.

    Attributes:
        plan: The plan that recovery made.
        outcome: `planned` after a dry run, `resumed` once the saga's workflow is running again, `undone`,
            `handed_over` if the saga needs manual action, or `nothing` if it needed no recovery.
        detail: For `handed_over`, the reason.
    """

    plan: Plan
    outcome: Literal["planned", "resumed", "undone", "handed_over", "nothing"]
    detail: str = ""


@dataclass(frozen=True)
class RecordCall:
    """The input of the activity that writes a recovery to the saga's journal."""

    saga_id: str
    action: str
    why: str
    depth: int
    by: str | None
    accepts_loss: bool = False


@dataclass(frozen=True)
class UndoRequest:
    """The input of the workflow that undoes a saga from its journal."""

    cause: Cause
    state: str | None
    only_strays: bool = False
    is_subtask: bool = False
    """A subtask is undone even if it has completed."""


@dataclass(frozen=True)
class SweepRequest:
    """The input of the sweep workflow."""

    recover: bool = False


@dataclass(frozen=True)
class ReconcileRequest:
    """The input of the reconcile workflow."""

    since_seconds: float


@dataclass(frozen=True)
class Reconciliation:
    """The result of comparing Temporal's histories with the database.

    Attributes:
        checked: How many workflows were checked.
        ahead: How many sagas are now marked as having commits that the database has lost.
    """

    checked: int
    ahead: int


@dataclass(frozen=True)
class PruneRequest:
    """The input of the prune workflow."""

    keep_seconds: float


def recovery_id(saga_id: str) -> str:
    """Return the id of a saga's recovery workflow. There is one id for each saga, so recoveries cannot overlap."""
    return f"recovery:{saga_id}"


def automatic_recovery(saga_id: str) -> RecoveryRequest:
    """Return the request with which the sweep recovers a saga."""
    return RecoveryRequest(saga_id, by="the sweep", is_automatic=True)
