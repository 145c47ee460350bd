"""The wait for one approval, which the first decision ends. `approval_terms.py` extends it to those with terms."""

import asyncio

from temporalio import workflow

from stepwell.protocol.approvals import ApprovalStatus
from stepwell.protocol.messages import Approval, ApprovalReply, AskCall, DecideCall, Decision, Verdict
from stepwell.protocol.names import ASK, DECIDE
from stepwell.saga.approval_details import show_waiting
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.wakeups import start_timer
from stepwell.text.escaping import printable


class ApprovalWait:
    """Asks for one approval, and has the database record a decision or the expiry."""

    def __init__(self, tracker: CallTracker, call: AskCall) -> None:
        self.call = call
        self.approval_id: str | None = None
        """Set once the database has been asked."""
        self.status: ApprovalStatus | None = None
        """The latest reply, if the approval has terms."""
        self._tracker = tracker
        self._decisions = tracker.run.decisions
        self._wakeups = tracker.run.wakeups
        self._wakeup_count = 0
        self._timer: asyncio.Task[None] | None = None

    async def until_decided(self) -> Approval:
        """Return the approval once it has a decision."""
        while (approval := await self._ask()).decision is None:
            try:
                await self._await_news(approval)
            finally:
                self._stop_timer()
            if submitted := self._decisions.first_for(approval):
                approval = await self._record(approval, submitted.verdict)
            elif not self._was_woken():
                approval = await self._record(approval, Verdict("expired"))
            if approval.decision:
                break
        return approval

    async def _ask(self) -> Approval:
        self._wakeup_count = self._wakeups.approval_wakeup_count
        self._decisions.asks_in_flight += 1
        try:
            approval = await self._send_ask(f"Ask a person to approve: {self.call.name}")
        finally:
            self._decisions.asks_in_flight -= 1
            self._wakeups.notify()
        self.approval_id = approval.id
        self._decisions.start_waiting(approval, self.status)
        return approval

    async def _await_news(self, approval: Approval) -> None:
        """Wait for a decision, for the expiry, or for a reason to ask the database again."""
        decisions, wakeups = self._decisions, self._wakeups
        if not decisions.first_for(approval):
            show_waiting(decisions)
            if approval.seconds_left is not None and not self._timer:
                self._timer = start_timer(approval.seconds_left, f"Wait for a decision on: {approval.name}")
                self._timer.add_done_callback(lambda _: wakeups.notify())
        await wakeups.wait_until(
            lambda: decisions.first_for(approval) or self._was_woken() or (self._timer and self._timer.done())
        )

    def _was_woken(self) -> bool:
        return self._wakeups.approval_wakeup_count > self._wakeup_count

    def _stop_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    async def _send_ask(self, summary: str) -> Approval:
        return await self._send(ASK, self.call, summary)

    async def _record(self, approval: Approval, verdict: Verdict) -> Approval:
        call = DecideCall(self._tracker.next_saga_ref(), approval.id, verdict)
        return await self._send(DECIDE, call, summary_of_recording(approval.name, verdict))

    async def _send(self, activity: str, call: object, summary: str) -> Approval:
        reply = await self._tracker.run.dispatcher.call(activity, call, ApprovalReply, summary)
        self._tracker.record_reply(reply.cause)
        if reply.approval is None:
            raise terms_changed(self.call.name)
        return reply.approval


def describe(name: str, verdict: Verdict | Decision) -> str:
    """Describe a decision in a few words, such as `shipment approved by ops`."""
    by = f" by {verdict.by}" if verdict.by else ""
    reason = f" ({verdict.reason})" if verdict.reason else ""
    return f"{name} {verdict.outcome}{by}{reason}"


def summary_of_recording(name: str, verdict: Verdict) -> str:
    """Return what Temporal's web UI shows for the activity that records a decision."""
    return printable(f"Record the decision: {describe(name, verdict)}", limit=100)


def terms_changed(name: str) -> Exception:
    """Return the error for a replay whose code asks for another kind of approval than its history did."""
    return workflow.NondeterminismError(
        f"The history asked for the approval {name} with another `approvers`, `exclude` or `answer`. "
        "Use workflow.patched for the change."
    )
