"""Scripted models, and a workflow whose body a test gives."""

import asyncio
import json

from pydantic_ai.messages import ModelResponse, TextPart, ToolCallPart
from pydantic_ai.models.function import DeltaToolCall, FunctionModel
from temporalio import workflow

from stepwell import Operations, Saga

BODIES = {}


@workflow.defn(sandboxed=False)
class Body:
    @workflow.run
    async def run(self):
        async with Saga() as self.saga:
            return await BODIES["run"](self.saga)

    @workflow.update
    async def handle(self, *args):
        return await BODIES["update"](self.saga, *args)


def call(tool, /, **arguments):
    return ToolCallPart(tool, arguments)


def model_of(reply, requests=None):
    """A model that answers with `reply(messages)`: a text, a call or a list of them. It streams word by word."""

    async def parts_for(messages):
        if requests is not None:
            requests.append(messages)
        answer = reply(messages)
        answer = await answer if asyncio.iscoroutine(answer) else answer
        return answer if isinstance(answer, list) else [answer]

    async def whole(messages, _):
        return ModelResponse([TextPart(one) if isinstance(one, str) else one for one in await parts_for(messages)])

    async def streamed(messages, _):
        for index, one in enumerate(await parts_for(messages)):
            if isinstance(one, Exception):
                raise one
            if isinstance(one, asyncio.Event):
                await one.wait()
            else:
                yield one if isinstance(one, str) else {index: DeltaToolCall(one.tool_name, json.dumps(one.args))}

    return FunctionModel(whole, stream_function=streamed)


def script(*replies, requests=None):
    """A model that gives the replies in order. The last one repeats."""

    def reply(messages):
        made = sum(one.kind == "response" for one in messages)
        return replies[min(made, len(replies) - 1)]

    return model_of(reply, requests)


def told(messages):
    """What the user and the tools have said."""
    return [part.content for one in messages if one.kind == "request" for part in one.parts]


async def chunks_of(harness, run=""):
    return [(one.type, one.data) async for one in Operations(harness.client).stream("test") if one.run.startswith(run)]


def seen_by_a_follower(chunks):
    """The text of each turn, for a follower that discards what it is told to."""
    texts = {}
    for kind, data in chunks:
        if kind == "text":
            texts[data["turn"]] = texts.get(data["turn"], "") + data["text"]
        elif kind == "retry":
            texts.pop(data["turn"], None)
        elif kind == "reply":
            assert texts.get(data["turn"], "") == data["text"]
    return texts
