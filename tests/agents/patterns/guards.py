"""Guards that read a balance which the run's own tools change, so that they decide otherwise when it is resumed."""

from dataclasses import replace

from pydantic_ai import Agent, ApprovalRequired, ModelRetry, SkipToolExecution, Tool, ToolFailed, UsageLimits
from pydantic_ai.capabilities import Hooks, PrepareOutputTools, PrepareTools

from tests.agents.patterns.outputs import Declined
from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call, final
from tests.agents.patterns.world import balance, look_up, pay, withdraw


def spending(tool):
    """A call that passes, one that does not, one that passes, a refund, and the one that did not pass before."""
    return Scripted(*(call(tool, amount=amount) for amount in (60, 50, 30, -80, 51)), "done")


def require_funds(ctx, amount, error=ModelRetry):
    if amount > balance():
        raise error(f"Only {balance()} is left.")


def before_each(guard):
    async def before(ctx, *, call, tool_def, args):
        guard(ctx, **args)
        return args

    return Hooks(before_tool_execute=before)


@pattern()
def balance_in_an_args_validator():
    return Agent(spending("pay"), tools=[Tool(pay, args_validator=require_funds)])


@pattern()
def balance_validated_before_any_call_of_the_reply():
    async def capped(ctx, *, call, tool_def, args):
        return {"amount": min(args["amount"], 80)}

    model = Scripted([call("pay", amount=amount) for amount in (60, 200, 90)], "done")
    tools = [Tool(pay, args_validator=require_funds, sequential=True)]
    return Agent(model, tools=tools, capabilities=[Hooks(after_tool_validate=capped)])


@pattern(steps=[withdraw])
def balance_before_a_step():
    return Agent(spending("withdraw"), capabilities=[before_each(require_funds)])


@pattern(steps=[withdraw])
def balance_between_the_steps_of_one_reply():
    model = Scripted([call("withdraw", amount=amount) for amount in (60, 50, -80, 51)], "done")
    return Agent(model, capabilities=[before_each(lambda ctx, amount: require_funds(ctx, amount, ToolFailed))])


@pattern(steps=[withdraw])
def balance_that_skips_a_step():
    guard = before_each(lambda ctx, amount: require_funds(ctx, amount, SkipToolExecution))
    return Agent(spending("withdraw"), capabilities=[guard])


@pattern(steps=[withdraw])
def balance_in_a_wrapping_hook():
    async def around(ctx, *, call, tool_def, args, handler):
        return f"Only {balance()} is left." if args["amount"] > balance() else await handler(args)

    return Agent(spending("withdraw"), capabilities=[Hooks(tool_execute=around)])


@pattern(steps=[withdraw], error="PermissionError")
def balance_that_ends_the_run():
    guard = before_each(lambda ctx, amount: require_funds(ctx, amount, PermissionError))
    return Agent(spending("withdraw"), capabilities=[guard])


def ask_when_low(ctx, amount):
    if balance() < 50 and not ctx.tool_call_approved:
        raise ApprovalRequired


@pattern(approves=lambda arguments: arguments["amount"] != 50)
def balance_that_asks_for_approval_in_a_validator():
    return Agent(spending("pay"), tools=[Tool(pay, args_validator=ask_when_low)])


@pattern(steps=[withdraw], approves=lambda arguments: arguments["amount"] != 50)
def balance_that_asks_for_approval_in_a_hook():
    return Agent(spending("withdraw"), capabilities=[before_each(ask_when_low)])


@pattern(approves=lambda arguments: True)
def balance_that_marks_a_tool_as_needing_approval():
    async def marked(ctx, definition):
        return replace(definition, kind="unapproved") if balance() < 50 else definition

    return Agent(Scripted(call("pay", amount=60), call("pay", amount=5), "done"), tools=[Tool(pay, prepare=marked)])


async def hide_when_low(ctx, definitions):
    return [one for one in definitions if (one.name == "look_up") == (balance() < 50)]


@pattern(steps=[withdraw])
def balance_in_prepare_tools():
    replies = [
        call("look_up", word="a"),
        call("withdraw", amount=60),
        call("withdraw", amount=1),
        call("look_up", word="b"),
    ]
    return Agent(Scripted(*replies, "done"), tools=[look_up], capabilities=[PrepareTools(hide_when_low)], retries=3)


@pattern(steps=[withdraw])
def balance_that_hides_a_step_within_a_reply():
    model = Scripted([call("withdraw", amount=60), call("withdraw", amount=5), call("look_up", word="a")], "done")
    return Agent(model, tools=[look_up], capabilities=[PrepareTools(hide_when_low)])


@pattern(steps=[withdraw])
def balance_in_a_tools_prepare():
    async def while_funded(ctx, definition):
        return definition if balance() > 50 else None

    model = Scripted(call("pay", amount=30), call("withdraw", amount=31), call("pay", amount=32), "done")
    return Agent(model, tools=[Tool(pay, prepare=while_funded), look_up])


@pattern(usage_limits=UsageLimits(tool_calls_limit=4))
def balance_before_a_tool_whose_arguments_a_hook_has_changed():
    async def with_fee(ctx, *, call, tool_def, args):
        return {"amount": args["amount"] + 1}

    return Agent(
        spending("pay"), tools=[pay], capabilities=[Hooks(before_tool_execute=with_fee), before_each(require_funds)]
    )


@pattern(steps=[withdraw])
def balance_in_prepare_output_tools():
    async def once_paid(ctx, definitions):
        return definitions if balance() < 100 else []

    model = Scripted(final(reason="early"), call("withdraw", amount=60), final(reason="paid"))
    return Agent(model, output_type=[Declined, str], capabilities=[PrepareOutputTools(once_paid)])


@pattern(steps=[withdraw])
def balance_in_an_output_validator():
    agent = Agent(Scripted("early", call("withdraw", amount=60), "done"))

    @agent.output_validator
    def require_payment(output: str) -> str:
        if balance() == 100:
            raise ModelRetry("Pay first.")
        return output

    return agent


@pattern(steps=[withdraw])
def balance_in_instructions_and_a_system_prompt():
    agent = Agent(Scripted(call("withdraw", amount=60), call("withdraw", amount=5), "done"))
    agent.system_prompt(lambda: f"You began with {balance()}.")
    agent.instructions(lambda: f"You have {balance()}.")
    return agent
