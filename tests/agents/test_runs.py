"""An agent inherits its saga's guarantees."""

import json

import pytest
from pydantic import Field
from pydantic_ai import Agent
from pydantic_ai.models.fallback import FallbackModel
from temporalio.client import Client

from stepwell import step
from stepwell.agents import DurableAgent, Tool
from stepwell.testing import Harness, eventually
from stepwell.testing.servers import running_temporal
from tests.apps.ledger import lines, switch
from tests.apps.office import office
from tests.conftest import failure_of
from tests.faults.models import MODELS, STALL, Call, call, calls
from tests.faults.temporal import events_of, reset, reset_points, worker_of


async def test_a_reset_neither_asks_again_nor_changes_the_decision(stage, provider):
    provider.script = [call("credit", amount=7), "done", call("credit", amount=8), "other"]
    handle = await stage.start("Ask", "clerk")
    await handle.result()

    assert await (await reset(stage, "test", (await reset_points(handle))[0])).result() == "done"
    assert (lines(stage.database), len(provider.requests)) == (["ada 7"], 2)
    assert "ada" not in provider.requests[1].text


async def test_a_refusal_goes_back_to_the_model(stage, provider):
    switch(stage.database, "+a", "refuse")
    provider.script = [call("add", name="a"), call("add", name="b"), "done"]

    await stage.run("Ask", "clerk")

    assert (lines(stage.database), "Refused: switched_off" in provider.requests[1].results[0]) == (["+b"], True)


@pytest.mark.parametrize(
    ("agent", "asked", "expected"), [("clerk", 6, "in 6 turns"), ("thrifty", 2, "used 220 tokens")]
)
async def test_a_runaway_agent_is_stopped_and_undone_newest_first(stage, provider, agent, asked, expected):
    provider.script = lambda request: call("add", name=str(len(request.results)))

    failure = await failure_of(stage.run("Ask", agent))

    assert (failure.type, expected in failure.message, len(provider.requests)) == ("BudgetExceeded", True, asked)
    done = range(asked - 1)
    assert lines(stage.database) == [f"+{n}" for n in done] + [f"-{n}" for n in reversed(done)]


async def test_a_cancel_undoes_the_tools_without_waiting_for_the_model(stage, provider, world):
    provider.script = [calls(Call("add", {"name": "a"}), Call("pay", {"what": "b"}, "2")), STALL]
    handle = await stage.start("Ask", "clerk")
    await eventually(lambda: len(provider.requests) == 2)
    await handle.cancel()
    await failure_of(handle)

    assert (lines(stage.database), world.log) == (["+a", "paid b", "-a"], ["pay b", "repay b"])
    assert (stage.database.status("test"), len(provider.requests)) == ("undone", 2)


async def test_an_approval_holds_for_its_own_arguments_and_must_be_named(empty_stage, provider):
    stage, database = empty_stage, empty_stage.database
    provider.script = [call("credit", amount=5), call("credit", amount=500), call("credit", amount=501), "done"]
    async with stage.worker(max_cached_workflows=0):
        handle = await stage.start("Ask", "clerk", start_signal="approve")
        first = (await stage.waiting())["credit"]
        shown = json.loads(database.value("SELECT subject FROM stepwell.approvals"))
        assert shown == {"tool": "credit", "arguments": {"customer": "ada", "amount": 500}}
        await handle.signal("approve", {"id": first})
        await eventually(lambda: database.value("SELECT count(*) FROM stepwell.approvals") == 2)
        await handle.signal("approve", {"id": first})
        await handle.signal("reject", {"id": (await stage.waiting())["credit"], "reason": "too much"})
        await handle.result()

    assert (lines(database), "too much" in provider.requests[-1].results[-1]) == (["ada 5", "ada 500"], True)


