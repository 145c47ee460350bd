"""Output types, modes, functions and validators, and end strategies."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from pydantic import BaseModel, ValidationInfo, field_validator
from pydantic_ai import (
    Agent,
    BinaryImage,
    Choices,
    FilePart,
    ModelRetry,
    NativeOutput,
    PromptedOutput,
    RunContext,
    StructuredDict,
    TextOutput,
    ToolOutput,
)
from pydantic_ai.capabilities import PrepareOutputTools

from tests.agents.patterns.registry import pattern
from tests.agents.patterns.script import Scripted, call, final
from tests.agents.patterns.world import add, look_up, ran

IMAGE = BinaryImage(b"\x89PNG\x00\xff", media_type="image/png")


class Invoice(BaseModel):
    total: Decimal
    due: date


@dataclass
class Declined:
    reason: str


class Shouted(BaseModel):
    word: str

    @field_validator("word")
    @classmethod
    def with_suffix(cls, word, info: ValidationInfo):
        return word + (info.context or "")


INVOICE = {"total": "1.50", "due": "2030-01-02"}
INVOICE_TEXT = '{"total": "1.50", "due": "2030-01-02"}'


@pattern()
def text_output():
    return Agent(Scripted("Hello \x00 \U0001f600"))


@pattern()
def model_output_after_invalid_replies():
    return Agent(Scripted("prose", final(total="x"), final(**INVOICE)), output_type=Invoice, retries=3)


@pattern()
def union_output():
    return Agent(Scripted(call("final_result_Declined", reason="no")), output_type=[Invoice, Declined, str])


@pattern()
def list_output():
    return Agent(Scripted(final(response=[INVOICE])), output_type=list[Invoice])


@pattern()
def optional_output():
    return Agent(Scripted(call("add", a=1, b=2), []), output_type=[str, None], tools=[add])


@pattern()
def named_output_tools():
    outputs = [ToolOutput(Invoice, name="bill", strict=True), ToolOutput(Declined, name="decline")]
    return Agent(Scripted(call("bill", **INVOICE)), output_type=outputs)


@pattern()
def native_output():
    return Agent(Scripted("{", INVOICE_TEXT), output_type=NativeOutput(Invoice))


@pattern()
def prompted_output():
    return Agent(Scripted(INVOICE_TEXT), output_type=PromptedOutput(Invoice, template="Fill in {schema}"))


@pattern()
def text_output_function():
    def split(text: str) -> list[str]:
        return ran("split", text).split()

    return Agent(Scripted("a b"), output_type=TextOutput(split))


@pattern()
def structured_dict_output():
    schema = {"type": "object", "properties": {"name": {"type": "string"}}, "required": ["name"]}
    return Agent(Scripted(final(name="Ada")), output_type=StructuredDict(schema, name="Person"))


@pattern()
def choice_output():
    return Agent(Scripted(final(response="maybe"), final(response="yes")), output_type=Choices(["yes", "no"]))


@pattern()
def image_output():
    model = Scripted(FilePart(IMAGE), profile={"supports_image_output": True})
    return Agent(model, output_type=BinaryImage)


@pattern()
def output_function_that_retries():
    async def bill(ctx: RunContext, total: int) -> Invoice:
        ran("bill", total, ctx.retry)
        if total < 0:
            raise ModelRetry("Not below zero.")
        return Invoice(total=total, due=date(2030, 1, 1))

    return Agent(Scripted(final(total=-1), final(total=2)), output_type=bill)


@pattern(error="KeyError")
def output_function_that_fails():
    def bill(total: int) -> int:
        raise KeyError(ran("bill", total))

    return Agent(Scripted(final(total=1)), output_type=bill)


@pattern()
def output_validator():
    agent = Agent(Scripted("bad", "worse", "good"), retries=2)

    @agent.output_validator
    def require_good(ctx: RunContext, output: str) -> str:
        if output != "good":
            raise ModelRetry(f"{output} at try {ctx.retry}")
        return output.upper()

    return agent


@pattern(error="OutputRetriesExceeded")
def output_retries_run_out():
    agent = Agent(Scripted(final(**INVOICE)), output_type=Invoice)

    @agent.output_validator
    def never(output: Invoice) -> Invoice:
        raise ModelRetry("Never.")

    return agent


@pattern()
def validation_context():
    def shout(what: Shouted) -> str:
        return ran("shout", what.word)

    model = Scripted(call("shout", word="a"), final(word="b"))
    return Agent(model, output_type=Shouted, tools=[shout], validation_context="!")


@pattern()
def prepared_output_tools():
    async def after_one_step(ctx, definitions):
        return definitions if ctx.run_step > 1 else []

    model = Scripted(call("add", a=1, b=1), final(**INVOICE))
    return Agent(model, output_type=[Invoice, str], tools=[add], capabilities=[PrepareOutputTools(after_one_step)])


@pattern()
def output_submitted_by_a_tool():
    def bill(total: int) -> int:
        ran("bill", total)
        if total < 0:
            raise ModelRetry("Not below zero.")
        return total

    async def finish(ctx: RunContext, total: int) -> str:
        await ctx.submit_output("final_result", {"total": total})
        return ran("finish", total)

    return Agent(Scripted(call("finish", total=-1), call("finish", total=3)), output_type=bill, tools=[finish])


def ending(strategy):
    def answer(number: int) -> str:
        return ran("answer", number)

    reply = [call("add", a=1, b=2), final(number=1), call("look_up", word="late"), final(number=2)]
    return Agent(Scripted(reply), output_type=answer, tools=[add, look_up], end_strategy=strategy)


@pattern()
def early_end():
    return ending("early")


@pattern()
def graceful_end():
    return ending("graceful")


@pattern()
def exhaustive_end():
    return ending("exhaustive")
