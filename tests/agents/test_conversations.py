"""A run goes on from earlier ones, and is a scope of its own."""

import asyncio
from contextlib import suppress

import pytest
from pydantic_ai import Agent, BinaryContent
from pydantic_ai.capabilities import ProcessHistory
from pydantic_ai.messages import ModelRequest, ModelResponse, TextPart, ToolCallPart, UserPromptPart
from pydantic_ai.usage import UsageLimits
from temporalio import workflow
from temporalio.client import WorkflowUpdateFailedError

from stepwell import Operations, Refused, SetupError, StepwellError
from stepwell.agents import DurableAgent, conversation_messages
from tests.agents.building import call, model_of, script, told
from tests.apps.ledger import add, echo, lines
from tests.conftest import failure_of
from tests.faults.temporal import reset, reset_points
from tests.guarantees.chain import whole_chain


def adding(requests=None, **options):
    """An agent that adds what it is told to the ledger, and then fails if that begins with `bad`."""

    def reply(messages):
        last = messages[-1].parts[-1]
        if last.part_kind == "user-prompt":
            return call("add", name=last.content)
        if last.content.startswith("BAD"):
            raise ValueError("no reply")
        return f"{len(messages)} messages"

    return DurableAgent(Agent(model_of(reply, requests), name="a", **options), tools=[add])


def prompts(messages):
    return [part.content for one in messages for part in one.parts if part.part_kind == "user-prompt"]


async def forever(saga):
    await workflow.wait_condition(lambda: False)


async def test_conversations_go_on_from_their_own_runs_and_stay_out_of_the_history(serve, database):
    agent = adding(requests := [])

    async def body(saga):
        return [await agent.run(saga, name, conversation=name[0]) for name in ("a1", "b1", "a2", "a3")]

    harness = await serve(agent, body=body)
    handle = await harness.start("Body")

    assert await handle.result() == ["3 messages", "3 messages", "7 messages", "11 messages"]
    stored = await conversation_messages(harness.client, "test", "a")
    assert (prompts(stored), stored[:-1], len({one.conversation_id for one in stored})) == (
        ["a1", "a2", "a3"],
        requests[-1],
        1,
    )
    assert b"A1" not in b"".join(event.SerializeToString() for event in (await handle.fetch_history()).events)
    assert (await Operations(harness.client).audit("test")).problem is None
    whole_chain(database)
    assert await conversation_messages(harness.client, "test", "none") == []
    with pytest.raises(SetupError):
        await conversation_messages(harness.client, "nobody", "a")


async def test_a_failed_run_in_a_handler_undoes_itself_and_leaves_earlier_ones(serve, database):
    agent = adding(requests := [])
    harness = await serve(agent, body=forever, update=lambda saga, text: agent.run(saga, text, conversation="c"))
    handle = await harness.start("Body")

    await handle.execute_update("handle", "one")
    with pytest.raises(WorkflowUpdateFailedError):
        await handle.execute_update("handle", "bad")
    await handle.execute_update("handle", "two")

    assert (lines(database), prompts(requests[-1])) == (["+one", "+bad", "-bad", "+two"], ["one", "two"])


async def test_a_run_that_was_undone_with_its_scope_is_no_part_of_the_conversation(serve):
    agent = adding(requests := [])

    async def body(saga):
        await agent.run(saga, "one", conversation="c")
        with suppress(Refused):
            async with saga.scope("outer"), saga.scope("inner"):
                await agent.run(saga, "two", conversation="c")
                raise Refused("changed_my_mind")
        await agent.run(saga, "three", conversation="c")

    await (await serve(agent, body=body)).run("Body")

    assert prompts(requests[-1]) == ["one", "three"]


async def test_an_undone_run_leaves_the_conversation_even_after_others_have_gone_on_from_it(serve):
    agent = adding(requests := [])

    async def body(saga):
        await agent.run(saga, "one", conversation="c")
        with suppress(Refused):
            async with saga.scope("outer"):
                await agent.run(saga, "two", conversation="c")
                async with saga.scope("lasting", final=True):
                    await agent.run(saga, "three", conversation="c")
                raise Refused("changed_my_mind")
        for text in ("four", "five"):
            await agent.run(saga, text, conversation="c")

    harness = await serve(agent, body=body)
    await harness.run("Body")

    stored = await conversation_messages(harness.client, "test", "c")
    assert prompts(requests[-1]) == prompts(stored) == ["one", "three", "four", "five"]


async def test_call_ids_are_unique_and_results_short_throughout_a_conversation(serve):
    def reply(messages):
        is_asked = messages[-1].parts[-1].part_kind == "user-prompt"
        return ToolCallPart("echo", {"size": 5000}, "same") if is_asked else "done"

    agent = DurableAgent(Agent(model_of(reply, requests := []), name="a"), tools=[echo], context_tokens=300)

    async def body(saga):
        for _ in range(3):
            await agent.run(saga, "Go.", conversation="c")

    await (await serve(agent, body=body)).run("Body")

    results = [part for one in requests[-1] for part in one.parts if part.part_kind == "tool-return"]
    assert (len({part.tool_call_id for part in results}), max(len(part.content) for part in results) < 700) == (3, True)


