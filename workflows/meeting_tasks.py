"""A meeting's sub-agents. What counts is what their tools committed, and never what their model says it did."""

from typing import Any

from temporalio import workflow

from activities.agents import drafter, recorder, scheduler
from activities.meeting_models import Brief, Work
from stepwell import Refused, Saga
from stepwell.agents import DurableAgent


@workflow.defn
class BookSlotWorkflow:
    @workflow.run
    async def run(self, brief: Brief) -> Work:
        async with Saga(brief, state=Work) as saga, saga.lease(f"calendar:{brief.organizer.lower()}"):
            return await carried_out(saga, scheduler, brief, or_else="no_slot")


@workflow.defn
class DraftEmailWorkflow:
    @workflow.run
    async def run(self, brief: Brief) -> Work:
        async with Saga(brief, state=Work) as saga:
            return await carried_out(saga, drafter, brief, or_else="no_draft")


@workflow.defn
class RecordMeetingWorkflow:
    @workflow.run
    async def run(self, brief: Brief) -> Work:
        async with Saga(brief, state=Work) as saga:
            return await carried_out(saga, recorder, brief, or_else="no_crm_record")


async def carried_out(saga: Saga, agent: DurableAgent[Any, str], brief: Brief, *, or_else: str) -> Work:
    said = await agent.run(saga, brief.model_dump_json(), deps=brief)
    if (work := await saga.state(Work)) == Work():
        raise Refused(or_else, said)
    return work
