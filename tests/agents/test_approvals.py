"""A person decides a tool call, and may change its arguments."""

import json
from datetime import timedelta
from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel, Field
from pydantic_ai import Agent, DeferredToolRequests, ModelRetry
from pydantic_ai.capabilities import HandleDeferredToolCalls, Hooks

from stepwell import Operations, Transaction, step
from stepwell.agents import DurableAgent, Tool
from tests.agents.building import call, model_of, script, told
from tests.apps.agents import credit
from tests.apps.ledger import add, lines, write

CREDIT = Tool(credit, from_deps=["customer"], approval=True)


async def decide(harness, *signals):
    """Run the workflow, and send each signal, with its value, to the next approval. Return what they were about."""
    handle, remaining, subjects = await harness.start("Body"), list(signals), []
    async for approval in harness.approvals(handle):
        name, value = remaining.pop(0)
        subjects.append(approval.subject)
        await handle.signal(name, {"id": approval.id} | ({} if value is None else {"value": value}))
    await handle.result()
    assert (remaining, harness.database.status("test")) == ([], "completed")
    return subjects


def crediting(requests, *calls, tools=(CREDIT,), **options):
    agent = DurableAgent(Agent(script(list(calls), "done", requests=requests), name="a", **options), tools=tools)
    return agent, lambda saga: agent.run(saga, "Go.", deps={"customer": "ada"})


async def test_an_edit_is_what_runs_and_the_model_is_told(serve, database):
    agent, body = crediting(requests := [], call("credit", amount=500))

    await decide(await serve(agent, body=body), ("approve", {"amount": 50}))

    _, result, notice = told(requests[-1])
    assert (lines(database), result, len(requests)) == (["ada 50"], 50, 2)
    assert 'made with {"amount":50}' in notice


@pytest.mark.parametrize("value", [None, True, {}, {"amount": 500}, {"amount": "500"}])
async def test_an_approval_that_changes_nothing_is_no_edit(serve, database, value):
    agent, body = crediting(requests := [], call("credit", amount=500))

    await decide(await serve(agent, body=body), ("approve", value))

    assert (lines(database), told(requests[-1])) == (["ada 500"], ["Go.", 500])


@pytest.mark.parametrize("value", [{"amount": "lots"}, {"customer": "eve"}, {"amont": 5}, 50, False, "no"])
async def test_an_invalid_edit_runs_nothing_and_is_asked_for_again(serve, database, value):
    agent, body = crediting([], call("credit", amount=500))

    first, second = await decide(await serve(agent, body=body), ("approve", value), ("reject", None))

    assert (lines(database), "did not count" in second.pop("problem"), second) == ([], True, first)


@pytest.mark.parametrize("is_step", [True, False])
async def test_a_misspelt_field_within_an_argument_is_no_valid_edit(serve, is_step):
    class Address(BaseModel):
        street: str
        city: str = "Paris"

    inner, sent = Agent(script(call("wire", to={"street": "1"}, note="n"), "done"), name="a"), []

    def wire(to: Address, note: str) -> None:
        sent.append(to.city)

    if is_step:

        @step(name="wire")
        async def wire_in_step(tx: Transaction, to: Address, note: str) -> None:
            wire(to, note)

        agent = DurableAgent(inner, tools=[Tool(wire_in_step, approval=True)])
    else:
        inner.tool_plain(requires_approval=True)(wire)
        agent = DurableAgent(inner, effects=[wire])
    edits = [("approve", {"to": {"street": "2", field: "Nice"}}) for field in ("citty", "city")]

    _, second = await decide(await serve(agent), *edits)

    assert (sent, "citty" in second["problem"]) == (["Nice"], True)


async def test_an_edit_is_held_to_the_agents_own_hooks(serve, database):
    def at_most_100(ctx, *, call, tool_def, args):
        if args["amount"] > 100:
            raise ModelRetry("at most 100")
        return args

    hooks = Hooks(before_tool_execute=at_most_100)
    agent, body = crediting(requests := [], call("credit", amount=5), capabilities=[hooks])

    await decide(await serve(agent, body=body), ("approve", {"amount": 5000}))

    assert (lines(database), "at most 100" in told(requests[-1])) == ([], True)


