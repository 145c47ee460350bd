"""Toolsets, tool search, and capabilities that bring tools."""

from dataclasses import dataclass, replace

from pydantic_ai import Agent, CombinedToolset, FunctionToolset, RunContext, Tool, ToolReturn, WrapperToolset
from pydantic_ai.capabilities import (
    Capability,
    IncludeToolReturnSchemas,
    PrepareTools,
    SetToolMetadata,
    ToolSearch,
)

from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call
from tests.agents.patterns.world import add, look_up, pay, ran

ADD, LOOK_UP = call("add", a=1, b=2), call("look_up", word="a")


@pattern()
def combined_prefixed_and_renamed_toolsets():
    sums = FunctionToolset([add], instructions="Add with care.").prefixed("math")
    words = FunctionToolset([look_up]).renamed({"define": "look_up"})
    model = Scripted([call("math_add", a=1, b=2), call("define", word="a")], ADD, "done")
    return Agent(model, toolsets=[CombinedToolset([sums, words])])


@pattern()
def filtered_and_prepared_toolsets():
    async def described(ctx, definitions):
        return [replace(one, description=f"Step {ctx.run_step}.") for one in definitions]

    toolset = FunctionToolset([add, look_up]).filtered(lambda ctx, one: one.name == "add" or ctx.run_step > 1)
    return Agent(Scripted([ADD, LOOK_UP], LOOK_UP, "done"), toolsets=[toolset.prepared(described)])


@pattern(deps={"mode": "sums"})
def dynamic_toolset():
    def switch(ctx: RunContext[dict]) -> str:
        ctx.deps["mode"] = "words"
        return ran("switch")

    agent = Agent(Scripted(ADD, call("switch"), LOOK_UP, "done"), deps_type=dict, tools=[switch])
    agent.toolset(lambda ctx: FunctionToolset([add if ctx.deps["mode"] == "sums" else look_up]))
    return agent


@pattern()
def wrapper_toolset():
    @dataclass
    class Audited(WrapperToolset):
        async def call_tool(self, name, tool_args, ctx, tool):
            ran("audit", name)
            return {"audited": await super().call_tool(name, tool_args, ctx, tool)}

    return Agent(Scripted(ADD, LOOK_UP, "done"), toolsets=[Audited(FunctionToolset([add, look_up]))])


@pattern()
def capabilities_that_change_definitions():
    async def without_pay(ctx, definitions):
        return [one for one in definitions if one.name != "pay"]

    capabilities = [
        Capability(instructions="Words.", tools=[look_up]).prefix_tools("my"),
        PrepareTools(without_pay),
        SetToolMetadata(team="a"),
        IncludeToolReturnSchemas(),
    ]
    model = Scripted(call("pay", amount=1), [ADD, call("my_look_up", word="a")], "done")
    return Agent(model, tools=[add, pay], capabilities=capabilities)


@pattern(deps="Ada")
def dynamic_capability():
    def for_user(ctx):
        return Capability(instructions=f"For {ctx.deps}.", tools=[look_up])

    return Agent(Scripted(LOOK_UP, "done"), deps_type=str, capabilities=[for_user])


@pattern()
def tool_search():
    model = Scripted(ADD, call("search_tools", queries=["add numbers"]), ADD, "done")
    tools = [Tool(add, defer_loading=True), Tool(look_up, defer_loading=True)]
    return Agent(model, tools=tools, capabilities=[ToolSearch(max_results=1)])


@pattern()
def tools_revealed_by_a_result():
    def reveal():
        return ToolReturn(ran("reveal"), tools=["add"])

    return Agent(Scripted(call("reveal"), ADD, "done"), tools=[reveal, Tool(add, defer_loading=True)])


def sums():
    return Capability(id="sums", description="Arithmetic.", instructions="Add.", tools=[add], defer_loading=True)


@pattern()
def capability_loaded_by_the_model():
    return Agent(Scripted(ADD, call("load_capability", id="sums"), ADD, "done"), capabilities=[sums()])


@pattern()
def capability_loaded_by_a_tool():
    def begin(ctx: RunContext) -> str:
        return ran("begin", ctx.load_capability("sums"))

    return Agent(Scripted(call("begin"), ADD, "done"), tools=[begin], capabilities=[sums()])
