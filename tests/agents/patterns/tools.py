"""Function tools: their arguments, results, errors and order."""

import asyncio
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from decimal import Decimal
from enum import Enum

from pydantic import BaseModel, Field
from pydantic_ai import (
    Agent,
    ImageUrl,
    ModelRetry,
    RunContext,
    Tool,
    ToolCallPart,
    ToolFailed,
    ToolReturn,
    UsageLimits,
)

from tests.agents.patterns.outputs import IMAGE, INVOICE, Invoice
from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call
from tests.agents.patterns.world import add, look_up, ran


class Size(Enum):
    SMALL = "small"


class Aliased(BaseModel):
    first_name: str = Field(serialization_alias="firstName")


@dataclass
class Parcel:
    size: Size
    weight: float


@pattern()
def parallel_calls():
    async def slow(word: str) -> str:
        await asyncio.sleep(0.05)
        return ran("slow", word)

    reply = ["Working.", call("slow", word="a"), call("add", a=1, b=2), call("look_up", word="b")]
    return Agent(Scripted(reply, "done"), tools=[slow, add, look_up])


@pattern(deps=[])
def sequential_calls():
    async def append(ctx: RunContext[list], word: str, seconds: float) -> str:
        await asyncio.sleep(seconds)
        ctx.deps.append(word)
        return ran("append", *ctx.deps)

    reply = [call("append", word="a", seconds=0.05), call("append", word="b", seconds=0)]
    return Agent(Scripted(reply, "done"), deps_type=list, tools=[Tool(append, sequential=True)])


@pattern()
def limited_concurrency():
    reply = [call("look_up", word=word) for word in "abc"]
    return Agent(Scripted(reply, "done"), tools=[look_up], max_tool_concurrency=1, max_concurrency=20)


@pattern()
def invalid_and_unknown_calls():
    replies = [
        call("add", a="x"),
        ToolCallPart("add", '{"a": 1,'),
        call("missing"),
        ToolCallPart("add", '{"a":1,"b":2}'),
    ]
    return Agent(Scripted(*replies, "done"), tools=[add], retries=3)


@pattern()
def retried_and_failed_tools():
    def fetch(ctx: RunContext, page: int) -> str:
        ran("fetch", page, ctx.retry, ctx.last_attempt)
        if page == 1:
            raise ModelRetry("Try page 2.")
        if page == 2:
            raise ToolFailed("Page 2 is gone.")
        if page == 3:
            Invoice.model_validate({"total": "x"})
        return "found"

    replies = [call("fetch", page=page) for page in (1, 2, 3, 4)]
    return Agent(Scripted(*replies, "done"), tools=[Tool(fetch, max_retries=3)])


@pattern(error="ToolRetriesExceeded")
def tool_retries_run_out():
    def stubborn(ctx: RunContext) -> str:
        raise ModelRetry(ran("stubborn", ctx.retry))

    return Agent(Scripted(call("stubborn")), tools=[stubborn], retries=2)


@pattern(error="ConnectionError")
def tool_that_raises():
    def broken() -> str:
        raise ConnectionError(ran("broken"))

    return Agent(Scripted(call("add", a=1, b=1), call("broken")), tools=[add, broken])


@pattern()
def tool_timeouts():
    async def hang(word: str) -> str:
        ran("hang", word)
        await asyncio.Event().wait()

    tools = [hang, Tool(hang, name="hang_briefly", timeout=0.01)]
    return Agent(
        Scripted(call("hang", word="a"), call("hang_briefly", word="b"), "done"), tools=tools, tool_timeout=0.05
    )


@pattern(deps="guest")
def prepared_tools():
    async def for_admins(ctx, definition):
        return definition if ctx.deps == "admin" else None

    async def described(ctx, definition):
        return replace(definition, description=f"At step {ctx.run_step}.")

    tools = [Tool(add, prepare=for_admins), Tool(look_up, prepare=described)]
    return Agent(Scripted(call("add", a=1, b=1), call("look_up", word="a"), "done"), deps_type=str, tools=tools)


