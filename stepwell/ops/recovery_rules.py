"""The fixed rules by which recovery chooses to resume a saga, undo it, or leave it to an operator.

This runs in workflow code, so a rule that changes the chosen action needs `workflow.patched`.
"""

from stepwell.ops.messages import Action, Check, Facts, Plan, RecoveryRequest
from stepwell.text.commands import command, stepwell_command

WARNING_DEPTH = 2
"""From this round of undoing on, the plan carries a warning."""
STOPPING_DEPTH = 3
"""This round of undoing, and any later one, runs only with `force`."""

_OPEN_STATUSES = ("running", "undoing")
_CHOOSE = "run `stepwell recover` with `--resume` or `--undo`"
_UNKNOWN_EFFECTS = (
    "A graph lost more effects than can be named, and resuming would send them again. Look for them at their "
    "providers, then run `stepwell recover` with `--undo`, or finish by hand and run `stepwell resolve --dismiss`."
)


def choose_plan(facts: Facts, request: RecoveryRequest) -> Plan:
    """Return the plan for a saga: the requested action or the rules' own choice, unless something prevents it."""
    if facts.workflow == "running":
        return _plan_for_running_workflow(facts)
    plan = Plan(request.action, "An operator chose this action.", facts) if request.action else _propose(facts, request)
    if plan.action == "resume":
        obstacle = _obstacle_to_resuming(facts)
    elif plan.action == "undo":
        obstacle = _obstacle_to_undoing(facts, request)
    else:
        return plan
    if obstacle:
        return Plan("person", obstacle if request.action else f"{plan.why} {obstacle}", facts)
    return Plan(plan.action, plan.why, facts, _warnings(facts, plan.action))


def depth_after_undo(facts: Facts) -> int:
    """Return how many rounds of undoing the saga will have had. Closing one with nothing to undo is not a round."""
    return facts.depth + bool(facts.to_undo or facts.strays)


def _plan_for_running_workflow(facts: Facts) -> Plan:
    if facts.loss:
        terminate = command("temporal", "workflow", "terminate", "--workflow-id", facts.saga_id)
        return Plan("person", f"{facts.loss} Its workflow is still running. End it first: `{terminate}`.", facts)
    why = (
        f"The workflow {facts.saga_id} is running, so there is nothing to recover. To undo the saga, cancel the "
        "workflow. For an effect whose outcome is unknown, run `stepwell resolve`."
    )
    return Plan("person", why, facts)


def _propose(facts: Facts, request: RecoveryRequest) -> Plan:
    """Choose an action when the operator named none. The first rule that applies wins."""

    def manual(why: str) -> Plan:
        return Plan("person", why, facts)

    diverged = ", ".join(check.key for check in _checks_with(facts, "diverged", "missing"))
    if facts.status not in _OPEN_STATUSES:
        return _plan_for_ended_saga(facts, diverged)
    if facts.loss and (advice := _manual_action_after_loss(facts, request)):
        return manual(f"{facts.loss} {advice}")
    if facts.stuck_scopes and not facts.to_undo:
        return manual(
            f"The scope {facts.stuck_scopes[0]} stopped past its point of no return, and the rest is undone. Finish "
            f"its work by hand, then run `{stepwell_command('resolve', facts.saga_id)} --dismiss`."
        )
    if facts.status == "undoing" and not facts.to_undo:
        return Plan("undo", "Nothing is left to undo, so the saga only has to be closed.", facts)
    if unknown := _checks_with(facts, "unknown", "unreachable"):
        return manual(f"{unknown[0].key} cannot be checked: {unknown[0].detail}")
    if missing := _checks_with(facts, "missing"):
        return manual(
            f"The provider has no record of {missing[0].key}, so undoing it might reverse it twice. "
            f"Check with the provider, then {_CHOOSE}."
        )
    if facts.recoveries and not facts.loss:
        return manual(f"The saga has been recovered before, so an operator must choose: {_CHOOSE}.")
    if facts.status == "undoing":
        return Plan("undo", "The saga was being undone when its workflow ended.", facts)
    if diverged:
        return Plan("undo", f"{diverged} is not as recorded.", facts)
    if facts.loss and facts.is_subtask:
        return Plan("undo", "The saga is a subtask, and its parent can no longer rely on its result.", facts)
    if facts.loss:
        why = "The lost steps run again. The lost effects are read from the workflow's history, or looked up."
        return Plan("resume", why, facts)
    return Plan("resume", "No effect was found to differ from the journal.", facts)


