"""What `stepwell show`, the pages and traces say of a graph's saga, and how its approvals are answered there."""

import html
import json
import re
from typing import Literal

import pytest
from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain_core.language_models.fake_chat_models import GenericFakeChatModel
from langchain_core.messages import AIMessage
from langchain_core.tools import tool
from langgraph.types import interrupt
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from pydantic import BaseModel

from stepwell import Operations
from stepwell.cli.sagas import show_saga
from stepwell.errors import InvalidValue
from stepwell.graphs import run_step
from stepwell.ops import trace_export
from stepwell.ops.answer_shapes import describe_answer
from stepwell.telemetry import spans
from stepwell.testing import eventually
from stepwell.web.answer_form import controls_for, value_in
from tests.apps.ledger import add, lines, switch
from tests.apps.outside import pay
from tests.conftest import failure_of
from tests.graphs.building import adding, chain, open_approval
from tests.web.test_serve import DECIDE, HTML, bearer, served

AS_OPS = bearer(DECIDE) | {"cookie": "stepwell_form=f"}
ANY = {"default": True}


@pytest.fixture
def show(database, monkeypatch, capsys):
    monkeypatch.setenv("DATABASE_URL", database.url)

    def show(saga_id="test", as_json=False):
        capsys.readouterr()
        show_saga(saga_id, as_json=as_json)
        return re.sub(r" {2,}", " | ", capsys.readouterr().out) if not as_json else json.loads(capsys.readouterr().out)

    return show


async def page_of(web, saga_id="test"):
    response = await web.get("/saga", params={"id": saga_id}, headers=AS_OPS)
    assert response.status_code == 200
    return response.text


async def post(web, harness, name, saga_id="test", **typed):
    """Approve on the page, and have the workflow look at the value, as a relay would."""
    approval_id = await open_approval(harness, name, saga_id)
    form = {"stepwell_form": "f", "saga_id": saga_id, "id": approval_id, "verdict": "approve"}
    return await web.post("/decide", data=form | typed, headers=AS_OPS)


async def test_the_node_of_each_step_effect_and_undo_is_named(serve, database, world, show, monkeypatch):
    async def paying(state):
        await run_step(pay, "rent")
        await run_step(add, "keyed", key="k")

    live, exported, provider = InMemorySpanExporter(), InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(live))
    monkeypatch.setattr(spans, "tracer", provider.get_tracer("test"))
    monkeypatch.setattr(spans, "is_tracing_enabled", lambda: True)
    monkeypatch.setattr(trace_export, "span_exporters", lambda: [exported])
    switch(database, "+c", "refuse")
    harness = await serve(chain(outer=chain(paying=paying), **{"<b>": adding("c")}), resources=[world])
    await failure_of(harness.run("Graph", {"log": []}, {"thread_id": "customer-7"}))

    shown, inner = show(), "outer > paying"
    for row in [
        "graph Graph | on the thread customer-7",
        f"effect pay | {inner} | reserved",
        f"effect pay | {inner} | committed",
        f"step add@k | {inner} | committed",
        "step add | <b> | refused",
        "round 1 of Graph | refused",
        f"undo remove (of add@k) | {inner}",
        f"effect repay | {inner} | committed",
        f"undo repay (of pay) | {inner}",
        "undo graph Graph | committed",
    ]:
        assert row in shown
    assert [entry["node"] for entry in show(as_json=True)["journal"][:2]] == [[], ["outer", "paying"]]
    async with served(harness) as web:
        page = await page_of(web)
    assert "in <code>outer &gt; paying</code>" in page and "<b>" not in page

    def nodes(exporter):
        found = {(span.name, span.attributes.get("stepwell.node")) for span in exporter.get_finished_spans()}
        return {name for name, node in found if node == inner}, {name for name, node in found if node is None}

    trace_export.export_history(await Operations(harness.client).story("test"))
    named, unnamed = nodes(live)
    effects = {f"{kind} {name}" for kind in ("reservation", "call", "effect") for name in ("pay", "repay")}
    assert named == effects | {"step add", "undo remove", "undo repay"}
    assert not named & unnamed and "round graph:Graph" in unnamed
    assert nodes(exported)[0] >= {"effect pay", "step add@k", "undo remove (of add@k)"}


async def test_a_run_that_waits_for_a_thread_says_for_whom(serve, database, show):
    harness = await serve(chain(ask=lambda state: interrupt("ok?")))
    for count, saga_id in enumerate(["first", "second", "third"], 1):
        await harness.start("Graph", {"log": []}, {"thread_id": "chat"}, id=saga_id)
        await eventually(lambda: database.value("SELECT count(*) FROM stepwell.graph_runs") == count)  # noqa: B023
    await open_approval(harness, "ask", "first")

    assert "It is number 2 in the queue for the thread chat, which is held by first." in show("third")
    assert show("second", as_json=True)["thread_waits"] == [
        {"run": "graph:Graph#1", "thread_id": "chat", "holder": "first", "ahead": 0}
    ]
    shown = show("first")
    assert "round 1 of Graph | paused for approval of ask" in shown and "queue" not in shown
    assert "It takes any JSON value.\nAn approval without a value gives true." in shown
    async with served(harness) as web:
        assert "number 1 in the queue for the thread chat, which is held by first" in await page_of(web, "second")


class Refund(BaseModel):
    amount: int
    note: str = "none"


