"""Steps as tools, and `run_step` in tools and hooks. A plain run calls the steps' functions in their place."""

import asyncio

from pydantic_ai import Agent, ModelRetry, RunContext
from pydantic_ai.capabilities import Hooks, IncludeToolReturnSchemas

from stepwell import Refused, Transaction, step
from stepwell.agents import Tool
from tests.agents.patterns.deferred import below_50
from tests.agents.patterns.outputs import INVOICE, Invoice
from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call, final
from tests.agents.patterns.world import add, book, log, log_from_thread, ran, run, withdraw


@step
async def file(tx: Transaction, invoice: Invoice, copies: int = 1) -> Invoice:
    """File an invoice."""
    if copies > 3:
        raise ModelRetry("At most 3 copies.")
    await book(tx, f"file {invoice!r} {copies}")
    return invoice


@pattern(steps=[withdraw, log])
def steps_as_tools():
    reply = [call("withdraw", amount=1), call("add", a=1, b=2), call("log", line="a"), call("withdraw", amount=1)]
    return Agent(Scripted(reply, call("withdraw", amount=2000), "done"), tools=[add])


@pattern(steps=[file])
def step_with_invalid_arguments():
    replies = [
        call("file", invoice={}, extra=1),
        call("file", invoice=INVOICE, copies=4),
        call("file", invoice=INVOICE),
    ]
    return Agent(Scripted(*replies, "done"), retries=2)


@pattern(steps=[file])
def hooks_around_a_step():
    async def before(ctx, *, call, tool_def, args):
        return args | {"copies": args["invoice"].due.day}

    async def after(ctx, *, call, tool_def, args, result):
        return repr(result)

    capabilities = [Hooks(before_tool_execute=before, after_tool_execute=after)]
    return Agent(Scripted(call("file", invoice=INVOICE), "done"), capabilities=capabilities)


@pattern(steps=[file])
def return_schema_of_a_step():
    return Agent(Scripted("done"), capabilities=[IncludeToolReturnSchemas()])


@pattern(steps=[Tool(withdraw, approval=True)], approves=below_50)
def steps_that_need_approval():
    return Agent(
        Scripted([call("withdraw", amount=5), call("withdraw", amount=70)], call("withdraw", amount=6), "done")
    )


@pattern()
def steps_in_tools():
    async def transfer(amount: int) -> str:
        try:
            return await run(withdraw, amount) + await run(log, f"sent {amount}")
        except Refused as refusal:
            return await run(log, refusal.reason)

    def remark(line: str) -> str:
        log_from_thread(line)
        return ran("remark", line)

    replies = [call("transfer", amount=5), call("transfer", amount=2000), call("remark", line="a")]
    return Agent(Scripted(*replies, "done"), tools=[transfer, remark])


@pattern()
def steps_in_hooks():
    async def begin(ctx):
        await run(log, "begin")

    async def before(ctx, *, call, tool_def, args):
        await run(log, f"before {args}")
        return args

    async def replied(ctx, *, request_context, response):
        await run(log, f"reply {ctx.run_step}")
        return response

    hooks = Hooks(before_run=begin, before_tool_execute=before, after_model_request=replied)
    return Agent(Scripted(call("add", a=1, b=2), "done"), tools=[add], capabilities=[hooks])


@pattern()
def steps_in_hooks_of_parallel_calls():
    async def after(ctx, *, call, tool_def, args, result):
        await run(log, f"after {args}")
        return result

    async def slow(word: str) -> str:
        await asyncio.sleep(0.1)
        return ran("slow", word)

    reply = [call("slow", word="a"), call("add", a=1, b=2)]
    return Agent(Scripted(reply, "done"), tools=[slow, add], capabilities=[Hooks(after_tool_execute=after)])


@pattern()
def steps_in_output_functions_and_validators():
    async def settle(amount: int) -> str:
        return await run(withdraw, amount)

    agent = Agent(Scripted(final(amount=1), final(amount=2)), output_type=settle)

    @agent.output_validator
    async def check(ctx: RunContext, output: str) -> str:
        await run(log, f"checked {output}")
        if not ctx.retry:
            raise ModelRetry("Once more.")
        return output

    return agent