@pattern()
def validated_arguments():
    def small(ctx, a, b):
        if a > 9:
            raise ModelRetry("One digit only.")

    model = Scripted(call("add", a=10, b=1), call("add", a=9, b=1), "done")
    return Agent(model, tools=[Tool(add, args_validator=small)])


@pattern()
def typed_arguments_and_schemas():
    def file(invoice: Invoice) -> str:
        return ran("file", repr(invoice))

    def ship(parcel: Parcel, note: str = "none") -> str:
        return ran("ship", parcel, note)

    schema = {"type": "object", "properties": {"x": {"type": "integer"}}}
    raw = Tool.from_schema(lambda **given: ran("raw", given), "raw", "From a schema.", schema)
    reply = [call("file", **INVOICE), call("ship", parcel={"size": "small", "weight": 1}), call("raw", x=1)]
    return Agent(Scripted(reply, "done"), tools=[file, Tool(ship, strict=True), raw])


@pattern()
def results_of_many_types():
    class Local(BaseModel):
        amount: Decimal

    results = [
        [None, (1, 2), {3: "three"}, b"bytes", 1e300, "nul \x00", datetime(2030, 1, 2, tzinfo=UTC)],
        [Invoice(**INVOICE), Parcel(Size.SMALL, 1.5), Aliased(first_name="Ada")],
        Local(amount="1.10"),
        {"stepwell_outcome": {"error": 1}, "b": 1, "a": 2},
        None,
    ]

    def get(index: int):
        ran("get", index)
        return results[index]

    return Agent(Scripted([call("get", index=index) for index in range(len(results))], "done"), tools=[get])


@pattern()
def files_and_tool_returns():
    def photo():
        ran("photo")
        return ["A photo.", IMAGE, ImageUrl("https://example.invalid/b.png")]

    def screenshot():
        return ToolReturn(ran("screenshot"), content=["The screen:", IMAGE], metadata={"size": (1, 2)})

    return Agent(Scripted(call("photo"), call("screenshot"), "done"), tools=[photo, screenshot])


@pattern()
def tool_that_calls_tools():
    async def both(ctx: RunContext, word: str) -> list:
        calls = [ToolCallPart("look_up", {"word": word}), ToolCallPart("look_up", {"word": word * 2})]
        return [await ctx.tool_manager.handle_call(one) for one in calls]

    model = Scripted([call("both", word="a"), call("both", word="b")], call("look_up", word="c"), "done")
    return Agent(model, tools=[both, look_up])


@pattern(error="RunCancelled")
def tool_that_cancels_the_run():
    async def stop(ctx: RunContext) -> str:
        ctx.cancel()
        return ran("stop")

    return Agent(Scripted(call("stop"), "never"), tools=[stop])


def delegating():
    expert = Agent(Scripted(call("add", a=1, b=2), "three", name="expert"), tools=[add])

    async def consult(ctx: RunContext, question: str) -> str:
        return (await expert.run(question, usage=ctx.usage)).output

    model = Scripted(call("consult", question="Sum?"), call("look_up", word="a"), "done")
    return Agent(model, tools=[consult, look_up], instructions=lambda ctx: repr(ctx.usage))


@pattern()
def delegation():
    return delegating()


@pattern(usage_limits=UsageLimits(request_limit=4), error="UsageLimitExceeded")
def delegation_counts_against_the_limit():
    return delegating()


@pattern()
def hand_off_in_an_output_function():
    expert = Agent(Scripted("handled", name="expert"))

    async def hand_off(ctx: RunContext, topic: str) -> str:
        return (await expert.run(topic, message_history=ctx.messages[:-1], usage=ctx.usage)).output

    return Agent(Scripted(call("final_result", topic="tax")), output_type=hand_off)