async def test_steps_keep_their_order_around_an_approval(serve, database):
    calls = [call("add", name="a"), call("credit", amount=1), call("add", name="b"), call("credit", amount=2)]
    agent, body = crediting([], *calls, call("add", name="c"), tools=[add, CREDIT])

    await decide(await serve(agent, body=body), ("approve", None), ("reject", None))

    assert lines(database) == ["+a", "ada 1", "+b", "+c"]


async def test_the_agents_own_handler_cannot_approve_a_step_for_a_person(serve, database):
    approve_all = HandleDeferredToolCalls(handler=lambda ctx, requests: requests.build_results(approve_all=True))
    agent, body = crediting([], call("credit", amount=500), capabilities=[approve_all])

    await decide(await serve(agent, body=body), ("reject", None))

    assert lines(database) == []


async def test_a_step_runs_with_the_very_arguments_that_were_shown(serve, database):
    class Voucher(BaseModel):
        code: UUID = Field(default_factory=uuid4)

    @step
    async def issue(tx: Transaction, voucher: Voucher) -> None:
        await write(tx, str(voucher.code))

    agent, body = crediting([], call("issue", voucher={}), tools=[Tool(issue, approval=True)])

    [shown] = await decide(await serve(agent, body=body), ("approve", None))

    assert lines(database) == [shown["arguments"]["voucher"]["code"]]


@pytest.mark.parametrize(("signal", "expected"), [(("approve", {"to": "bo"}), ["bo"]), (("reject", None), [])])
async def test_a_tool_of_the_agents_own_that_requires_approval_goes_to_a_person(serve, signal, expected):
    inner, sent = Agent(script(call("mail", to="al"), "done"), name="a"), []

    @inner.tool_plain(requires_approval=True)
    def mail(to: str) -> None:
        sent.append(to)

    [shown] = await decide(await serve(DurableAgent(inner, effects=[mail])), signal)

    assert (shown, sent) == ({"tool": "mail", "arguments": {"to": "al"}}, expected)


async def test_an_agent_that_returns_its_deferred_calls_goes_on_doing_so(serve):
    model = model_of(lambda messages: call("mail", to="al") if len(messages) == 1 else "done")
    inner, sent = Agent(model, name="a", output_type=[str, DeferredToolRequests]), []

    @inner.tool_plain(requires_approval=True)
    def mail(to: str) -> None:
        sent.append(to)

    async def body(saga):
        requests = await agent.run(saga, "Go.", conversation="c")
        results = requests.build_results(approve_all=True)
        return await agent.run(saga, None, conversation="c", deferred_tool_results=results)

    agent = DurableAgent(inner, effects=[mail])
    await (await serve(agent, body=body)).run("Body")

    assert sent == ["al"]


async def test_an_approval_that_expires_is_a_refusal(serve, database):
    inner = Agent(script(call("add", name="a"), "done", requests=(requests := [])), name="a")
    agent = DurableAgent(inner, tools=[Tool(add, approval=True)], approval_timeout=timedelta(seconds=0.2))

    await (await serve(agent)).run("Body")

    assert (lines(database), "approval_expired" in told(requests[-1])[-1]) == ([], True)


async def test_a_call_can_be_approved_while_no_worker_runs(serve, database):
    agent, body = crediting([], call("credit", amount=500))
    harness = await serve(agent, body=body, has_worker=False)
    async with harness.worker():
        await harness.start("Body")
        approval_id = (await harness.waiting())["credit"]

    decision = await Operations(harness.client).decide("test", approval_id, approved=True, by="ops")

    assert decision.outcome == "approved"
    assert json.loads(database.value("SELECT subject FROM stepwell.approvals"))["arguments"]["customer"] == "ada"