@pytest.mark.slow
async def test_an_agent_continues_as_new_and_loses_no_signal(database, provider, stepwell_app):
    sent = []
    provider.script = lambda _: "done" if len(sent) > 1 and sent[-1] is None else call("add", name="a")
    with running_temporal("--dynamic-config-value", "limit.historyCount.suggestContinueAsNew=40") as temporal:
        client = await Client.connect(temporal.address, plugins=[stepwell_app.plugin(database.url)])
        stage = Harness(stepwell_app, database, client)
        async with stage.worker():
            handle = await stage.start("Long", [])
            while len(provider.requests) < 12:
                asked = len(provider.requests)
                await handle.signal("note", len(sent))
                sent.append(len(sent))
                await eventually(lambda asked=asked: len(provider.requests) > asked)
            sent.append(None)
            assert await handle.result() == sent[:-1]
        first_run = client.get_workflow_handle("test", run_id=handle.first_execution_run_id)
        assert await events_of(first_run, "WORKFLOW_EXECUTION_CONTINUED_AS_NEW")
        assert len(lines(database)) == len(provider.requests) - 1 == len(provider.requests[-1].results)

        sent.clear()
        async with stage.worker():
            assert (await failure_of(stage.run("Forgetful", "Go on.", id="other"))).type == "ArgumentMismatch"


@pytest.mark.slow
@pytest.mark.parametrize("turns", [5, pytest.param(50, marks=pytest.mark.soak)])
async def test_ten_times_the_turns_take_about_ten_times_the_storage(stage, provider, turns):
    async def cost(saga_id, count):
        provider.script, provider.requests = [*[call("echo", size=20_000)] * (count - 1), "done"], []
        handle = await stage.start("Long", [], id=saga_id)
        await handle.result()
        history, run_id = 0, handle.first_execution_run_id
        while run_id:
            events = (await stage.client.get_workflow_handle(saga_id, run_id=run_id).fetch_history()).events
            history += sum(event.ByteSize() for event in events)
            run_id = events[-1].workflow_execution_continued_as_new_event_attributes.new_execution_run_id
        # As text, so that compression hides no copy.
        tables = dict.fromkeys(["stepwell.journal", "stepwell.effects"], "saga_id")
        tables |= dict.fromkeys(["checkpoints", "checkpoint_blobs"], "thread_id")
        stored = sum(
            stage.database.value(f"SELECT sum(octet_length(t::text)) FROM {table} t WHERE {key} = %s", saga_id)
            for table, key in tables.items()
        )
        return stored, history, len(provider.requests[-1].text)

    short, long = await cost("short", turns), await cost("long", turns * 10)

    print(f"bytes stored, of history, and of the last prompt: {short} for {turns} turns, and {long} for ten times that")
    assert (long[0] / short[0] < 13, long[1] / short[1] < 13, long[2] / short[2] < 2) == (True, True, True)


async def test_a_model_that_does_not_exist_fails_at_once(empty_stage):
    async with worker_of(empty_stage, office("nobody:nothing")):
        assert (await failure_of(empty_stage.run("Ask", "clerk"))).type == "ModelRejected"


def test_an_agent_with_tools_of_its_own_is_refused():
    def wire_money() -> None: ...

    with pytest.raises(TypeError, match=r"own tools twice \(wire_money\)"):
        DurableAgent(Agent(name="a", tools=[wire_money]))


async def test_instructions_see_the_prompt_in_every_turn(stage, provider):
    provider.script = [call("add", name="a"), "done"]
    await stage.run("Ask", "echoing")

    assert "You were asked: Do your work." in provider.requests[1].text


@pytest.mark.parametrize(
    ("agent", "expected"), [("unfaithful", "could not be read back"), ("mistyped", "deps"), ("armed", "own tools")]
)
async def test_what_can_never_succeed_fails_at_once(stage, provider, agent, expected):
    provider.script = [call("final_result", amount=2)]

    assert expected in (await failure_of(stage.run("Ask", agent))).message


async def test_a_wrong_key_for_every_fallback_fails_at_once(empty_stage, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "sk-wrong")
    async with worker_of(empty_stage, office(FallbackModel(MODELS["chat"], MODELS["responses"]))):
        assert (await failure_of(empty_stage.run("Ask", "clerk"))).type == "ModelRejected"


def test_a_limit_that_would_check_nothing_is_refused():
    @step
    def credit(tx, amount: int = Field(5, le=10)) -> None: ...

    with pytest.raises(TypeError, match="Use Annotated"):
        Tool(credit)
