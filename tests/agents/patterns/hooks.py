"""Hooks of each kind. What a hook sees goes into the instructions, where the requests show it."""

from dataclasses import dataclass, field, replace

from pydantic_ai import (
    Agent,
    AgentRunResult,
    CompactionPart,
    CustomEvent,
    ModelHTTPError,
    ModelRequest,
    ModelResponse,
    ModelRetry,
    RunContext,
    SkipModelRequest,
    SkipToolExecution,
    SkipToolValidation,
    TextPart,
    ThinkingPart,
    ToolCallPart,
    UserPromptPart,
)
from pydantic_ai.capabilities import AbstractCapability, CompactionResult, Hooks, ProcessEventStream

from tests.agents.patterns.outputs import INVOICE, Invoice
from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call, final
from tests.agents.patterns.world import add, look_up, ran

ADD, LOOK_UP = call("add", a=1, b=2), call("look_up", word="a")


class OutOfStock(Exception):
    def __init__(self, item, *, left):
        super().__init__(f"no {item}")
        self.left = left


@dataclass(kw_only=True)
class Progress(CustomEvent):
    done: int


def watched(model, *capabilities, tools=(add, look_up), **options):
    def seen(ctx):
        return f"Seen: {ctx.deps}"

    return Agent(model, deps_type=list, instructions=seen, tools=tools, capabilities=capabilities, **options)


@pattern(deps=[])
def run_and_node_hooks():
    hooks = Hooks()

    @hooks.on.before_run
    async def before(ctx):
        ctx.deps.append("before")

    @hooks.on.run
    async def around(ctx, *, handler):
        ctx.deps.append("around")
        return await handler()

    @hooks.on.after_run
    async def after(ctx, *, result):
        return replace(result, output=f"{result.output} after {ctx.usage.requests}")

    @hooks.on.before_node_run
    async def before_node(ctx, *, node):
        ctx.deps.append(type(node).__name__)
        return node

    @hooks.on.node_run
    async def around_node(ctx, *, node, handler):
        ctx.deps.append("(")
        return await handler(node)

    @hooks.on.after_node_run
    async def after_node(ctx, *, node, result):
        ctx.deps.append(")")
        return result

    return watched(Scripted(ADD, "done"), hooks)


@pattern(deps=[])
def hooks_that_recover_a_run():
    def order() -> str:
        raise OutOfStock(ran("order"), left=2)

    async def node_failed(ctx, *, node, error):
        ctx.deps.append(type(node).__name__)
        raise error

    async def run_failed(ctx, *, error):
        return AgentRunResult(f"{error!r} with {error.left} left, in {ctx.deps}")

    return watched(Scripted(call("order")), Hooks(node_run_error=node_failed, run_error=run_failed), tools=[order])


@pattern(deps=[])
def model_request_hooks():
    hooks = Hooks()

    @hooks.on.before_model_request
    async def before(ctx, request):
        return replace(request, model_settings={"temperature": ctx.run_step / 10})

    @hooks.on.model_request
    async def around(ctx, *, request_context, handler):
        response = await handler(request_context)
        ctx.deps.append(response.usage.input_tokens)
        return response

    @hooks.on.after_model_request
    async def after(ctx, *, request_context, response):
        if response.text == "rude":
            raise ModelRetry("Be polite.")
        return (
            replace(response, parts=[*response.parts, ToolCallPart("look_up", {"word": "b"}, "own")])
            if ctx.run_step == 1
            else response
        )

    return watched(Scripted(ADD, "rude", "done"), hooks)


@pattern(deps=[])
def skipped_and_recovered_requests():
    async def skip(ctx, request):
        if ctx.run_step == 2:
            raise SkipModelRequest(ModelResponse([ToolCallPart("add", {"a": 5, "b": 5}, "own")]))
        return request

    async def recover(ctx, *, request_context, error):
        return ModelResponse([TextPart(f"{type(error).__name__} {error.status_code} {error.body}")])

    model = Scripted(ADD, LOOK_UP, ModelHTTPError(503, "scripted", {"why": "busy"}))
    return watched(model, Hooks(before_model_request=skip, model_request_error=recover))


@pattern(deps=[])
def tool_validation_hooks():
    hooks = Hooks()

    @hooks.on.before_tool_validate
    async def before(ctx, *, call, tool_def, args):
        if args.get("a") == "skip":
            raise SkipToolValidation({"a": 7, "b": 7})
        return {"b": 0} | args

    @hooks.on.tool_validate
    async def around(ctx, *, call, tool_def, args, handler):
        ctx.deps.append(dict(args))
        return await handler(args)

    @hooks.on.tool_validate_error
    async def mend(ctx, *, call, tool_def, args, error):
        return {"a": -1, "b": -1}

    @hooks.on.after_tool_validate
    async def after(ctx, *, call, tool_def, args):
        return args | {"a": args["a"] * 10}

    return watched(Scripted([call("add", a=1), call("add", a="x"), call("add", a="skip")], "done"), hooks)


