"""Tools that need approval or are run elsewhere, and the ways to answer them."""

from pydantic_ai import (
    Agent,
    ApprovalRequired,
    CallDeferred,
    DeferredToolRequests,
    DeferredToolResults,
    ExternalToolset,
    FunctionToolset,
    ModelRequest,
    ModelResponse,
    RunContext,
    Tool,
    ToolApproved,
    ToolCallPart,
    ToolDefinition,
    ToolDenied,
    UserPromptPart,
)
from pydantic_ai.capabilities import HandleDeferredToolCalls

from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call
from tests.agents.patterns.world import add, pay, ran

FRONT_END = ExternalToolset([ToolDefinition(name="locate", description="Ask the browser.")])
OPEN_CALLS = [
    ToolCallPart("pay", {"amount": 5}, "a"),
    ToolCallPart("pay", {"amount": 6}, "b"),
    ToolCallPart("locate", {}, "c"),
]


def below_50(arguments):
    return arguments["amount"] < 50


async def pay_if_approved(ctx: RunContext, amount: int) -> str:
    if amount > 10 and not ctx.tool_call_approved:
        raise ApprovalRequired(metadata={"why": "large"})
    return ran("pay", amount, ctx.tool_call_metadata)


@pattern()
def deferred_calls_as_output():
    def later(ctx: RunContext) -> str:
        raise CallDeferred(metadata={"job": ran("later")})

    reply = [
        call("add", a=1, b=1),
        call("pay", amount=5),
        call("locate"),
        call("later"),
        call("pay_if_approved", amount=20),
    ]
    tools = [add, Tool(pay, requires_approval=True), later, pay_if_approved]
    return Agent(Scripted(reply), output_type=[str, DeferredToolRequests], tools=tools, toolsets=[FRONT_END])


@pattern(
    None,
    message_history=[ModelRequest([UserPromptPart("Go.")]), ModelResponse(OPEN_CALLS)],
    deferred_tool_results=DeferredToolResults(
        approvals={"a": ToolApproved(override_args={"amount": 4}), "b": ToolDenied("No.")},
        calls={"c": {"city": "Oslo"}},
    ),
)
def resumed_with_deferred_results():
    tools = [Tool(pay, requires_approval=True)]
    return Agent(Scripted("done"), output_type=[str, DeferredToolRequests], tools=tools, toolsets=[FRONT_END])


@pattern()
def deferred_calls_with_a_handler():
    def answer(ctx, requests):
        results = DeferredToolResults(calls={one.tool_call_id: "Oslo" for one in requests.calls})
        for one in requests.approvals:
            is_small = below_50(one.args)
            results.approvals[one.tool_call_id] = ToolApproved(override_args={"amount": 15}) if is_small else False
            results.metadata[one.tool_call_id] = {"by": "handler"}
        return results

    reply = [
        call("pay_if_approved", amount=20),
        call("locate"),
        call("pay_if_approved", amount=70),
        call("add", a=1, b=1),
    ]
    capabilities = [HandleDeferredToolCalls(answer)]
    return Agent(Scripted(reply, "done"), tools=[pay_if_approved, add], toolsets=[FRONT_END], capabilities=capabilities)


@pattern(approves=below_50)
def approval_required_toolset():
    toolset = FunctionToolset([pay, add]).approval_required(lambda ctx, definition, arguments: "amount" in arguments)
    reply = [call("pay", amount=5), call("add", a=1, b=1), call("pay", amount=70)]
    return Agent(Scripted(reply, "done"), toolsets=[toolset])


@pattern(approves=below_50)
def approvals_by_a_person():
    model = Scripted(call("pay", amount=5), call("pay_if_approved", amount=20), "done")
    return Agent(model, tools=[Tool(pay, requires_approval=True), pay_if_approved])


@pattern(error="UserError")
def deferred_call_that_nothing_answers():
    return Agent(Scripted(call("locate")), toolsets=[FRONT_END])
