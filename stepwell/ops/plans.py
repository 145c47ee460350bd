"""What recovery finds, and the fixed rules by which it chooses. Recovery's histories hold these: only add fields."""

from dataclasses import dataclass, field
from typing import Literal

from stepwell.errors import Cause
from stepwell.text.commands import command, stepwell_command

ASSESS = "recovery:assess"
RECORD = "recovery:record"
SWEEP = "recovery:sweep"
PRUNE = "retention:prune"
RECONCILE = "recovery:reconcile"
RECOVERY_WORKFLOW = "StepwellRecovery"
UNDO_WORKFLOW = "StepwellUndo"

WARNING_DEPTH = 2
STOPPING_DEPTH = 3

Action = Literal["resume", "undo"]


@dataclass(frozen=True)
class RecoveryRequest:
    """Without an `action`, the rules choose. `force` goes past the stop at a depth of three."""

    saga_id: str
    action: Action | None = None
    dry_run: bool = False
    force: bool = False
    by: str | None = None
    is_automatic: bool = False
    """The sweep started it, and no person has seen the plan."""


@dataclass(frozen=True)
class Check:
    """One effect, held against the outside world."""

    key: str
    verdict: Literal["as_recorded", "diverged", "missing", "unchecked", "unreachable", "unsettled", "unknown"]
    detail: str = ""


@dataclass(frozen=True)
class Facts:
    saga_id: str
    status: str
    workflow: str
    """How its workflow stands in Temporal: `running`, `terminated`, `timed_out` and so on, or `gone`."""
    no_return: str | None = None
    has_input: bool = True
    to_undo: list[str] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)
    forks: list[str] = field(default_factory=list)
    marks: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    recoveries: int = 0
    depth: int = 0
    """How many rounds of undoing it has had: its own, and each recovery's."""
    loss: str | None = None
    """What the database has lost, in words, if the saga is ahead of it."""
    lost_requests: list[str] = field(default_factory=list)
    """The lost requests and subtasks that were carried out, if at all, where the failover did not take them back."""
    is_subtask: bool = False
    is_unreadable: bool = False
    """The loss took the saga's key, so nothing says which effects it had."""


@dataclass(frozen=True)
class Plan:
    """`person` changes nothing, and neither does `nothing`, which means that all is well."""

    action: Literal["resume", "undo", "person", "nothing"]
    why: str
    facts: Facts
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Recovery:
    """What a recovery did. After a resume, the saga's own workflow is running again."""

    plan: Plan
    outcome: Literal["planned", "resumed", "undone", "handed_over", "nothing"]
    detail: str = ""


@dataclass(frozen=True)
class RecordCall:
    saga_id: str
    action: str
    why: str
    depth: int
    by: str | None
    accepts_loss: bool = False


@dataclass(frozen=True)
class UndoOrder:
    cause: Cause
    state: str | None
    only_strays: bool = False
    is_subtask: bool = False
    """Then it is undone even if it has completed."""


@dataclass(frozen=True)
class SweepRequest:
    recover: bool = False


@dataclass(frozen=True)
class ReconcileRequest:
    since_seconds: float


@dataclass(frozen=True)
class Reconciliation:
    """How many workflows were `checked`, and how many sagas are now marked as `ahead` of the database."""

    checked: int
    ahead: int


@dataclass(frozen=True)
class PruneRequest:
    keep_seconds: float


def recovery_id(saga_id: str) -> str:
    """One for each saga, so that two recoveries cannot overlap."""
    return f"recovery:{saga_id}"


def automatic_recovery(saga_id: str) -> RecoveryRequest:
    return RecoveryRequest(saga_id, by="the sweep", is_automatic=True)


