"""A model that gives scripted replies, and notes each request."""

import copy
import json
import re
from contextlib import asynccontextmanager

from pydantic_ai import ModelMessagesTypeAdapter, ModelResponse, RequestUsage, TextPart, ToolCallPart
from pydantic_ai.models import CompletedStreamedResponse
from pydantic_ai.models.function import FunctionModel
from pydantic_core import to_jsonable_python

from tests.agents.patterns.world import note, noted

TIMES_AND_IDS = {"timestamp", "request_timestamp", "duration", "run_id", "conversation_id"}
RANDOM_ID = re.compile(r"[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|(?<=:)[0-9a-f]{6}(?=>)")


def call(tool, /, **arguments):
    return ToolCallPart(tool, arguments, tool_call_id="")


def final(**arguments):
    return call("final_result", **arguments)


class Scripted(FunctionModel):
    """Each reply is a text, a part, a list of those, a whole response or an exception.

    A request that it has had before gets the same reply, since a kill may lose the first.
    """

    def __init__(self, *replies, name="scripted", **options):
        super().__init__(self.reply_to, model_name=name, **options)
        self.replies = replies

    async def reply_to(self, messages, info):
        request = {
            "model": self.model_name,
            "messages": ModelMessagesTypeAdapter.dump_python(messages, mode="json"),
            "instructions": info.instructions,
            "settings": info.model_settings,
            "parameters": info.model_request_parameters,
        }
        note("request", request := comparable(request))
        number = distinct(one for one in noted("request") if one["model"] == self.model_name).index(request)
        reply = self.replies[min(number, len(self.replies) - 1)]
        if isinstance(reply, Exception):
            raise reply
        if not isinstance(reply := copy.deepcopy(reply), ModelResponse):
            parts = reply if isinstance(reply, list) else [reply]
            reply = ModelResponse([TextPart(part) if isinstance(part, str) else part for part in parts])
        for index, part in enumerate(reply.tool_calls):
            part.tool_call_id = f"{self.model_name}-{number}-{index}"
        reply.usage = RequestUsage(input_tokens=100, output_tokens=10)
        return reply

    @asynccontextmanager
    async def request_stream(self, messages, model_settings, model_request_parameters, run_context=None):
        response = await self.request(messages, model_settings, model_request_parameters)
        _, parameters = self.prepare_request(model_settings, model_request_parameters)
        yield CompletedStreamedResponse(response, model_request_parameters=parameters, replay_events=True)


def distinct(items):
    return list({json.dumps(item): item for item in items}.values())


def comparable(value):
    """A value as JSON data, without its times and ids."""

    def without_times(data):
        return {name: one for name, one in data.items() if name not in TIMES_AND_IDS}

    text = json.dumps(to_jsonable_python(value, bytes_mode="base64", fallback=lambda one: type(one).__name__))
    return json.loads(RANDOM_ID.sub("ID", text), object_hook=without_times)
