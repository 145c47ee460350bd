"""Instructions, system prompts, files, deps and message histories."""

from dataclasses import dataclass, field, replace
from datetime import date

from pydantic import BaseModel
from pydantic_ai import (
    Agent,
    BinaryContent,
    CachePoint,
    DocumentUrl,
    ImageUrl,
    ModelRequest,
    ModelResponse,
    RunContext,
    SystemPromptPart,
    TextContent,
    TextPart,
    Tool,
    ToolCallPart,
    UserPromptPart,
)
from pydantic_ai.capabilities import Hooks, ModelInstructions, ProcessHistory, ReinjectSystemPrompt

from tests.agents.patterns.outputs import IMAGE
from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call
from tests.agents.patterns.world import add, look_up, ran

EARLIER = [ModelRequest([UserPromptPart("Before.")]), ModelResponse([TextPart("Yes.")])]
THREE_TURNS = [call("add", a=1, b=1), call("look_up", word="x"), "done"]


@dataclass
class Cart:
    owner: str
    opened: date
    items: list[str] = field(default_factory=list)
    tags: set[str] = field(default_factory=set)


class Counts(BaseModel):
    by_tools: int = 0
    by_hooks: int = 0


@pattern(deps=Cart("Ada", date(2030, 1, 2)))
def instructions_and_system_prompts():
    agent = Agent(
        Scripted(*THREE_TURNS),
        deps_type=Cart,
        instructions="Be brief.",
        system_prompt=["One.", "Two."],
        tools=[add, look_up],
        capabilities=[ModelInstructions({"*": "For any model."})],
    )
    agent.instructions(lambda ctx: f"Step {ctx.run_step} for {ctx.deps.owner}.")
    agent.system_prompt(lambda ctx: f"Opened on a {ctx.deps.opened:%A}.")
    agent.system_prompt(dynamic=True)(lambda: "Dynamic.")
    return agent


@pattern(
    [
        "Look.",
        IMAGE,
        BinaryContent(b"%PDF\x00", media_type="application/pdf", identifier="contract"),
        CachePoint(),
        ImageUrl("https://example.invalid/a.png"),
        DocumentUrl("https://example.invalid/a.pdf"),
        TextContent("Tagged.", metadata={"source": "form"}),
    ]
)
def files_in_the_prompt():
    return Agent(Scripted(*THREE_TURNS), tools=[add, look_up])


@pattern(deps=Cart("Ada", date(2030, 1, 2)))
def tools_that_change_the_deps():
    async def put(ctx: RunContext[Cart], item: str) -> int:
        ctx.deps.items.append(item)
        ctx.deps.tags.add("used")
        ran("put", item)
        return len(ctx.deps.items)

    model = Scripted(call("put", item="a"), call("put", item="b"), call("put", item="c"), "done")
    return Agent(model, deps_type=Cart, tools=[put], instructions=lambda ctx: repr(ctx.deps))


@pattern(deps=Counts())
def tools_and_hooks_that_change_the_deps():
    async def count(ctx: RunContext[Counts], name: str) -> str:
        ctx.deps.by_tools += 1
        return ran("count", name)

    async def after(ctx, *, call, tool_def, args, result):
        ctx.deps.by_hooks += 1
        return result

    model = Scripted([call("count", name=name) for name in "abc"], call("count", name="d"), "done")
    hooks = Hooks(after_tool_execute=after)
    tools = [Tool(count, sequential=True)]
    return Agent(model, deps_type=Counts, tools=tools, capabilities=[hooks], instructions=lambda ctx: repr(ctx.deps))


@pattern(deps={"seen": [], "draft": "x"})
def deps_in_a_dict():
    def see(ctx: RunContext[dict], word: str) -> str:
        ctx.deps["seen"].append(word)
        ctx.deps.pop("draft", None)
        return ran("see", ctx.deps)

    return Agent(Scripted(call("see", word="a"), call("see", word="b"), "done"), deps_type=dict, tools=[see])


@pattern(message_history=[ModelRequest([SystemPromptPart("Old."), UserPromptPart(["See.", IMAGE])]), EARLIER[1]])
def message_history():
    return Agent(Scripted(*THREE_TURNS), system_prompt="Not sent.", tools=[add, look_up])


@pattern(None, message_history=[EARLIER[0], ModelResponse([ToolCallPart("add", {"a": 1, "b": 2}, "open")])])
def history_that_ends_in_a_call():
    return Agent(Scripted(call("add", a=3, b=4), "done"), tools=[add])


@pattern(message_history=EARLIER)
def reinjected_system_prompt():
    capabilities = [ReinjectSystemPrompt()]
    return Agent(Scripted(*THREE_TURNS), system_prompt="Again.", tools=[add, look_up], capabilities=capabilities)


@pattern(message_history=EARLIER)
def history_processors():
    def latest(messages):
        return messages[-3:]

    async def numbered(ctx: RunContext, messages):
        last = messages[-1]
        return [*messages[:-1], replace(last, parts=[*last.parts, UserPromptPart(f"Request {ctx.usage.requests}.")])]

    capabilities = [ProcessHistory(latest), ProcessHistory(numbered)]
    return Agent(Scripted(*THREE_TURNS), tools=[add, look_up], capabilities=capabilities)


@pattern()
def enqueued_messages():
    def remind(ctx: RunContext, word: str) -> str:
        ctx.enqueue(f"Remember {word}.", IMAGE)
        ctx.enqueue(f"At last, {word}.", priority="when_idle")
        return ran("remind", word)

    return Agent(Scripted(call("remind", word="a"), call("add", a=1, b=1), "early", "done"), tools=[remind, add])


@pattern(deps={})
def dequeued_messages():
    def remind(ctx: RunContext[dict]) -> str:
        ctx.deps["reminder"] = ctx.enqueue("Never sent.", priority="when_idle")
        ctx.set_enqueue_priority(ctx.enqueue("Sent at once.", priority="when_idle"), "asap")
        return ran("remind")

    def forget(ctx: RunContext[dict]) -> str:
        return ran("forget", ctx.dequeue(ctx.deps["reminder"]))

    return Agent(Scripted(call("remind"), call("forget"), "done"), deps_type=dict, tools=[remind, forget])
