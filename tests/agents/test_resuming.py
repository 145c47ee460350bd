"""What a resumed run cannot make again fails loudly."""

import asyncio

from pydantic_ai import Agent, RunContext

from stepwell.agents import DurableAgent
from stepwell.testing import eventually
from stepwell.testing.pending import fail_started_activities
from tests.agents.building import call, script
from tests.conftest import failure_of


async def test_a_change_to_the_deps_is_not_made_twice_after_a_crash_among_parallel_tools(serve, database):
    has_counted, tries = asyncio.Event(), []

    async def slow(ctx: RunContext[dict]) -> None:
        ctx.deps["count"] += 1
        tries.append(None)
        has_counted.set()
        if len(tries) == 1:
            await asyncio.Event().wait()

    async def quick(ctx: RunContext[dict]) -> None:
        await has_counted.wait()
        ctx.deps["count"] += 1

    inner = Agent(script([call("slow"), call("quick")], "done"), name="a", deps_type=dict, tools=[slow, quick])
    agent = DurableAgent(inner, repeatable="*")
    harness = await serve(agent, body=lambda saga: agent.run(saga, "Go.", deps={"count": 0}))
    handle = await harness.start("Body")
    await eventually(lambda: database.value("SELECT count(*) FROM stepwell.journal WHERE key LIKE 'reply:%%@1.1'"))
    await fail_started_activities(harness.client, "test")

    failure = await failure_of(handle)
    assert (failure.type, "sequential=True" in failure.message) == ("AgentDiverged", True)