@pattern(deps=[])
def tool_execution_hooks():
    hooks = Hooks()

    def order(item: str) -> Invoice:
        ran("order", item)
        if item == "TEA":
            raise OutOfStock(item, left=0)
        return Invoice(**INVOICE)

    @hooks.on.before_tool_execute
    async def before(ctx, *, call, tool_def, args):
        if args["item"] == "cached":
            raise SkipToolExecution({"from": "cache"})
        return {"item": args["item"].upper()}

    @hooks.on.tool_execute
    async def around(ctx, *, call, tool_def, args, handler):
        return [await handler(args)]

    @hooks.on.tool_execute_error
    async def failed(ctx, *, call, tool_def, args, error):
        return f"{isinstance(error, OutOfStock)} {error} {error.left}"

    @hooks.on.after_tool_execute
    async def after(ctx, *, call, tool_def, args, result):
        if args["item"] == "AGAIN":
            raise ModelRetry("Something else.")
        return repr(result)

    replies = [call("order", item=item) for item in ("jam", "tea", "cached", "again")]
    return watched(Scripted(*replies, "done"), hooks, tools=[order])


@pattern(deps=[])
def hook_that_calls_a_tool_again():
    def flaky(tries: int) -> str:
        ran("flaky", tries)
        if tries < 2:
            raise TimeoutError("slow")
        return "at last"

    async def persist(ctx, *, call, tool_def, args, handler):
        for tries in range(3):
            try:
                return await handler({"tries": tries})
            except TimeoutError as error:
                ctx.deps.append(str(error))
        return "gave up"

    return watched(Scripted(call("flaky", tries=0), "done"), Hooks(tool_execute=persist), tools=[flaky])


@pattern(deps=[])
def output_hooks():
    hooks = Hooks()

    def bill(total: int) -> int:
        ran("bill", total)
        return 100 // total

    def watch(name):
        async def hook(ctx, *, output_context, output):
            ctx.deps.append(name)
            return output

        getattr(hooks.on, name)(hook)

    for name in ("before_output_validate", "after_output_validate", "before_output_process", "after_output_process"):
        watch(name)

    @hooks.on.output_validate
    async def around_validation(ctx, *, output_context, output, handler):
        return await handler(output)

    @hooks.on.output_validate_error
    async def invalid(ctx, *, output_context, output, error):
        raise ModelRetry("A number, please.")

    @hooks.on.output_process
    async def around(ctx, *, output_context, output, handler):
        return await handler(output) + 1

    @hooks.on.output_process_error
    async def failed(ctx, *, output_context, output, error):
        raise ModelRetry(repr(error))

    return watched(Scripted(final(total="x"), final(total=0), final(total=5)), hooks, output_type=bill, retries=3)


@pattern(deps=[])
def event_stream_hooks():
    async def handler(ctx, events):
        async for _ in events:
            pass

    async def stream(ctx, *, stream):
        async for event in stream:
            ctx.deps.append(event.event_kind)
            yield event

    model = Scripted([ThinkingPart("Hm."), "Adding.", ADD], LOOK_UP, "done")
    return watched(model, Hooks(run_event_stream=stream), ProcessEventStream(handler))


@pattern()
def events_from_a_tool():
    async def work(ctx: RunContext, done: int) -> str:
        await ctx.emit(Progress(done=done))
        return ran("work", done)

    async def listen(ctx, event):
        if isinstance(event, Progress):
            ctx.enqueue(f"{event.tool_name} has done {event.done}.")

    model = Scripted(call("work", done=1), call("work", done=2), "done")
    return Agent(model, tools=[work], capabilities=[Hooks(event=listen)])


@pattern()
def capability_with_state_for_each_run():
    @dataclass
    class Tally(AbstractCapability):
        results: list = field(default_factory=list)

        async def for_run(self, ctx):
            return Tally()

        def get_instructions(self):
            return lambda ctx: f"So far: {self.results}"

        def get_model_settings(self):
            return lambda ctx: {"seed": len(self.results)}

        async def after_tool_execute(self, ctx, *, call, tool_def, args, result):
            self.results.append(result)
            return result

    return Agent(Scripted(ADD, LOOK_UP, "done"), tools=[add, look_up], capabilities=[Tally()])


@pattern()
def compaction_asked_for_by_a_tool():
    class Summary(AbstractCapability):
        async def compact_history(self, ctx, request):
            part = CompactionPart(f"{len(request.messages)} messages about {request.focus}")
            messages = [ModelResponse([part]), ModelRequest([UserPromptPart("Go on.")])]
            return CompactionResult(messages=messages, part=part, handler="summary")

    def tidy(ctx: RunContext) -> str:
        ctx.request_compaction(focus="sums")
        return ran("tidy")

    return Agent(Scripted(ADD, call("tidy"), LOOK_UP, "done"), tools=[add, tidy, look_up], capabilities=[Summary()])
