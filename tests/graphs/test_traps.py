"""The ways in which LangGraph would run a step twice, or skip one, if it were simply resumed."""

import asyncio
import itertools
from datetime import timedelta

import pytest
from langchain_core.messages import AIMessage
from langchain_core.tools import tool
from langgraph.cache.memory import InMemoryCache
from langgraph.func import entrypoint, task
from langgraph.graph import MessagesState
from langgraph.prebuilt import ToolNode
from langgraph.types import CachePolicy, RetryPolicy, interrupt

from stepwell import SetupError
from stepwell.execution.runtime import FaultPoints
from stepwell.graphs import run_step, run_step_sync, save_queue, step_calls
from stepwell.graphs.saver import GuardedSaver
from stepwell.testing import eventually
from tests.apps.ledger import add, gate, lines
from tests.conftest import failure_of
from tests.graphs.building import adding, approve, chain, on_stock_saver, open_approval, parallel, state_of, thread

RETRY = RetryPolicy(initial_interval=0.01, jitter=False, retry_on=ConnectionError)


@pytest.fixture
def fail_attempt(monkeypatch):
    """Fails the activity's attempt once, just before or after a commit. Like a kill, that leaves only the database."""

    def arm(moment, key):
        armed = [key]

        def fail(self, saga_id, reached):
            if reached in armed:
                armed.clear()
                raise RuntimeError("cut off")

        monkeypatch.setattr(FaultPoints, f"{moment}_commit", fail)
        return armed

    return arm


@pytest.fixture
def impatient(monkeypatch):
    """Shortens the wait for something that in these tests never comes."""
    monkeypatch.setattr(step_calls, "_MAX_TURNS", 30)


def failing_once():
    errors = [ConnectionError("try again")]

    def fail():
        if errors:
            raise errors.pop()

    return fail


@pytest.mark.parametrize("options", [{}, {"max_concurrency": 2}])
async def test_a_step_waits_for_a_slow_saver_to_have_what_its_arguments_came_from(
    serve, database, monkeypatch, fail_attempt, options
):
    for name in ("aput", "aput_writes"):

        async def slowly(*args, save=getattr(GuardedSaver, name), **kwargs):  # noqa: B008
            await asyncio.sleep(0.2)
            return await save(*args, **kwargs)

        monkeypatch.setattr(GuardedSaver, name, slowly)
    monkeypatch.setattr(save_queue, "_DELAY_SECONDS", 60)
    prices = itertools.count(1)

    @task
    async def quote():
        return f"price {next(prices)}"

    @entrypoint()
    async def main(_):
        return await run_step(add, await quote())

    armed = fail_attempt("after", "add#1@main:0")
    harness = await serve(main)

    assert await harness.run("Graph", "go", options) == "PRICE 1"
    assert (lines(database), armed) == (["+price 1"], [])


@pytest.mark.parametrize("stale_work", ["a step", "a save"])
async def test_an_attempt_that_was_taken_over_commits_nothing(serve, database, stale_work):
    attempts, go_on = [], asyncio.Event()

    async def node(state):
        attempts.append(number := len(attempts) + 1)
        if number == 1:
            await go_on.wait()
            if stale_work == "a save":
                return {"log": ["stale"]}
        return {"log": [await run_step(add, f"by {number}")]}

    graph = chain(node=node, last=adding("last"))
    harness = await serve(graph)
    handle = await harness.start("Graph", {"log": []})
    await eventually(lambda: attempts)

    database.sql("UPDATE stepwell.graph_runs SET epoch = epoch + 1")
    go_on.set()

    assert await handle.result() == {"log": ["BY 2", "LAST"]}
    assert lines(database) == ["+by 2", "+last"]
    assert not database.sql("SELECT 1 FROM checkpoint_writes WHERE position('stale' IN blob) > 0")


async def test_two_live_attempts_write_each_row_once(serve, database):
    go_on, arrived = asyncio.Event(), []

    async def meet(state):
        arrived.append(1)
        await go_on.wait()

    graph = chain(meet=meet, **{f"n{number}": adding(str(number)) for number in range(5)})
    harness = await serve(graph, heartbeat_timeout=timedelta(minutes=1))
    handle = await harness.start("Graph", {"log": []})
    await eventually(lambda: arrived)
    # Temporal gives up on the first attempt, which does not hear of that before its next heartbeat.
    await harness.client.get_async_activity_handle(workflow_id="test", run_id=None, activity_id="1").fail(OSError())
    await eventually(lambda: len(arrived) == 2)

    go_on.set()

    assert await handle.result() == {"log": list("01234")}
    assert lines(database) == [f"+{number}" for number in range(5)]
    with on_stock_saver(graph, database) as stock:
        assert [state.metadata["step"] for state in stock.get_state_history(thread())] == list(range(6, -2, -1))


