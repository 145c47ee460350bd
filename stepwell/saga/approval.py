"""Ask, wait for a person, and record the answer."""

import asyncio
import json
from collections.abc import Coroutine
from datetime import timedelta
from typing import Any

from temporalio import workflow

from stepwell.errors import Refused
from stepwell.protocol.messages import Approval, ApprovalReply, AskCall, DecideCall, Decision, Verdict
from stepwell.protocol.names import ASK, DECIDE
from stepwell.protocol.values import digest, to_plain
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.dispatch import start
from stepwell.text.commands import command
from stepwell.text.escaping import printable

_ASKED = ":approvals"
_REFUSALS = {"rejected": "rejected", "expired": "approval_expired"}


class Approvals:
    def __init__(self, calls: CallTracker) -> None:
        self._calls = calls
        self._run = calls.run
        self._mailbox = calls.run.mailbox
        self._own_details = ""
        self._doubts = 0
        # The seed changes only on a reset, after which the journal may hold a decision that the history lacks.
        workflow.register_random_seed_callback(lambda _seed: self._look_again())
        self._run.answers.on_decision = self._look_again

    def wait(
        self, name: str, about: object, timeout: timedelta | None, *, require_id: bool, key: object
    ) -> Coroutine[Any, Any, Decision]:
        if not name or name != printable(name, limit=100):
            raise ValueError("The name of an approval must be 1 to 100 printable characters.")
        if not self._mailbox.listening:
            raise TypeError("A workflow with approvals must leave the signals `approve` and `reject` to its saga.")
        subject = to_plain(about, f"The subject of the approval {name}", round_trip=False)
        topic = digest([name, subject, None if key is None else str(key)])
        resumable = self._run.interrupted.pop(topic, [])
        journal_key = resumable.pop(0) if resumable else self._run.key_for(f"approval:{name}", key)
        if resumable:
            self._run.interrupted[topic] = resumable
        self._run.counts[_ASKED] += 1
        first = self._run.counts[_ASKED] == 1
        if first and require_id:
            self._mailbox.demand_ids()
        seconds = None if timeout is None else max(0.0, timeout.total_seconds())
        return self._see_through(
            AskCall(self._calls.ref(), journal_key, name, subject, seconds, first and not require_id), topic
        )

    async def _see_through(self, ask: AskCall, topic: str) -> Decision:
        approval = None
        try:
            while approval is None or approval.decision is None:
                wakeup_count = self._doubts
                approval = await self._ask(ask)
                if approval.decision is None and (verdict := await self._verdict(approval, wakeup_count)):
                    approval = await self._record(approval, verdict)
        except BaseException:
            self._run.interrupted.setdefault(topic, []).append(ask.key)
            raise
        finally:
            if approval:
                self._mailbox.waiting.pop(approval.id, None)
                self._mailbox.wake()

        decision = approval.decision
        self._mailbox.settle(approval, decision)
        if ask.takes_unnamed:
            self._mailbox.demand_ids()
        self.show_waiting()
        if decision.outcome != "approved":
            raise Refused(_REFUSALS[decision.outcome], _in_words(ask.name, decision))
        return decision

    async def _ask(self, ask: AskCall) -> Approval:
        self._mailbox.asking += 1
        try:
            approval = await self._call(ASK, ask, f"Ask a person to approve: {ask.name}")
        finally:
            self._mailbox.asking -= 1
            self._mailbox.wake()
        self._mailbox.waiting[approval.id] = approval
        return approval

    async def _verdict(self, approval: Approval, wakeup_count: int) -> Verdict | None:
        """What a person said, or that nobody did in time. `None` if the journal must be asked again."""
        mailbox = self._mailbox
        timer: asyncio.Task[None] | None = None
        if not mailbox.ballot_for(approval):
            self.show_waiting()
            if approval.seconds_left is not None:
                summary = f"Wait for a decision on: {approval.name}"
                timer = start(workflow.sleep(max(approval.seconds_left, 0.001), summary=summary))
                timer.add_done_callback(lambda _: mailbox.wake())
        try:
            await mailbox.until(
                lambda: mailbox.ballot_for(approval) or self._doubts > wakeup_count or (timer and timer.done())
            )
        finally:
            if timer:
                timer.cancel()
        if ballot := mailbox.ballot_for(approval):
            return ballot.vote.verdict
        return None if self._doubts > wakeup_count else Verdict("expired")

    async def _record(self, approval: Approval, verdict: Verdict) -> Approval:
        summary = printable(f"Record the decision: {_in_words(approval.name, verdict)}", limit=100)
        return await self._call(DECIDE, DecideCall(self._calls.ref(), approval.id, verdict), summary)

    async def _call(self, activity: str, call: object, summary: str) -> Approval:
        reply = await self._run.dispatcher.call(activity, call, ApprovalReply, summary)
        self._calls.heard(reply.cause)
        assert reply.approval
        return reply.approval

    def _look_again(self) -> None:
        self._doubts += 1
        self._mailbox.wake()

    def show_waiting(self) -> None:
        """Say in the web UI what the workflow waits for, below whatever it has put there itself."""
        theirs = workflow.get_current_details().removesuffix(self._own_details)
        self._own_details = "".join(_how_to_answer(approval) for approval in self._mailbox.waiting.values())
        workflow.set_current_details(theirs + self._own_details)


def _in_words(name: str, verdict: Verdict | Decision) -> str:
    by = f" by {verdict.by}" if verdict.by else ""
    return f"{name} {verdict.outcome}{by}" + (f" ({verdict.reason})" if verdict.reason else "")


def _how_to_answer(approval: Approval) -> str:
    info = workflow.info()
    lines = [
        ["temporal", "workflow", "signal", "--workflow-id", info.workflow_id, "--name", "approve"],
        ["--input", json.dumps({"by": "your name", "id": approval.id})],
        *([] if info.namespace == "default" else [["--namespace", info.namespace]]),
    ]
    pasted = " \\\n      ".join(command(*line) for line in lines)
    # Names and ids are other people's text, and only a code block keeps Markdown from reading them.
    return (
        f"\n\nWaiting for a person to approve:\n\n    {approval.name}\n\n"
        f"To approve, run this. To reject, use `--name reject`.\n\n    {pasted}"
    )
