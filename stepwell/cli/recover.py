"""`stepwell recover`."""

import asyncio
import sys
from functools import partial

from temporalio.client import Client

from stepwell.app import App
from stepwell.cli.output import print_json, print_table, say
from stepwell.cli.prompts import confirm, login_name
from stepwell.cli.temporal import require_worker, with_client
from stepwell.errors import SetupError
from stepwell.execution.workflow_status import pinned_version
from stepwell.ops.messages import Action, Plan, Recovery, recovery_id
from stepwell.ops.operations import Operations
from stepwell.text.commands import stepwell_command

_PLAN_HEADINGS = {
    "resume": "Plan: resume.",
    "undo": "Plan: undo.",
    "person": "Needs manual action:",
    "nothing": "Plan: do nothing.",
}
_RECOVERY_TIMEOUT_SECONDS = 60


def recover(
    saga_id: str,
    action: Action | None,
    *,
    dry_run: bool,
    force: bool,
    confirmed: bool,
    as_json: bool,
    current_version: bool,
) -> None:
    """Print the recovery plan and, once it is confirmed, carry it out. Exit with 1 if the saga needs manual action."""

    async def run(client: Client, action: Action | None, *, dry_run: bool) -> Recovery:
        operations = Operations(client)
        await require_worker(client, await operations.task_queue_of(saga_id))
        try:
            async with asyncio.timeout(_RECOVERY_TIMEOUT_SECONDS):
                return await operations.recover(
                    saga_id, action, dry_run=dry_run, force=force, by=login_name(), current_version=current_version
                )
        except TimeoutError:
            advice = "Is a worker running?" if dry_run else f"It continues in the workflow {recovery_id(saga_id)}."
            if dry_run and not current_version and (version := await pinned_version(client, saga_id)):
                advice = f"Start a worker of the saga's pinned build, {version.build_id}, or add --current-version."
            show = stepwell_command("show", saga_id)
            raise SetupError(f"Stopped waiting for the recovery. {advice} See `{show}`.") from None

    recovery = with_client(App(), partial(run, action=action, dry_run=True))
    plan = recovery.plan
    if not as_json:
        _print_plan(plan)
    if not dry_run and plan.action in ("resume", "undo"):
        # A plan that the operator confirms becomes their choice. With only --yes, the rules choose again on new facts.
        chosen = action if confirmed else plan.action
        confirm(f"{plan.action.capitalize()} the saga?", confirmed=confirmed)
        recovery = with_client(App(), partial(run, action=chosen, dry_run=False))
        if not as_json:
            outcome = "needs manual action" if recovery.outcome == "handed_over" else recovery.outcome
            say(f"{saga_id}: {outcome}. {recovery.detail}".rstrip())
    if as_json:
        print_json(recovery)
    if recovery.outcome == "handed_over" or recovery.plan.action == "person":
        sys.exit(1)


def _print_plan(plan: Plan) -> None:
    facts = plan.facts
    say(f"{facts.saga_id}: the saga is {facts.status}, and its workflow is {facts.workflow.replace('_', ' ')}.")
    if facts.checks:
        say()
        rows = [(check.key, check.verdict.replace("_", " "), check.detail) for check in facts.checks]
        print_table(["Effect", "Check", "Detail"], rows, wrap=["Detail"])
    say()
    say(f"{_PLAN_HEADINGS[plan.action]} {plan.why}")
    if plan.action == "undo" and (facts.to_undo or facts.strays):
        say(f"To undo, in this order: {', '.join(facts.to_undo or facts.strays)}")
    if plan.action == "undo" and facts.final_scopes:
        say(f"Final scopes, which stay as they are: {facts.final_scopes:,}")
    if plan.action == "resume" and facts.was_continued:
        say("The workflow begins again where it last continued as new.")
    if plan.action == "resume" and facts.interrupted_scopes:
        say(f"Scopes that are undone, since their handlers have gone: {', '.join(facts.interrupted_scopes)}")
    for warning in plan.warnings:
        say(f"Warning: {warning}")
