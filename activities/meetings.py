"""The steps of a meeting. All but the first are tools of sub-agents, so the language model reads their docstrings."""

from datetime import datetime, timedelta
from typing import Annotated

from pydantic import AwareDatetime, Field
from sqlalchemy import delete, func, select

from activities.fields import FreeText
from activities.meeting_models import Draft, Slot, Work
from activities.policy import ApprovalPolicy, ModelChoice
from activities.tables import CalendarSlot, CrmRecord, EmailDraft
from stepwell import Refused, Transaction, step

Minutes = Annotated[int, Field(ge=5, le=24 * 60)]

_MAX_SLOTS_SHOWN = 200
_BOOKING_HORIZON = timedelta(days=3650)


@step
async def open_request(tx: Transaction) -> tuple[datetime, timedelta]:
    """Note the time, and how long an approval may take."""
    tx.resource(ModelChoice).require("a meeting")
    return (await tx.scalars(select(func.now()))).one(), tx.resource(ApprovalPolicy).timeout


@step
async def list_busy_times(tx: Transaction, organizer: str, after: AwareDatetime) -> list[Slot]:
    """List the organizer's next meetings after this time."""
    busy = select(CalendarSlot).where(CalendarSlot.owner == organizer.lower(), CalendarSlot.ends_at > after)
    rows = await tx.scalars(busy.order_by(CalendarSlot.ends_at).limit(_MAX_SLOTS_SHOWN))
    return [Slot(starts_at=row.starts_at, ends_at=row.ends_at) for row in rows]


@step
async def reserve_slot(
    tx: Transaction, organizer: str, topic: str, now: datetime, starts_at: AwareDatetime, minutes: Minutes
) -> Slot:
    """Reserve a time in the organizer's calendar."""
    if tx.state(Work).slot:
        raise Refused("already_reserved")
    if not now < starts_at < now + _BOOKING_HORIZON:
        raise Refused("bad_time", "it must be within the next ten years")
    slot = Slot(starts_at=starts_at, ends_at=starts_at + timedelta(minutes=minutes))
    # No database constraint prevents overlapping slots. This check is safe because the saga holds the calendar's lease.
    clash = select(CalendarSlot).where(
        CalendarSlot.owner == organizer.lower(), CalendarSlot.ends_at > starts_at, CalendarSlot.starts_at < slot.ends_at
    )
    if taken := await tx.scalar(clash.limit(1)):
        raise Refused("slot_taken", f"the organizer is busy until {taken.ends_at.isoformat()}")
    tx.add(CalendarSlot(workflow_id=tx.saga_id, owner=organizer.lower(), topic=topic, **slot.model_dump()))
    tx.update(slot=slot, calendar=organizer.lower())
    return slot


@reserve_slot.undo
async def free_slot(
    tx: Transaction, organizer: str, topic: str, now: datetime, starts_at: datetime, minutes: int, _: Slot
) -> None:
    await tx.execute(delete(CalendarSlot).where(CalendarSlot.workflow_id == tx.saga_id))
    tx.update(slot=None, calendar=None)


@step
async def save_draft(tx: Transaction, subject: FreeText, body: FreeText) -> None:
    """Save the invitation."""
    if tx.state(Work).draft:
        raise Refused("already_saved")
    tx.add(EmailDraft(workflow_id=tx.saga_id, subject=subject, body=body))
    tx.update(draft=Draft(subject=subject, body=body))


@save_draft.undo
async def discard_draft(tx: Transaction, subject: str, body: str, _: None) -> None:
    await tx.execute(delete(EmailDraft).where(EmailDraft.workflow_id == tx.saga_id))
    tx.update(draft=None)


@step
async def create_crm_record(tx: Transaction, invitees: list[str], note: FreeText) -> None:
    """Record the meeting in the CRM."""
    if tx.state(Work).crm_note:
        raise Refused("already_recorded")
    tx.add(CrmRecord(workflow_id=tx.saga_id, contact=", ".join(invitees), kind="meeting", note=note))
    tx.update(crm_note=note)


@create_crm_record.undo
async def delete_crm_record(tx: Transaction, invitees: list[str], note: str, _: None) -> None:
    await tx.execute(delete(CrmRecord).where(CrmRecord.workflow_id == tx.saga_id))
    tx.update(crm_note=None)
