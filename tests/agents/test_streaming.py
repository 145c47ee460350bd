"""A caller follows a reply as it comes, and is told when a retry replaces it."""

import asyncio
from contextlib import aclosing

from pydantic_ai import Agent, ModelRetry
from pydantic_ai.exceptions import ModelHTTPError

from stepwell import Operations
from stepwell.agents import DurableAgent, Tool
from stepwell.testing import eventually
from stepwell.testing.pending import fail_started_activities
from tests.agents.building import call, chunks_of, model_of, script, seen_by_a_follower
from tests.apps.ledger import add
from tests.conftest import command, failure_of, servers_of


async def test_text_comes_before_the_reply_has_ended(serve):
    more = asyncio.Event()
    harness = await serve(DurableAgent(Agent(script(["Hello", more, " there\0"]), name="a"), stream=True))
    handle = await harness.start("Body")
    async with aclosing(Operations(harness.client).stream("test")) as stream:
        first = await anext(stream)
    more.set()
    await handle.result()

    assert (first.run, first.type, first.data) == ("agent.a-1/agent:a#1", "text", {"turn": 1, "text": "Hello"})
    assert (await chunks_of(harness))[1:] == [
        ("text", {"turn": 1, "text": " there\0"}),
        ("reply", {"turn": 1, "text": "Hello there\0"}),
        ("end", "Hello there\0"),
    ]


async def test_a_failed_request_and_a_rejected_output_are_each_replaced(serve):
    replies = [["Half a", ModelHTTPError(503, "m")], ["Rude."], ["Polite", " words."]]
    inner = Agent(model_of(lambda _: replies.pop(0)), name="a")

    @inner.output_validator
    def be_polite(output):
        if "Rude" in output:
            raise ModelRetry("Be polite.")
        return output

    harness = await serve(DurableAgent(inner, stream=True))
    await harness.run("Body")

    chunks = await chunks_of(harness)
    assert seen_by_a_follower(chunks) == {3: "Polite words."}
    assert [data["turn"] for kind, data in chunks if kind == "retry"] == [1, 2]
    printed = (await command("stepwell", "follow", "test", **servers_of(harness))).stdout.splitlines()
    assert [line for line in printed if line.startswith("turn")] == [
        "turn 1: Half a",
        "turn 2: Rude.",
        "turn 3: Polite words.",
    ]


async def test_an_attempt_that_was_replaced_adds_no_more_text(serve, database):
    old, new = asyncio.Event(), asyncio.Event()
    replies = [["Old", old, " news.", asyncio.Event()], ["New", new, " words."]]
    harness = await serve(DurableAgent(Agent(model_of(lambda _: replies.pop(0)), name="a"), stream=True))

    def has_chunks(count):
        return eventually(lambda: database.value("SELECT count(*) FROM stepwell.stream_chunks") >= count)

    handle = await harness.start("Body")
    await has_chunks(1)
    await fail_started_activities(harness.client, "test")
    await has_chunks(3)
    old.set()
    new.set()

    assert await handle.result() == "New words."
    assert seen_by_a_follower(await chunks_of(harness)) == {1: "New words."}
    assert (await Operations(harness.client).story("test")).state["_usage"]["turns"] == 2


async def test_a_pause_repeats_no_text_and_a_failure_is_reported(serve):
    inner = Agent(script(["I will.", call("add", name="a")], [ValueError("broken")]), name="a")
    harness = await serve(DurableAgent(inner, tools=[Tool(add, approval=True)], stream=True))
    handle = await harness.start("Body")
    await handle.signal("approve", {"id": (await harness.waiting())["add"]})
    await failure_of(handle)

    chunks = await chunks_of(harness)
    assert [kind for kind, _ in chunks] == ["text", "reply", "pause", "retry", "error", "undo"]
    assert "broken" in chunks[-2][1]["detail"]


async def test_a_run_that_is_cancelled_while_it_waits_says_so(serve):
    inner = Agent(script(call("add", name="a")), name="a")
    harness = await serve(DurableAgent(inner, tools=[Tool(add, approval=True)], stream=True))
    handle = await harness.start("Body")
    await harness.waiting()
    await handle.cancel()
    await failure_of(handle)

    assert [kind for kind, _ in await chunks_of(harness)] == ["reply", "pause", "undo"]


async def test_nothing_is_streamed_unless_that_is_asked_for(serve):
    harness = await serve(DurableAgent(Agent(script("Hello"), name="a")))
    await harness.run("Body")

    assert await chunks_of(harness) == []