async def test_an_interrupt_is_not_lost_if_it_reaches_the_saver_before_its_checkpoint(serve, monkeypatch):
    async def slowly(*args, save=GuardedSaver.aput):
        await asyncio.sleep(0.05)
        return await save(*args)

    monkeypatch.setattr(GuardedSaver, "aput", slowly)
    harness = await serve(chain(first=lambda state: None, ask=lambda state: {"log": [interrupt("ok?")]}))
    handle = await harness.start("Graph", {"log": []})

    await approve(harness, "ask", value="yes")

    assert await handle.result() == {"log": ["yes"]}


def two_questions(state):
    return {"log": [interrupt("first?"), interrupt("second?")]}


@pytest.mark.parametrize("ask", [two_questions, chain(ask=two_questions)], ids=["node", "subgraph"])
async def test_an_answer_that_is_given_again_does_not_answer_the_next_question(serve, database, fail_attempt, ask):
    async def slow(state):
        await asyncio.sleep(0.1)  # By now the other task's writes would have been saved.
        interrupt("and this?")

    armed = fail_attempt("before", "round:#2")
    harness = await serve(parallel(ask=ask, slow=slow))
    handle = await harness.start("Graph", {"log": []})

    for name, value in [("ask", "one"), ("ask", "two"), ("slow", "three")]:
        await approve(harness, name, value=value)

    assert (await handle.result(), armed) == ({"log": ["one", "two"]}, [])


@pytest.mark.parametrize(
    "graph",
    [
        chain(a=adding("a"), b=adding("b"), compile={"interrupt_before": ["b"]}),
        chain(a=adding("a"), b=adding("b"), compile={"interrupt_after": ["a"]}),
        chain(inner=chain(a=adding("a"), b=adding("b"), compile={"interrupt_before": ["b"]})),
    ],
    ids=["before", "after", "in a subgraph"],
)
async def test_a_retry_does_not_walk_through_a_breakpoint(serve, database, fail_attempt, monkeypatch, graph):
    monkeypatch.setattr(save_queue, "_DELAY_SECONDS", 0)
    armed = fail_attempt("before", "round:#1")
    harness = await serve(graph)
    handle = await harness.start("Graph", {"log": []})
    await open_approval(harness, "before b")
    # The outcome's commit has rolled back once, so this is the retry's.
    assert (lines(database), armed) == (["+a"], [])

    await approve(harness, "before b")

    assert await handle.result() == {"log": ["A", "B"]}


async def test_a_node_that_is_retried_gets_its_steps_recorded_results(serve, database):
    fail = failing_once()

    async def node(state):
        results = [await run_step(add, "a"), await run_step(add, "a")]
        fail()
        return {"log": results}

    harness = await serve(chain(node=node, policies={"node": {"retry_policy": RETRY}}))

    assert await harness.run("Graph", {"log": []}) == {"log": ["A", "A"]}
    assert lines(database) == ["+a", "+a"]


@pytest.mark.parametrize("key", [None, "k"])
@pytest.mark.parametrize("inside", ["task", "subgraph"])
async def test_under_a_retried_node_a_tasks_step_needs_a_key(serve, database, inside, key):
    fail = failing_once()

    async def write(_):
        await run_step(add, "a", key=key)

    async def node(state):
        await (task(write)(None) if inside == "task" else chain(write=write).ainvoke(state))
        fail()

    harness = await serve(chain(node=node, policies={"node": {"retry_policy": RETRY}}))
    handle = await harness.start("Graph", {"log": []})

    if key:
        await handle.result()
    else:
        assert "RetryPolicy of node" in (await failure_of(handle)).message
    assert lines(database) == (["+a"] if key else [])


async def test_a_step_under_a_retried_task_is_refused_before_it_runs_again(serve, database):
    fail = failing_once()

    @task
    async def write():
        await run_step(add, "a")

    @task(retry_policy=RETRY)
    async def outer():
        await write()
        fail()

    @entrypoint()
    async def main(_):
        await outer()

    harness = await serve(main)

    assert (await failure_of(harness.run("Graph", "go"))).type == "UnsafeStep"
    assert lines(database) == ["+a", "-a"]


