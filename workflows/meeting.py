"""A meeting: an orchestrator plans it, and sub-agents book it, write the invitation and record it."""

import re
from datetime import timedelta

from temporalio import workflow

from activities.agents import planner
from activities.mail import Email, send_email
from activities.meeting_models import Brief, MeetingRequest, MeetingResult, MeetingState, Plan, Work
from activities.meetings import open_request
from activities.smtp_gateway import RefusedRecipient
from stepwell import Refused, Saga, StepwellError, Subtask
from workflows.meeting_tasks import BookSlotWorkflow, DraftEmailWorkflow, RecordMeetingWorkflow


@workflow.defn
class MeetingWorkflow:
    """Arranges a meeting from a request in free text, or undoes what it can and says why."""

    def __init__(self) -> None:
        self.refused: list[RefusedRecipient] = []

    @workflow.run
    async def run(self, request: MeetingRequest) -> MeetingResult:
        saga = Saga(request, state=MeetingState)
        try:
            async with saga:
                work = await self.arrange(saga, request)
        except StepwellError as error:
            was_sent = send_email.name in saga.left_standing
            if saga.status != "undone" or (error.type in ("NotConfigured", "ModelRejected") and not was_sent):
                raise
            return MeetingResult(
                status="undone",
                email_sent=was_sent,
                refused_recipients=self.refused,
                undone=saga.undone,
                reason=error.message,
            )
        return MeetingResult(status="booked", email_sent=True, refused_recipients=self.refused, **dict(work))

    async def arrange(self, saga: Saga, request: MeetingRequest) -> Work:
        now, approve_within = await saga.run(open_request)
        plan = check_plan(await planner.run(saga, request.model_dump_json(exclude_defaults=True)), request)
        brief = Brief(**dict(plan), now=now)

        booked, drafted = await saga.delegate(
            Subtask("calendar", BookSlotWorkflow.run, brief, into="work"),
            Subtask("draft", DraftEmailWorkflow.run, brief, into="work"),
        )
        email = invitation_email(plan, booked | drafted)
        record = Subtask("crm", RecordMeetingWorkflow.run, brief, into="work")
        # A booking without its calendar is from before this order of work. After a reset or a restart the patch alone
        # would ask again for an approval that is on record with another subject.
        if booked.calendar and workflow.patched("shop-approve-whole-meeting"):
            # No model runs after the email, which cannot be unsent, and the approver sees all that the models chose.
            [recorded] = await saga.delegate(record)
            about = dict(email) | {"calendar": booked.calendar, "topic": plan.topic, "crm_note": recorded.crm_note}
            await self.invite(saga, email, about, approve_within)
        else:
            await self.invite(saga, email, email, approve_within)
            await saga.delegate(record)
        await self.invite_deferred(saga, email)
        return (await saga.state(MeetingState)).work

    async def invite(self, saga: Saga, email: Email, about: object, approve_within: timedelta) -> None:
        """Send the invitation, once a person has approved `about`."""
        await saga.approval("invitation", about=about, timeout=approve_within, require_id=True)
        refused = await saga.run(send_email, email)
        self.refused = refused or []

    async def invite_deferred(self, saga: Saga, email: Email) -> None:
        """Send the invitation again to recipients that the server deferred. Each round reaches at least one."""
        while deferred := [recipient.address for recipient in self.refused if recipient.is_temporary]:
            if not workflow.patched("shop-invite-deferred"):
                return
            try:
                refused_again = await saga.run(send_email, email.model_copy(update={"to": deferred}))
            except Refused:
                return  # The others have their invitation, so the meeting goes ahead.
            permanent = [recipient for recipient in self.refused if not recipient.is_temporary]
            self.refused = permanent + (refused_again or [])


def check_plan(plan: Plan, request: MeetingRequest) -> Plan:
    """Return the plan with its final organizer and invitees. A model may pick them from the text, but invent none."""
    given = {word.strip(".'").lower() for word in re.findall(r"[\w.+'-]+@[\w.-]+", request.request)}
    if invented := [address for address in plan.invitees if address.lower() not in given and not request.invitees]:
        raise Refused("unknown_invitee", invented[0])
    if not (invitees := request.invitees or plan.invitees):
        raise Refused("no_invitees", "give their email addresses")
    is_named = request.organizer or is_named_in(request.request, plan.organizer)
    if not is_named and workflow.patched("shop-check-organizer"):
        raise Refused("unknown_organizer", plan.organizer)
    return plan.model_copy(update={"invitees": invitees, "organizer": request.organizer or plan.organizer})


def is_named_in(text: str, name: str) -> bool:
    """Return whether the text has the name, in any case, and not only as a part of a word or of an address."""
    return bool(re.search(rf"(?<![\w@])(?<!\w[.+-]){re.escape(name)}(?![\w@]|[.+-]\w)", text, re.I | re.ASCII))


def invitation_email(plan: Plan, work: Work) -> Email:
    assert work.slot and work.draft
    when = f"{work.slot.starts_at:%Y-%m-%d %H:%M} to {work.slot.ends_at:%H:%M} (UTC{work.slot.starts_at:%z})"
    return Email(to=plan.invitees, subject=work.draft.subject, body=f"{work.draft.body}\n\nWhen: {when}\n")
