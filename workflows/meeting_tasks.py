"""A meeting's sub-agents. What counts is what their tools committed, and never what their model says it did."""

from typing import Any

from temporalio import workflow

from activities.agents import drafter, recorder, scheduler
from activities.meeting_models import Brief, Work
from stepwell import Refused, Saga
from stepwell.agents import DurableAgent


@workflow.defn
class BookSlotWorkflow:
    """Books a slot, under a lease on the organizer's calendar."""

    @workflow.run
    async def run(self, brief: Brief) -> Work:
        async with Saga(brief, state=Work) as saga, saga.lease(f"calendar:{brief.organizer.lower()}"):
            return await run_agent(saga, scheduler, brief, refusal_reason="no_slot")


@workflow.defn
class DraftEmailWorkflow:
    """Drafts the invitation."""

    @workflow.run
    async def run(self, brief: Brief) -> Work:
        async with Saga(brief, state=Work) as saga:
            return await run_agent(saga, drafter, brief, refusal_reason="no_draft")


@workflow.defn
class RecordMeetingWorkflow:
    """Records the meeting in the CRM."""

    @workflow.run
    async def run(self, brief: Brief) -> Work:
        async with Saga(brief, state=Work) as saga:
            return await run_agent(saga, recorder, brief, refusal_reason="no_crm_record")


async def run_agent(saga: Saga, agent: DurableAgent[Any, str], brief: Brief, *, refusal_reason: str) -> Work:
    """Run an agent, and return what its tools committed. Refuse with `refusal_reason` if they committed nothing."""
    answer = await agent.run(saga, brief.model_dump_json(), deps=brief)
    if (work := await saga.state(Work)) == Work():
        raise Refused(refusal_reason, answer)
    return work