def _plan_for_ended_saga(facts: Facts, diverged: str) -> Plan:
    problems = list(facts.marks)
    if diverged:
        problems.append(f"{diverged} is not as recorded.")
    if not problems:
        return Plan("nothing", f"{facts.saga_id} is {facts.status}, and needs no recovery.", facts)
    if facts.strays:
        problems.append("`--undo` undoes only the steps that the workflow's last run did not take.")
    return Plan("person", " ".join(problems), facts)


def _manual_action_after_loss(facts: Facts, request: RecoveryRequest) -> str | None:
    if request.is_automatic:
        return f"An operator must start the recovery, with `{stepwell_command('recover', facts.saga_id)}`."
    if facts.is_unreadable:
        return f"Look for the saga's effects at their providers, then {_CHOOSE}."
    if facts.open_children and facts.status == "running":
        # A resumed parent starts its children again, and would fail with one that cannot run.
        return f"First recover its children, and let them end: {', '.join(facts.open_children)}."
    if facts.lost_requests:
        return f"Find out the outcome of {', '.join(facts.lost_requests)}, then {_CHOOSE}."
    if facts.has_unknown_effects:
        return _UNKNOWN_EFFECTS
    if facts.lost_graph_effects:
        return (
            f"A graph sent {', '.join(facts.lost_graph_effects)}, which an undo cannot take back, and a resumed graph "
            f"may call with other arguments. Look at the provider, then {_CHOOSE}."
        )
    return None


def _obstacle_to_resuming(facts: Facts) -> str | None:
    if facts.status != "running":
        return f"{facts.saga_id} is {facts.status}, so it cannot be resumed."
    if facts.has_unknown_effects:
        return _UNKNOWN_EFFECTS
    if not facts.has_input and not facts.loss:
        return "The saga's input was too large to keep. To resume it, start the same workflow id with the same input."
    return None


def _obstacle_to_undoing(facts: Facts, request: RecoveryRequest) -> str | None:
    if facts.status not in _OPEN_STATUSES and not facts.strays:
        return f"{facts.saga_id} is {facts.status}, so there is nothing to undo."
    if facts.no_return and not facts.strays:
        return f"{facts.saga_id} is past its point of no return, {facts.no_return}, so it can only be resumed."
    if facts.forks and not request.action:
        return f"The saga has forks ({', '.join(facts.forks)}), so only an operator may choose `--undo`."
    if (facts.to_undo or facts.strays) and depth_after_undo(facts) >= STOPPING_DEPTH and not request.force:
        return (
            f"Undoing {facts.saga_id} has failed {facts.depth} times, so recovery stops here. Undo the rest by hand "
            "and record that with `stepwell resolve`, or fix the cause and add `--force`."
        )
    return None


def _warnings(facts: Facts, action: Action) -> list[str]:
    suspect = _checks_with(facts, "missing", "diverged") if action == "resume" else _checks_with(facts, "missing")
    warnings = [f"{check.key} has diverged: {check.detail}" for check in suspect]
    if facts.loss:
        warnings.append(f"{facts.loss} The events of those commits may have been delivered.")
    if action == "resume" and facts.messages:
        warnings.append(
            f"The workflow is not given its old messages again ({', '.join(facts.messages)}). Calls in their handlers "
            "are safe. A call without key= that the run method makes for a new one gets an old one's recorded result."
        )
    if action == "undo":
        depth = depth_after_undo(facts)
        if depth >= WARNING_DEPTH:
            warnings.append(f"This is round {depth} of undoing {facts.saga_id}. Recovery stops at {STOPPING_DEPTH}.")
        if facts.forks:
            forks = ", ".join(facts.forks)
            warnings.append(f"These forks inherited steps of {facts.saga_id}, and are not undone with it: {forks}.")
    return warnings


def _checks_with(facts: Facts, *verdicts: str) -> list[Check]:
    return [check for check in facts.checks if check.verdict in verdicts]
