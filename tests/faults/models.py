"""A stand-in for model providers, on loopback: OpenAI's two wire formats and Anthropic's, with scripted replies."""

import json
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field

from stepwell.local.process import LOOPBACK
from tests.faults.http import http_server

API_KEY = "sk-stand-in"
MODELS = {"responses": "openai:gpt-4o", "chat": "openai-chat:gpt-4o", "anthropic": "anthropic:claude-haiku-4-5"}


@dataclass
class Call:
    """`arguments` is an object, or the very text to send."""

    name: str
    arguments: dict | str = field(default_factory=dict)
    id: str = "call_1"

    @property
    def text(self):
        return self.arguments if isinstance(self.arguments, str) else json.dumps(self.arguments)


@dataclass
class Reply:
    text: str = ""
    calls: list[Call] = field(default_factory=list)
    is_cut_off: bool = False


@dataclass
class Failure:
    status: int
    retry_after: int | None = None


STALL = "never answers"


@dataclass
class Request:
    text: str
    """The whole body."""
    tools: list[str]
    results: list[str]
    """Of the tool calls so far, as the model is told them."""
    result_ids: list[str]
    at: float
    path: str


def calls(*made):
    return Reply(calls=list(made))


def call(name, /, **arguments):
    return calls(Call(name, arguments))


class Provider:
    def __init__(self):
        self.url = None
        self.script = []
        """The replies in order, or a function of the request. Each is a text, a `Reply`, a `Failure` or `STALL`."""
        self.requests = []
        self.closing = threading.Event()

    @property
    def environment(self):
        addresses = {"OPENAI_BASE_URL": f"{self.url}/v1", "ANTHROPIC_BASE_URL": self.url}
        return addresses | {"OPENAI_API_KEY": API_KEY, "ANTHROPIC_API_KEY": API_KEY}

    def answer(self, text, headers):
        body, headers = json.loads(text), {name.lower(): value for name, value in headers.items()}
        tools = [tool.get("function", tool)["name"] for tool in body.get("tools", [])]
        results = list(_results(body))
        told, ids = [result for _, result in results], [call_id for call_id, _ in results]
        request = Request(text.decode(), tools, told, ids, time.monotonic(), headers[":path"])
        self.requests.append(request)
        if API_KEY not in (headers.get("x-api-key"), headers.get("authorization", "").removeprefix("Bearer ")):
            reply = Failure(401)
        else:
            reply = self.script(request) if callable(self.script) else self.script.pop(0)
        if reply == STALL:
            self.closing.wait(120)
            return None
        if isinstance(reply, Failure):
            wait = {"retry-after": reply.retry_after} if reply.retry_after else {}
            return _json({"type": "error", "error": {"type": "api_error", "message": "scripted"}}, reply.status, wait)
        reply = Reply(reply) if isinstance(reply, str) else reply
        endpoint = headers[":path"].partition("?")[0].rpartition("/")[2]
        return {"completions": _chat, "responses": _responses, "messages": _messages}[endpoint](reply, body)


def _results(body):
    for message in body.get("messages") or body["input"]:
        if message.get("role") == "tool":
            yield message["tool_call_id"], message["content"]
        elif message.get("type") == "function_call_output":
            yield message["call_id"], message["output"]
        elif isinstance(message.get("content"), list):
            for part in message["content"]:
                if part["type"] == "tool_result":
                    content = part["content"]
                    yield part["tool_use_id"], content if isinstance(content, str) else content[0]["text"]


def _json(answer, status=200, headers=None):
    return status, {"content-type": "application/json"} | (headers or {}), json.dumps(answer).encode()


def _chat(reply, body):
    made = [
        {"id": one.id, "type": "function", "function": {"name": one.name, "arguments": one.text}} for one in reply.calls
    ]
    message = {"role": "assistant", "content": reply.text or None, "tool_calls": made or None}
    ending = "length" if reply.is_cut_off else "tool_calls" if made else "stop"
    return _json(
        {"id": "chatcmpl-1", "object": "chat.completion", "created": 1, "model": body["model"]}
        | {"choices": [{"index": 0, "message": message, "finish_reason": ending}]}
        | {"usage": {"prompt_tokens": 100, "completion_tokens": 10, "total_tokens": 110}}
    )


def _responses(reply, body):
    text = [{"type": "output_text", "text": reply.text, "annotations": []}]
    output = [{"type": "message", "id": "msg_1", "role": "assistant", "status": "completed", "content": text}]
    output = output * bool(reply.text) + [
        {"type": "function_call", "id": "fc_1", "call_id": one.id, "name": one.name, "arguments": one.text}
        for one in reply.calls
    ]
    cut_off = {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
    details = {"input_tokens_details": {"cached_tokens": 0}, "output_tokens_details": {"reasoning_tokens": 0}}
    return _json(
        {"id": "resp_1", "object": "response", "created_at": 1, "model": body["model"], "output": output}
        | {"parallel_tool_calls": True, "tool_choice": "auto", "tools": []}
        | (cut_off if reply.is_cut_off else {"status": "completed"})
        | {"usage": {"input_tokens": 100, "output_tokens": 10, "total_tokens": 110} | details}
    )


def _messages(reply, body):
    ending = {"stop_reason": "max_tokens" if reply.is_cut_off else "tool_use" if reply.calls else "end_turn"}
    message = {"id": "msg_1", "type": "message", "role": "assistant", "model": body["model"], "content": []}
    message["usage"] = {"input_tokens": 100, "output_tokens": 10}
    blocks = [({"type": "text", "text": ""}, {"type": "text_delta", "text": reply.text})] * bool(reply.text) + [
        (
            {"type": "tool_use", "id": one.id, "name": one.name, "input": {}},
            {"type": "input_json_delta", "partial_json": one.text},
        )
        for one in reply.calls
    ]
    if not body.get("stream"):
        # Arguments that were cut off come as an empty object.
        whole = [{"text": reply.text}] * bool(reply.text) + [
            {"input": one.arguments if isinstance(one.arguments, dict) else {}} for one in reply.calls
        ]
        return _json(message | ending | {"content": [a | b for (a, _), b in zip(blocks, whole, strict=True)]})
    events = [{"type": "message_start", "message": message}]
    for index, (block, delta) in enumerate(blocks):
        events += [
            {"type": "content_block_start", "index": index, "content_block": block},
            {"type": "content_block_delta", "index": index, "delta": delta},
            {"type": "content_block_stop", "index": index},
        ]
    events += [{"type": "message_delta", "delta": ending, "usage": {"output_tokens": 10}}, {"type": "message_stop"}]
    stream = "".join(f"event: {event['type']}\ndata: {json.dumps(event)}\n\n" for event in events)
    return 200, {"content-type": "text/event-stream"}, stream.encode()


@contextmanager
def model_provider(monkeypatch):
    provider = Provider()
    with http_server(provider.answer) as port:
        provider.url = f"http://{LOOPBACK}:{port}"
        for name, value in provider.environment.items():
            monkeypatch.setenv(name, value)
        yield provider
        provider.closing.set()