@pytest.mark.parametrize(
    ("compile", "invoke"),
    [({"checkpointer": False}, {}), ({}, {"durability": "exit"}), ({}, {"config": thread("elsewhere")})],
    ids=["checkpointer=False", "durability=exit", "another thread"],
)
async def test_a_subgraph_without_checkpoints_runs_but_its_steps_are_refused(
    serve, database, impatient, compile, invoke
):
    plain, writing = (chain(inner=node, compile=compile) for node in (lambda state: {"log": ["plain"]}, adding("a")))

    async def node(state):
        return await (writing if state["log"] else plain).ainvoke({"log": []}, **invoke)

    harness = await serve(chain(node=node))

    assert await harness.run("Graph", {"log": []}, id="plain") == {"log": ["plain"]}
    assert "saves no checkpoints" in (await failure_of(harness.run("Graph", {"log": ["write"]}))).message
    assert lines(database) == []


@pytest.mark.parametrize(("cached", "books"), [("node", []), ("task", ["+a", "-a"] * 2)])
async def test_a_step_is_refused_where_its_result_would_be_cached(serve, database, cached, books):
    @task(cache_policy=CachePolicy())
    async def write():
        await run_step(add, "a")

    async def node(state):
        await write()

    policies = {"node": {"cache_policy": CachePolicy()}} if cached == "node" else {}
    harness = await serve(chain(node=node, policies=policies, compile={"cache": InMemoryCache()}))

    for saga_id in ("first", "second"):
        assert "has a CachePolicy" in (await failure_of(harness.run("Graph", {"log": []}, id=saga_id))).message
    assert lines(database) == books


async def test_a_retry_does_not_apply_the_input_twice(serve, fail_attempt):
    armed = fail_attempt("after", "add#1@a:1")
    harness = await serve(chain(a=adding("a")))

    assert (await harness.run("Graph", {"log": ["input"]}), armed) == ({"log": ["input", "A"]}, [])


@pytest.mark.parametrize("call_id", ["same", ""])
async def test_parallel_tools_run_once_each_whatever_their_ids_and_their_order(serve, database, fail_attempt, call_id):
    delays = {"a": [0.2, 0], "b": [0, 0.2]}

    @tool
    async def write(name: str) -> str:
        """Write a line."""
        await asyncio.sleep(delays[name].pop(0) if name in delays else 0.3)
        return await run_step(add, name)

    calls = [{"name": "write", "args": {"name": name}, "id": call_id} for name in "abcc"]
    ask = {"messages": [AIMessage("", tool_calls=calls)]}
    armed = fail_attempt("after", "add#1@tools:2")
    harness = await serve(chain(state=MessagesState, model=lambda state: ask, tools=ToolNode([write])))

    result = await harness.run("Graph", {"messages": []})

    assert [message["content"] for message in result["messages"][1:]] == ["A", "B", "C", "C"]
    assert (sorted(lines(database)), armed) == (["+a", "+b", "+c", "+c"], [])


@pytest.mark.parametrize("second_time", ["other arguments", "another step", "no step", "another task"])
async def test_a_node_that_takes_another_path_when_it_runs_again_fails_the_run(serve, database, impatient, second_time):
    runs = []

    @task
    async def write():
        await run_step(add, "first")
        interrupt("ok?")

    async def node(state):
        runs.append(1)
        if second_time == "another task":
            return await write() if len(runs) == 1 else None
        if len(runs) == 1:
            await run_step(add, "first")
        elif second_time != "no step":
            await run_step(add, "second", key="k" if second_time == "another step" else None)
        interrupt("ok?")
        return None

    harness = await serve(chain(node=node))
    handle = await harness.start("Graph", {"log": []})
    await approve(harness, "write" if second_time == "another task" else "node")

    assert (await failure_of(handle)).type == "ArgumentMismatch"
    assert lines(database) == ["+first", "-first"]


async def test_a_node_that_gives_up_on_a_step_fails_the_run(serve, database):
    async def node(state):
        try:
            await asyncio.wait_for(run_step(add, "a"), 0.3)
        except TimeoutError:
            return {"log": ["not charged"]}

    harness = await serve(chain(node=node))
    with gate(database, "+a"):
        handle = await harness.start("Graph", {"log": []})
        failure = await failure_of(handle)

    assert (failure.type, lines(database)) == ("StepAbandoned", [])


