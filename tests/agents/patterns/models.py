"""Choosing a model, its settings and errors, and limits on its use."""

from dataclasses import replace

from opentelemetry.sdk.trace import TracerProvider
from pydantic_ai import (
    Agent,
    InstrumentationSettings,
    ModelHTTPError,
    ModelResponse,
    NativeToolCallPart,
    NativeToolReturnPart,
    TextPart,
    ThinkingPart,
    UsageLimits,
    WebSearchTool,
)
from pydantic_ai.capabilities import (
    Caching,
    Hooks,
    Instrumentation,
    ModelFallback,
    NativeTool,
    RaiseContentFilterError,
    ResolveModelId,
    RetryOnModelErrors,
    SelectModel,
    Thinking,
)
from pydantic_ai.models.fallback import FallbackModel

from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call
from tests.agents.patterns.world import add

ADD, BUSY = call("add", a=1, b=2), ModelHTTPError(503, "scripted", "busy")
ENDLESS = [call("add", a=number, b=0) for number in range(9)]


@pattern()
def settings_and_thinking():
    thought = ThinkingPart("Hm.", signature="signed", provider_name="function")
    model = Scripted([thought, ADD], [thought, "done"], settings={"top_p": 0.5}, profile={"supports_thinking": True})
    capabilities = [Thinking("high"), Caching()]
    return Agent(model, tools=[add], model_settings={"max_tokens": 99}, capabilities=capabilities, metadata={"a": 1})


@pattern()
def native_tools():
    searched = [
        NativeToolCallPart("web_search", {"query": "sums"}, "search", provider_name="function"),
        NativeToolReturnPart("web_search", [{"title": "Sums"}], "search", provider_name="function"),
    ]
    return Agent(Scripted([*searched, ADD], "done"), tools=[add], capabilities=[NativeTool(WebSearchTool())])


@pattern()
def fallback_model():
    return Agent(FallbackModel(Scripted(BUSY), Scripted(ADD, "done", name="spare")), tools=[add])


@pattern()
def model_fallback():
    return Agent(Scripted(BUSY), tools=[add], capabilities=[ModelFallback(Scripted(ADD, "done", name="spare"))])


@pattern()
def fallback_on_a_rejected_reply():
    def is_evasive(response: ModelResponse) -> bool:
        return response.text == "no idea"

    fallback = ModelFallback(Scripted(call("add", a=3, b=4), "done", name="spare"), fallback_on=is_evasive)
    return Agent(Scripted(ADD, "no idea"), tools=[add], capabilities=[fallback])


@pattern()
def retry_on_model_errors():
    async def numbered(ctx, request):
        # The script can then tell a retry from a request that is made again after a kill.
        return replace(request, model_settings={"seed": request.attempt})

    capabilities = [
        RetryOnModelErrors(retry_on=(ModelHTTPError,), max_attempts=3, initial_delay=0.01),
        Hooks(prepare_model_request=numbered),
    ]
    return Agent(Scripted(BUSY, BUSY, ADD, BUSY, "done"), tools=[add], capabilities=capabilities)


@pattern()
def selected_model():
    first, later = Scripted(ADD), Scripted(call("add", a=3, b=4), "done", name="later")
    return Agent(tools=[add], capabilities=[SelectModel(lambda ctx: first if ctx.run_step == 1 else later)])


@pattern()
def resolved_model_id():
    model = Scripted(ADD, "done")
    return Agent("house-model", tools=[add], capabilities=[ResolveModelId(lambda ctx, model_id: model)])


@pattern(error="ModelHTTPError")
def rejected_request():
    return Agent(Scripted(ADD, ModelHTTPError(400, "scripted", "bad")), tools=[add])


@pattern(error="ContentFilterError")
def filtered_reply():
    reply = ModelResponse([TextPart("Well")], finish_reason="content_filter")
    return Agent(Scripted(reply), capabilities=[RaiseContentFilterError()])


@pattern()
def empty_and_suspended_replies():
    suspended = ModelResponse([TextPart("Half")], state="suspended")
    return Agent(Scripted([], suspended, ADD, "done"), tools=[add])


@pattern()
def instrumented():
    settings = InstrumentationSettings(tracer_provider=TracerProvider())
    return Agent(Scripted(ADD, "done"), tools=[add], capabilities=[Instrumentation(settings)])


@pattern(usage_limits=UsageLimits(request_limit=2), error="UsageLimitExceeded")
def request_limit():
    return Agent(Scripted(*ENDLESS), tools=[add])


@pattern(usage_limits=UsageLimits(tool_calls_limit=2), error="UsageLimitExceeded")
def tool_call_limit():
    return Agent(Scripted(ADD, ENDLESS[:2]), tools=[add])


@pattern(usage_limits=UsageLimits(total_tokens_limit=250), error="UsageLimitExceeded")
def token_limit():
    return Agent(Scripted(*ENDLESS), tools=[add])
