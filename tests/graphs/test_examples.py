"""The examples, and the program in the guide."""

import re
from dataclasses import replace
from decimal import Decimal
from importlib import import_module

import pytest
from langchain_core.language_models import BaseChatModel
from langchain_core.messages import AIMessage
from langchain_core.outputs import ChatGeneration, ChatResult

from examples import credit_graph, refund_agent
from tests.apps.shop import books, stock
from tests.conftest import ROOT, failure_of
from tests.faults.temporal import worker_of
from tests.graphs.building import approve, open_approval


@pytest.fixture
def stepwell_app():
    return credit_graph.app


class RefundsWhatIsAsked(BaseChatModel):
    _llm_type = "scripted"

    def bind_tools(self, tools, **options):
        return self

    def _generate(self, messages, *_, **options):
        last = messages[-1]
        calls = [{"name": "refund", "args": {"amount": last.content}, "id": "1"}] if last.type == "human" else []
        return ChatResult(generations=[ChatGeneration(message=AIMessage(last.content, tool_calls=calls))])


async def test_the_functional_example_credits_asks_and_goes_on_or_is_undone(stepwell_worker):
    harness, goodwill = stepwell_worker, {"customer": "ada", "amount": 20}
    approved = await harness.start("Credit", goodwill, id="approved")
    await approve(harness, "make_amends", "approved", value="5.50")
    assert Decimal(await approved.result()) == Decimal("25.50")

    rejected = await harness.start("Credit", goodwill, id="rejected")
    await rejected.signal("reject", {"id": await open_approval(harness, "make_amends", "rejected")})

    await failure_of(rejected)
    assert harness.database.value("SELECT balance FROM accounts") == Decimal("25.50")


@pytest.mark.parametrize(
    ("amount", "decision", "says", "balance"),
    [
        ("12", {}, "Refunded 12.", 1012),
        ("900", {}, "Not refunded", 1000),
        ("12", {"value": {"decisions": [{"type": "reject", "message": "No receipt."}]}}, "No receipt.", 1000),
    ],
)
async def test_the_agent_example_refunds_once_a_person_has_approved(stepwell_client, amount, decision, says, balance):
    harness = stepwell_client
    stock(harness.database)
    async with worker_of(harness, replace(refund_agent.app_for(RefundsWhatIsAsked()), task_queue="credits")):
        handle = await harness.start("Refund", {"messages": [amount]}, {"context": {"customer": "ada"}})
        await approve(harness, "HumanInTheLoopMiddleware.after_model", **decision)

        assert says in (await handle.result())["messages"][-1]["content"]
    assert books(harness.database)[0] == balance


async def test_the_program_in_the_guide_runs(stepwell_client, tmp_path, monkeypatch):
    [diff] = re.findall(r"```diff\n(.*?)```", (ROOT / "docs/how-to/from-langgraph.md").read_text(), re.DOTALL)
    (tmp_path / "billing.py").write_text("\n".join(line[1:] for line in diff.splitlines() if line[:1] != "-"))
    monkeypatch.syspath_prepend(tmp_path)
    harness = stepwell_client
    stock(harness.database)

    async with worker_of(harness, replace(import_module("billing").app, task_queue="credits")):
        handle = await harness.start("Billing", {"customer": "ada", "amount": 100}, {"thread_id": "customer-7"})
        await approve(harness, "review", value="agreed")

        assert (await handle.result())["note"] == "agreed"
    assert books(harness.database)[0] == 1100