async def test_a_crash_does_not_renew_the_recursion_limit(serve, database, fail_attempt):
    graph = chain(**{f"n{number}": adding(str(number)) for number in range(9)})
    harness = await serve(graph)
    counts = []
    for cut_at in (None, "add#1@n1:2", "add#1@n3:4"):
        armed, before = fail_attempt("after", cut_at), len(lines(database))
        failure = await failure_of(harness.run("Graph", {"log": []}, {"recursion_limit": 4}, id=f"cut at {cut_at}"))
        assert (failure.type, armed) == ("GraphRecursionError", [] if cut_at else [None])
        counts.append(len(lines(database)) - before)

    assert counts == [8, 8, 8]


async def test_a_subgraph_with_a_memory_is_not_skipped_by_a_retry(serve, database, monkeypatch):
    memory, has_cut = chain(remember=lambda state: {"log": ["seen"]}, compile={"checkpointer": True}), []

    async def node(state):
        if state["log"][-1] == "two" and not has_cut:
            has_cut.append(True)
            await asyncio.sleep(0.1)
            database.sql("UPDATE stepwell.graph_runs SET epoch = epoch + 1 WHERE status = 'running'")
        return {"log": [(await memory.ainvoke({"log": state["log"][-1:]}))["log"]]}

    harness = await serve(chain(node=node))
    await harness.run("Graph", {"log": ["one"]}, {"thread_id": "t"}, id="one")

    result = await harness.run("Graph", {"log": ["two"]}, {"thread_id": "t"}, id="two")

    assert result["log"][-1] == ["one", "seen", "two", "seen"]


async def test_a_subgraph_with_a_memory_that_langgraph_would_skip_fails_the_run(serve):
    memory = chain(remember=lambda state: {"log": ["seen"]}, compile={"checkpointer": True})
    harness = await serve(chain(memory=memory, compile={"interrupt_before": ["memory"]}))
    handles = []
    for name in ("one", "two"):
        handles.append(await harness.start("Graph", {"log": [name]}, {"thread_id": "t"}, id=name))
        await approve(harness, "before memory", name)

    await handles[0].result()
    assert (await failure_of(handles[1])).type == "SubgraphSkipped"


async def test_a_state_that_cannot_be_saved_fails_before_the_next_step(serve, database):
    graph = chain(bad=lambda state: {"log": [object()]}, a=adding("a"))
    harness = await serve(graph)

    assert (await failure_of(harness.run("Graph", {"log": []}))).type == "Unstorable"
    assert (lines(database), state_of(graph, database).values) == ([], {"log": []})


async def test_misplaced_calls_say_where_they_belong(serve):
    async def blocking(state):
        run_step_sync(add, "a")

    with pytest.raises(SetupError, match="DurableGraph"):
        await chain(a=adding("a")).ainvoke({"log": []})
    harness = await serve(chain(blocking=blocking))
    assert "await run_step" in (await failure_of(harness.run("Graph", {"log": []}))).message


async def test_a_worker_whose_clock_is_behind_saves_nothing_until_it_has_caught_up(serve, database, monkeypatch):
    harness = await serve(chain(a=adding("a")))
    await harness.run("Graph", {"log": []}, {"thread_id": "t"}, id="one")
    count = "SELECT count(*) FROM checkpoints WHERE thread_id = 't'"
    before = database.value(count)

    async def last_failure():
        return [one.last_failure.message for one in (await handle.describe()).raw_description.pending_activities]

    async def is_refused():
        return any("clock is behind" in message for message in await last_failure())

    async def from_an_earlier_time(saver, config, checkpoint, *args, save=GuardedSaver.aput):
        return await save(saver, config, {**checkpoint, "id": "0" + checkpoint["id"][1:]}, *args)

    with monkeypatch.context() as behind:
        behind.setattr(GuardedSaver, "aput", from_an_earlier_time)
        handle = await harness.start("Graph", {"log": []}, {"thread_id": "t"}, id="two")
        await eventually(is_refused)
        assert (database.value(count), lines(database)) == (before, ["+a"])

    assert (await handle.result(), lines(database)) == ({"log": ["A", "A"]}, ["+a", "+a"])