def decide(facts: Facts, request: RecoveryRequest) -> Plan:
    name = facts.saga_id
    if facts.workflow == "running":
        advice = "To undo it, cancel it. For an effect whose outcome is unknown, use `stepwell resolve`."
        if facts.loss:
            terminate = command("temporal", "workflow", "terminate", "--workflow-id", name)
            return Plan("person", f"{facts.loss} Its workflow is still running. End it first: `{terminate}`.", facts)
        return Plan("person", f"The workflow {name} is running, so there is nothing to recover. {advice}", facts)
    if request.action:
        action, why = request.action, "A person chose this."
    elif isinstance(proposal := _propose(facts, request), Plan):
        return proposal
    else:
        action, why = proposal

    if obstacle := _against_resuming(facts) if action == "resume" else _against_undoing(facts, request):
        return Plan("person", obstacle if request.action else f"{why} {obstacle}", facts)
    worrying = _with(facts, "missing", *["diverged"] * (action == "resume"))
    warnings = [f"{check.key} has diverged: {check.detail}" for check in worrying]
    if facts.loss:
        warnings.append(f"{facts.loss} The events of those commits may have been delivered.")
    if action == "undo" and depth_after(facts) >= WARNING_DEPTH:
        warnings.append(f"This is round {depth_after(facts)} of undoing {name}. Recovery stops at {STOPPING_DEPTH}.")
    if action == "undo" and facts.forks:
        warnings.append(f"These forks rest on steps of {name}, and are not undone with it: {', '.join(facts.forks)}.")
    return Plan(action, why, facts, warnings)


def depth_after(facts: Facts) -> int:
    """Only closing a saga, once a person has done its last undo by hand, is not another round."""
    return facts.depth + bool(facts.to_undo or facts.strays)


def _propose(facts: Facts, request: RecoveryRequest) -> Plan | tuple[Action, str]:
    diverged = ", ".join(check.key for check in _with(facts, "diverged", "missing"))
    if facts.status not in ("running", "undoing"):
        if facts.marks or diverged:
            why = " ".join([*facts.marks, *([f"{diverged} is not as recorded."] if diverged else [])])
            return Plan("person", why + (" `--undo` takes back only such steps." if facts.strays else ""), facts)
        return Plan("nothing", f"{facts.saga_id} is {facts.status}, and needs no recovery.", facts)
    if facts.loss and (doubt := _doubt_after_loss(facts, request)):
        return Plan("person", f"{facts.loss} {doubt}", facts)
    if facts.status == "undoing" and not facts.to_undo:
        return "undo", "Nothing is left to undo, so it only has to be closed."
    if unknown := _with(facts, "unknown", "unreachable"):
        return Plan("person", f"{unknown[0].key} cannot be checked: {unknown[0].detail}", facts)
    if missing := _with(facts, "missing"):
        return Plan("person", f"There is no sign of {missing[0].key}, so its undo might take it back twice.", facts)
    if facts.recoveries and not facts.loss:
        return Plan("person", "It has been recovered before, so a person must choose `--resume` or `--undo`.", facts)
    if facts.status == "undoing":
        return "undo", "It was being undone."
    if diverged:
        return "undo", f"{diverged} is not as recorded."
    if facts.loss and facts.is_subtask:
        return "undo", "It is a subtask, and the saga that delegated it has been told that it failed."
    if facts.loss:
        return "resume", "Its lost steps run again. Its lost effects are taken from its history, or looked up."
    return "resume", "All is as recorded."


def _doubt_after_loss(facts: Facts, request: RecoveryRequest) -> str | None:
    choose = "Then choose `--resume` or `--undo`."
    if request.is_automatic:
        return f"A person must start its recovery, with `{stepwell_command('recover', facts.saga_id)}`."
    if facts.is_unreadable:
        return f"Look for its effects at their providers. {choose}"
    if facts.lost_requests:
        return f"Find out what became of {', '.join(facts.lost_requests)}. {choose}"
    return None


def _against_resuming(facts: Facts) -> str | None:
    if facts.status != "running":
        return f"{facts.saga_id} is {facts.status}, so it cannot go forward."
    if not facts.has_input and not facts.loss:
        return "Its input was too large to keep. To resume it, start the same workflow id with the same input."
    return None


def _against_undoing(facts: Facts, request: RecoveryRequest) -> str | None:
    if facts.status not in ("running", "undoing") and not facts.strays:
        return f"{facts.saga_id} is {facts.status}, so there is nothing to undo."
    if facts.no_return and not facts.strays:
        return f"{facts.saga_id} is past its point of no return, {facts.no_return}, so it can only be resumed."
    if facts.forks and not request.action:
        return f"It has forks ({', '.join(facts.forks)}), so only a person may choose `--undo`."
    if (facts.to_undo or facts.strays) and depth_after(facts) >= STOPPING_DEPTH and not request.force:
        return (
            f"Undoing {facts.saga_id} has failed {facts.depth} times, so recovery stops here. Do what is left by hand "
            "and say so with `stepwell resolve`, or add `--force` once the cause is fixed."
        )
    return None


def _with(facts: Facts, *verdicts: str) -> list[Check]:
    return [check for check in facts.checks if check.verdict in verdicts]