def asking(**options):
    return lambda state: {"log": [repr(interrupt(HTML, **options))]}


@pytest.mark.slow
async def test_interrupts_and_a_breakpoint_are_answered_on_the_page_and_in_the_api(serve):
    nodes = {
        "text": asking(),
        "empty": asking(),
        "api": asking(),
        "string": asking(response_schema=str),
        "choice": asking(response_schema=Literal["ship", "hold"]),
        "model": asking(response_schema=Refund),
    }
    harness = await serve(chain(**nodes, last=adding("z"), compile={"interrupt_before": ["last"]}))
    handle = await harness.start("Graph", {"log": []})

    async with served(harness) as web, harness.relay():
        await open_approval(harness, "text")
        page = await page_of(web)
        assert "as plain text or JSON; empty means true" in page and HTML not in page
        assert (await post(web, harness, "text", value='{"a": ')).status_code == 422
        assert (await post(web, harness, "text", value="yes, go on")).status_code == 303
        await post(web, harness, "empty", value=" ")
        ruling = {"saga_id": "test", "id": await open_approval(harness, "api"), "approved": True, "value": False}
        assert (await web.get("/api/approvals", headers=AS_OPS)).json()[0]["answer"] == ANY
        assert (await web.post("/api/decisions", json=ruling, headers=AS_OPS)).status_code in (200, 202)
        assert (await post(web, harness, "string", single="")).status_code == 422
        await post(web, harness, "string", single="42")
        await open_approval(harness, "choice")
        assert ">hold</option>" in await page_of(web)
        await post(web, harness, "choice", single='"hold"')
        await post(web, harness, "model", **{"value.amount": "5", "value.note": "none"})
        await open_approval(harness, "before last")
        assert 'name="value' not in await page_of(web)
        await post(web, harness, "before last")

        answers = ["'yes, go on'", "True", "False", "'42'", "'hold'", "Refund(amount=5, note='none')"]
        assert await handle.result() == {"log": [*answers, "Z"]}


class ScriptedModel(GenericFakeChatModel):
    def bind_tools(self, *_, **__):
        return self


@tool
async def credit(name: str) -> str:
    """Credit someone."""
    return await run_step(add, name)


EDIT = {"type": "edit", "edited_action": {"name": "credit", "args": {"name": "bob"}}}


@pytest.mark.parametrize(
    ("mode", "allowed", "typed", "written"),
    [
        ("per_call", True, {"value": json.dumps(EDIT)}, "+bob"),
        ("per_call", {"allowed_decisions": ["approve"]}, {"value.type": ""}, "+ada"),
        ("batched", True, {"value": ""}, "+ada"),
    ],
)
async def test_langchains_middleware_is_answered_on_the_page(serve, database, show, mode, allowed, typed, written):
    calling = AIMessage("", tool_calls=[{"id": "1", "name": "credit", "args": {"name": "ada"}}])
    middleware = HumanInTheLoopMiddleware({"credit": allowed}, interrupt_mode=mode)
    harness = await serve(
        create_agent(ScriptedModel(messages=iter([calling, "Done."])), [credit], middleware=[middleware])
    )
    handle = await harness.start("Graph", {"messages": [["user", "Credit Ada."]]})
    [name] = await harness.waiting()

    async with served(harness) as web, harness.relay():
        if written == "+bob":
            shape = '{"type": "edit", "edited_action": {"name": "credit", "args": {"name": <string>}}}'
            assert shape in html.unescape(await page_of(web)) and shape in show()
        assert (await post(web, harness, name, value="yes")).status_code == 422
        await post(web, harness, name, **typed)
        await handle.result()

    assert lines(database) == [written]


@pytest.mark.parametrize(
    ("typed", "value"),
    [("yes", "yes"), ("a\r\nb", "a\nb"), ("42", 42), ("007", "007"), ("false", False), ('"42"', "42"), ("NaN", "NaN")],
)
def test_a_box_for_any_value_takes_plain_text_too(typed, value):
    assert repr(value_in({"value": typed}, ANY)) == repr(value)


@pytest.mark.parametrize("typed", ["False", "None", "{'a': 1}", "[1,", '"open'])
def test_a_slip_in_json_is_not_taken_for_text(typed):
    with pytest.raises(InvalidValue, match="must be JSON"):
        value_in({"value": typed}, ANY)


@pytest.mark.parametrize("schema", [{"type": ["string", "null"]}, {"enum": [1, 2]}, {"type": "integer"}])
def test_true_is_not_offered_as_the_default_of_another_type(schema):
    [control] = controls_for(schema | ANY)

    with pytest.raises(InvalidValue, match="Fill this in"):
        value_in({control.name: control.text}, schema | ANY)


@pytest.mark.parametrize(
    "schema",
    [
        {"properties": {"a": True, "b": {"anyOf": [True, {"type": "null"}]}}, "required": True},
        {"properties": {"a": {"type": ["integer", "null"]}, "b": {"enum": 3}, "c": {"$ref": "#/$defs/x"}}, "$defs": []},
        {"properties": ["a"]},
        {"type": "object", "properties": {}, "additionalProperties": True},
        {"oneOf": [{"$ref": "#/definitions/a"}], "definitions": {"a": {"items": {"$ref": "#/definitions/a"}}}},
    ],
)
def test_a_schema_that_was_written_by_hand_gets_a_form(schema):
    assert controls_for(schema) and describe_answer(schema)
