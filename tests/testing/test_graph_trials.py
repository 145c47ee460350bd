"""What the crash test does for a graph."""

from dataclasses import replace
from datetime import timedelta

import pytest
from langchain_core.messages import AIMessage
from langgraph.graph import MessagesState

from stepwell import App
from stepwell.graphs import DurableGraph
from tests.graphs.building import chain

# The breakpoint shows a message, whose id is random. No trial could wait out this heartbeat.
paused = DurableGraph(
    chain(
        state=MessagesState,
        draft=lambda state: {"messages": [AIMessage("hello")]},
        send=lambda state: None,
        compile={"interrupt_before": ["send"]},
    ),
    name="Paused",
    heartbeat_timeout=timedelta(hours=1),
)
app = App(workflows=[paused.workflow], steps=[paused])


@pytest.mark.slow
@pytest.mark.parametrize("point", ["save draft:1", "decision:before send@1.1"])
async def test_a_trial_finds_its_point_by_name_and_goes_on_without_waiting_for_a_heartbeat(crash_test, point):
    asked = []

    async def drive(harness, handle):
        async for approval in harness.approvals(handle):
            asked.append((approval.name, approval.subject["next"]))
            await handle.signal("approve", {"id": approval.id})

    def check(_database, outcome):
        assert outcome.status == "completed"

    await replace(crash_test, only=f"kill after {point}")(app, "Paused", {"messages": []}, drive=drive, check=check)

    assert asked == [("before send", ["send"])]
