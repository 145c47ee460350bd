"""Ask for an approval, wait for a person, and record the decision."""

import asyncio
import json
from datetime import timedelta

from temporalio import workflow

from stepwell.errors import Refused
from stepwell.protocol.messages import Approval, ApprovalReply, AskCall, DecideCall, Decision, Verdict
from stepwell.protocol.names import ASK, DECIDE
from stepwell.protocol.values import digest, to_plain
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.wakeups import start_timer
from stepwell.text.commands import command
from stepwell.text.escaping import printable

# The name under which `RunState.calls` counts all approvals. It is stored in histories.
_APPROVAL_COUNT = ":approvals"
_REFUSAL_REASONS = {"rejected": "rejected", "expired": "approval_expired"}


class Approvals:
    """Runs the approvals of one saga."""

    def __init__(self, tracker: CallTracker) -> None:
        self._tracker = tracker
        self._run = tracker.run
        self._decisions = tracker.run.decisions
        self._wakeups = tracker.run.wakeups
        self._own_details = ""

    async def wait(
        self, name: str, about: object, timeout: timedelta | None, *, require_id: bool, key: object
    ) -> Decision:
        """Ask for an approval and return its decision, as `Saga.approval` describes."""
        if not name or name != printable(name, limit=100):
            raise ValueError("The name of an approval must be 1 to 100 printable characters.")
        if not self._decisions.is_listening:
            raise TypeError("A workflow with approvals must leave the signals `approve` and `reject` to its saga.")
        subject = to_plain(about, f"The subject of the approval {name}", round_trip=False)
        fingerprint = digest([name, subject, None if key is None else str(key)])
        journal_key = self._take_interrupted_key(fingerprint) or self._run.key_for(f"approval:{name}", key)

        self._run.calls.numbered[_APPROVAL_COUNT] += 1
        is_first = self._run.calls.numbered[_APPROVAL_COUNT] == 1
        if is_first and require_id:
            self._decisions.require_ids()
        seconds = None if timeout is None else max(0.0, timeout.total_seconds())
        call = AskCall(self._tracker.next_saga_ref(), journal_key, name, subject, seconds, is_first and not require_id)
        return await self._tracker.track(self._await_decision(call, fingerprint), cancel_on_close=True)

    def _take_interrupted_key(self, fingerprint: str) -> str | None:
        keys = self._run.current_calls.interrupted_approvals.pop(fingerprint, [])
        if len(keys) > 1:
            self._run.current_calls.interrupted_approvals[fingerprint] = keys[1:]
        return keys[0] if keys else None

    async def _await_decision(self, call: AskCall, fingerprint: str) -> Decision:
        approval = None
        try:
            while approval is None or approval.decision is None:
                wakeup_count = self._wakeups.approval_wakeup_count
                approval = await self._ask(call)
                if approval.decision is None and (verdict := await self._await_verdict(approval, wakeup_count)):
                    approval = await self._record(approval, verdict)
        except BaseException:
            self._run.current_calls.interrupted_approvals.setdefault(fingerprint, []).append(call.key)
            raise
        finally:
            if approval:
                self._decisions.waiting.pop(approval.id, None)
                self._wakeups.notify()

        decision = approval.decision
        self._decisions.resolve(approval, decision)
        if call.takes_unnamed:
            self._decisions.require_ids()
        self.show_waiting()
        if decision.outcome != "approved":
            raise Refused(_REFUSAL_REASONS[decision.outcome], _describe(call.name, decision))
        return decision

    async def _ask(self, call: AskCall) -> Approval:
        self._decisions.asks_in_flight += 1
        try:
            approval = await self._send(ASK, call, f"Ask a person to approve: {call.name}")
        finally:
            self._decisions.asks_in_flight -= 1
            self._wakeups.notify()
        self._decisions.waiting[approval.id] = approval
        return approval

    async def _await_verdict(self, approval: Approval, wakeup_count: int) -> Verdict | None:
        """Return a person's verdict, or `expired`. Return `None` if the database must be asked again."""
        decisions, wakeups = self._decisions, self._wakeups

        def was_woken() -> bool:
            return wakeups.approval_wakeup_count > wakeup_count

        timer: asyncio.Task[None] | None = None
        if not decisions.first_for(approval):
            self.show_waiting()
            if approval.seconds_left is not None:
                timer = start_timer(approval.seconds_left, f"Wait for a decision on: {approval.name}")
                timer.add_done_callback(lambda _: wakeups.notify())
        try:
            await wakeups.wait_until(lambda: decisions.first_for(approval) or was_woken() or (timer and timer.done()))
        finally:
            if timer:
                timer.cancel()
        if submitted := decisions.first_for(approval):
            return submitted.verdict
        return None if was_woken() else Verdict("expired")

    async def _record(self, approval: Approval, verdict: Verdict) -> Approval:
        summary = printable(f"Record the decision: {_describe(approval.name, verdict)}", limit=100)
        return await self._send(DECIDE, DecideCall(self._tracker.next_saga_ref(), approval.id, verdict), summary)

    async def _send(self, activity: str, call: object, summary: str) -> Approval:
        reply = await self._run.dispatcher.call(activity, call, ApprovalReply, summary)
        self._tracker.record_reply(reply.cause)
        assert reply.approval
        return reply.approval

    def show_waiting(self) -> None:
        """Show the waiting approvals in the web UI, below any details that the workflow has set itself."""
        workflow_details = workflow.get_current_details().removesuffix(self._own_details)
        self._own_details = "".join(_instructions_for(approval) for approval in self._decisions.waiting.values())
        workflow.set_current_details(workflow_details + self._own_details)


def _describe(name: str, verdict: Verdict | Decision) -> str:
    by = f" by {verdict.by}" if verdict.by else ""
    reason = f" ({verdict.reason})" if verdict.reason else ""
    return f"{name} {verdict.outcome}{by}{reason}"


def _instructions_for(approval: Approval) -> str:
    info = workflow.info()
    lines = [
        ["temporal", "workflow", "signal", "--workflow-id", info.workflow_id, "--name", "approve"],
        ["--input", json.dumps({"by": "your name", "id": approval.id})],
    ]
    if info.namespace != "default":
        lines.append(["--namespace", info.namespace])
    shell_command = " \\\n      ".join(command(*line) for line in lines)
    # Names and ids are other people's text, and only a code block keeps Markdown from reading them.
    return (
        f"\n\nWaiting for a person to approve:\n\n    {approval.name}\n\n"
        f"To approve, run this. To reject, use `--name reject`.\n\n    {shell_command}"
    )