async def test_messages_that_come_at_once_take_turns(serve):
    agent = adding()
    harness = await serve(agent, body=forever, update=lambda saga, text: agent.run(saga, text, conversation="c"))
    handle = await harness.start("Body")

    replies = await asyncio.gather(*(handle.execute_update("handle", text) for text in "abcd"))

    assert sorted(int(reply.split()[0]) for reply in replies) == [3, 7, 11, 15]


async def test_what_a_history_processor_drops_stays_dropped(serve):
    agent = adding(
        requests := [],
        capabilities=[ProcessHistory(lambda messages: messages[-5:] if len(messages) % 4 == 1 else messages)],
    )

    async def body(saga):
        for name in "abcd":
            result = await agent.run_with_result(saga, name, conversation="c")
        return [prompts(await result.all_messages()), prompts(await result.new_messages())]

    assert await (await serve(agent, body=body)).run("Body") == [["c", "d"], ["d"]]
    assert prompts(requests[-1]) == ["c", "d"]


async def test_a_run_takes_a_message_history_and_gives_its_messages_and_usage(serve):
    agent = adding(requests := [])

    async def body(saga):
        history = [ModelRequest([UserPromptPart("before")]), ModelResponse([TextPart("so")])]
        first = await agent.run_with_result(saga, "one", message_history=history)
        second = await agent.run_with_result(saga, "two", message_history=await first.all_messages())
        usage = second.usage
        return [
            prompts(await second.all_messages()),
            len(await second.new_messages()),
            usage.requests,
            usage.tool_calls,
        ]

    harness = await serve(agent, body=body)
    handle = await harness.start("Body")
    expected = [["before", "one", "two"], 4, 2, 1]

    assert await handle.result() == expected
    # The history is made anew, with other timestamps.
    assert await (await reset(harness, "test", (await reset_points(handle))[0])).result() == expected
    assert len(requests) == 4


async def test_a_prompt_may_have_an_image(serve):
    image = BinaryContent(b"\x89PNG\xff", media_type="image/png")
    agent = DurableAgent(Agent(script("seen", requests=(requests := [])), name="a"))

    await (await serve(agent, body=lambda saga: agent.run(saga, ["Look.", image]))).run("Body")

    [[text, received]] = told(requests[0])
    assert (text, received.data, received.media_type) == ("Look.", image.data, "image/png")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"prompt": 5}, "The prompt of a is not valid"),
        ({"prompt": "x" * 2_000_000}, "cannot be stored"),
        ({"prompt": "Go.", "message_history": ["hello"]}, "The message_history of a is not valid"),
        ({"prompt": "Go.", "conversation": ""}, "1 to 200 printable"),
        ({"prompt": "Go.", "usage_limits": UsageLimits(request_limit=1)}, "request_limit of 1"),
    ],
)
async def test_bad_input_fails_the_run_and_names_the_cause(serve, options, expected):
    agent = adding()
    harness = await serve(agent, body=lambda saga: agent.run(saga, **options))

    assert expected in (await failure_of(harness.run("Body"))).message


async def test_the_same_key_gets_the_same_run(serve, database):
    agent = adding(requests := [])

    async def body(saga):
        outputs = await asyncio.gather(*(agent.run(saga, "one", key="k") for _ in range(2)))
        errors = []
        for _ in range(2):
            try:
                await agent.run(saga, "bad", key="other")
            except StepwellError as error:
                errors.append(error.type)
        return [*outputs, await agent.run(saga, "one", key="k"), *errors]

    outcomes = await (await serve(agent, body=body)).run("Body")

    assert outcomes == [*["3 messages"] * 3, "AgentFailed", "ScopeReused"]
    assert (lines(database), len(requests)) == (["+one", "+bad", "-bad"], 4)


@pytest.mark.parametrize("at", ["middle", "end"])
async def test_a_fork_inherits_what_a_run_had_done(serve, database, at):
    agent = adding(requests := [])

    async def body(saga):
        return [await agent.run(saga, name, conversation="c") for name in ("one", "two")]

    harness = await serve(agent, body=body)
    expected, operations = await harness.run("Body"), Operations(harness.client)
    wanted = "agent.a-1/add@1.0" if at == "middle" else "agent.a-1/scope:completed"
    number = next(entry.seq for entry in (await operations.story("test")).journal if entry.key == wanted)
    await operations.fork("test", number, new_id="fork")

    assert await harness.client.get_workflow_handle("fork").result() == expected
    assert (lines(database), len(requests)) == (["+one", "+two", "+two"], 7 if at == "middle" else 6)
