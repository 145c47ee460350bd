"""What models and providers really do, through the real OpenAI and Anthropic clients."""

import pytest

from stepwell import Operations
from tests.apps.ledger import lines
from tests.apps.office import office
from tests.conftest import failure_of
from tests.faults.models import MODELS, STALL, Call, Failure, Reply, call, calls
from tests.faults.temporal import worker_of
from tests.guarantees.chain import whole_chain

pytestmark = pytest.mark.parametrize("wire", MODELS)


@pytest.mark.slow
async def test_parallel_calls_whose_ids_repeat_or_are_empty_each_run_once(stage, provider):
    def add(name, call_id):
        return Call("add", {"name": name}, call_id)

    provider.script = [calls(add("a", "x"), add("a", "x"), add("b", "")), calls(add("c", "x")), "done"]

    assert await stage.run("Ask", "clerk") == "done"

    last = provider.requests[-1]
    assert (lines(stage.database), last.results) == (["+a", "+a", "+b", "+c"], ["A", "A", "B", "C"])
    assert (len(set(last.result_ids)), all(last.result_ids)) == (4, True)
    usage = (await Operations(stage.client).story("test")).state["_usage"]
    assert usage == {"turns": 3, "input_tokens": 300, "output_tokens": 30}
    whole_chain(stage.database)


async def test_a_call_that_is_cut_off_invalid_or_unknown_is_never_run(stage, provider):
    provider.script = [
        # With no arguments, `credit` would run on its default.
        Reply(calls=[Call("credit", '{"amount": 9'), Call("credit", {}, "whole")], is_cut_off=True),
        calls(Call("credit", {"amount": "many"}), Call("credit", {"customer": "eve"}, "2"), Call("shell", {}, "3")),
        call("shell"),
        call("add", name="a\0"),
        "done",
    ]

    assert (await stage.run("Ask", "clerk"), lines(stage.database)) == ("done", [])

    expected = ["cut off", "cut off", "amount", "customer", "Unknown tool", "Unknown tool", "NUL"]
    assert [word in result for word, result in zip(expected, provider.requests[-1].results, strict=True)] == [True] * 7


async def test_odd_text_and_huge_results_do_no_harm(stage, provider):
    provider.script = [
        Reply("a\0b \ud83d", [Call("echo", {"size": 900_000})]),
        call("echo", size=30_000_000),
        "nul\0here",
    ]
    handle = await stage.start("Ask", "clerk")

    assert await handle.result() == "nul\0here"
    large, too_large = provider.requests[-1].results
    assert ("the whole result has 900,000 bytes" in large, "cannot be stored" in too_large) == (True, True)
    assert len(provider.requests[-1].text) < 250_000
    assert sum(event.ByteSize() for event in (await handle.fetch_history()).events) < 30_000


@pytest.mark.slow
async def test_only_the_saga_retries_and_it_heeds_retry_after(empty_stage, provider, wire):
    provider.script = [Failure(429, retry_after=2), Failure(500), STALL, "done"]
    async with worker_of(empty_stage, office(MODELS[wire], timeout=5)):
        assert await empty_stage.run("Ask", "clerk") == "done"

    first, second, *_ = provider.requests
    assert second.at - first.at >= 2
    assert len(provider.requests) == 4 == (await Operations(empty_stage.client).story("test")).state["_usage"]["turns"]


async def test_a_wrong_key_fails_at_once(stage, provider, monkeypatch):
    for name in ("OPENAI_API_KEY", "ANTHROPIC_API_KEY"):
        monkeypatch.setenv(name, "sk-wrong")

    failure = await failure_of(stage.run("Ask", "clerk"))

    assert (failure.type, "Check its API key" in failure.message, len(provider.requests)) == ("ModelRejected", True, 1)
