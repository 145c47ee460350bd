"""Say in Temporal's web UI which approvals a workflow waits for, and how to answer them."""

import json
from typing import Any

from temporalio import workflow

from stepwell.protocol.approvals import ApprovalStatus, describe_approvers
from stepwell.protocol.messages import Approval
from stepwell.saga.decisions import DecisionQueue
from stepwell.text.commands import command, stepwell_command


def show_waiting(decisions: DecisionQueue) -> None:
    """Show the waiting approvals, below any details that the workflow has set itself."""
    workflow_details = workflow.get_current_details().removesuffix(decisions.shown_details)
    decisions.shown_details = "".join(
        _instructions_for(approval, decisions.statuses.get(approval.id)) for approval in decisions.waiting.values()
    )
    workflow.set_current_details(workflow_details + decisions.shown_details)


def _instructions_for(approval: Approval, status: ApprovalStatus | None) -> str:
    info = workflow.info()
    decision: dict[str, Any] = {"by": "your name", "id": approval.id}
    about = [approval.name, *_describe_terms(status)] if status else [approval.name]
    if status and status.terms.answer is not None:
        decision["value"] = (
            json.loads(status.first_value) if status.first_value else status.terms.answer.get("default", {})
        )
    lines = [
        ["temporal", "workflow", "signal", "--workflow-id", info.workflow_id, "--name", "approve"],
        ["--input", json.dumps(decision)],
    ]
    if info.namespace != "default":
        lines.append(["--namespace", info.namespace])
    shell_command = " \\\n      ".join(command(*line) for line in lines)
    # Names and ids are other people's text, and only a code block keeps Markdown from reading them.
    description = "\n    ".join(about)
    return (
        f"\n\nWaiting for a person to approve:\n\n    {description}\n\n"
        f"To approve, run this. To reject, use `--name reject`.\n\n    {shell_command}"
    )


def _describe_terms(status: ApprovalStatus) -> list[str]:
    terms = status.terms
    lines = describe_approvers(
        status.approved_by, terms.approvers, terms.approvers - len(status.counted), terms.exclude
    )
    if terms.answer is not None and not status.counted:
        lines.append(
            f'Fill in "value". To see its fields, run: {stepwell_command("show", workflow.info().workflow_id)}'
        )
    return lines
