"""Wherever the worker dies, each step of a graph happens once, and the graph ends as it does without the kill."""

import itertools
import signal
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import pytest
from langgraph.store.postgres import PostgresStore

from stepwell import Refused
from stepwell.testing import CrashTestFailed
from stepwell.testing.processes import start_process
from tests.apps import graphs, graphs_on_stock
from tests.apps.ledger import create_tables, lines
from tests.graphs.building import on_stock_saver, state_of, thread


@dataclass(frozen=True)
class Case:
    """A run of one graph, and what it comes to when no step is forced to refuse."""

    input: Any
    books: list[str]
    output: Any = None
    """Of messages, only the contents are compared."""
    error: str | None = None
    asks: list[str] = field(default_factory=list)
    options: dict = field(default_factory=dict)
    workflow: str | None = None
    state: Any = None
    """The thread's final values, if they are not the output."""
    earlier: Any = None
    """What stock LangGraph has put in the thread before the run."""


def logged(*entries):
    return {"log": list(entries)}


EMPTY, HELLO = logged(), {"messages": [{"role": "user", "content": "hello"}]}
CASES = {
    "InOrder": Case(
        EMPTY,
        ["acme", "acme", "gold"],
        logged("earlier", "ACME", "ACME", "GOLD"),
        options={"context": {"name": "acme"}},
        earlier=logged("earlier"),
    ),
    "Functional": Case("a", ["a", "b", "c", "one!"], ["A", "B", "C", "ONE!", "two!"], asks=["functional"] * 2),
    "FanOut": Case(EMPTY, ["split", "x", "x", "y", "join"], logged("SPLIT", "X", "X", "Y", "JOIN")),
    "Nested": Case(EMPTY, ["a", "leave", "inner", "inner"], logged("A", "LEAVE", "INNER", "INNER")),
    "Tools": Case(
        HELLO, ["a", "a", "b", "note b"], {"messages": ["hello", "", "A", "A", "B", "NOTE B", "A, A, B, NOTE B"]}
    ),
    "Agent": Case(
        HELLO,
        ["a", "b", "note a"],
        {"messages": ["hello", "", "A", "B", "NOTE A", "A, B, NOTE A"]},
        asks=["HumanInTheLoopMiddleware.after_model"],
    ),
    "Failing": Case(
        EMPTY, ["before", "after", "broken", "mend broken", "last"], logged("BEFORE", "AFTER", "MEND BROKEN", "LAST")
    ),
    "Endless": Case(EMPTY, ["2 left", "1 left", "0 left"], error="GraphRecursionError", options={"recursion_limit": 3}),
    "AtTheLimit": Case(EMPTY, ["a", "b", "c"], logged("A", "B", "C"), options={"recursion_limit": 4}),
    "Effects": Case(EMPTY, ["card", "parcel!"], logged("CARD", "PARCEL!", "done!"), asks=["shipping"] * 2),
    "Questions": Case(
        EMPTY, ["x!", "y!", "one!"], logged("ONE!", "two!", "X!", "Y!"), asks=["review", "review", "twice", "twice"]
    ),
    "Breakpoints": Case(
        EMPTY,
        ["a after 1", "b after 2", "d after 3"],
        logged("A AFTER 1", "B AFTER 2", "D AFTER 3"),
        asks=["before a", "before b", "before d"],
    ),
    "Turns": Case(
        ["one", "two"],
        ["one", "two", "end"],
        ["ONE", "TWO"],
        workflow="Conversation",
        state={"said": "two", "heard": ["ONE", "TWO"]},
    ),
}


async def answer(harness, handle):
    """Approve everything. A question that is text gets an answer that no other does."""
    async for approval in harness.approvals(handle):
        value = {"value": f"{approval.subject}!"} if isinstance(approval.subject, str) else {}
        await handle.signal("approve", {"id": approval.id, **value})


def comparable(values):
    if isinstance(values, dict) and "messages" in values:
        return {"messages": [dict(message)["content"] for message in values["messages"]]}
    return values


def books(database):
    return Counter(lines(database) + [line for (line,) in database.sql("SELECT line FROM provider")])


def prepare(name, database):
    create_tables(database)
    database.sql("CREATE TABLE provider (key text, line text)")
    if name == "InOrder":
        with PostgresStore.from_conn_string(database.url) as store:
            store.setup()
    if earlier := CASES[name].earlier:
        with on_stock_saver(graphs.GRAPHS[name], database) as stock:
            stock.update_state(thread("t"), earlier, as_node=list(stock.nodes)[-1])


def check_books(name, database):
    assert books(database) == Counter(f"+{line}" for line in CASES[name].books)


def check(name, database, outcome):
    case, state = CASES[name], state_of(graphs.GRAPHS[name], database, "t")
    asked = database.sql("SELECT name, outcome FROM stepwell.approvals")
    assert state.next == ()
    if outcome.status == "completed":
        check_books(name, database)
        assert comparable(outcome.result) == case.output
        assert comparable(state.values) == (case.state or case.output)
        assert sorted(asked) == [(ask, "approved") for ask in case.asks]
        return

    assert outcome.status == "undone"
    added, removed = (Counter(line[1:] for line in books(database).elements() if line[0] == sign) for sign in "+-")
    assert added == removed
    if refusal := Refused.find(outcome.error):
        assert refusal.reason == "forced_by_crash_test"
        assert added <= Counter(case.books)
    else:
        assert (getattr(outcome.error, "type", None), added) == (case.error, Counter(case.books)), outcome.error
    assert Counter(ask for ask, _ in asked) <= Counter(case.asks)
    assert {channel: value for channel, value in (state.values or {}).items() if value} == (case.earlier or {})


async def crash(crash_test, name, app="tests.apps.graphs:app", **options):
    case, statuses = CASES[name], []

    def check_trial(database, outcome):
        statuses.append(outcome.status)
        check(name, database, outcome)

    trials = await crash_test(
        app,
        case.workflow or name,
        case.input,
        {"thread_id": "t", **case.options},
        setup=lambda database: prepare(name, database),
        drive=answer,
        check=check_trial,
        **options,
    )
    assert crash_test.only or statuses[0] == ("undone" if case.error else "completed")
    return trials


@pytest.mark.soak
@pytest.mark.parametrize("name", CASES)
async def test_each_step_happens_once_after_a_kill_at_every_save_and_commit(crash_test, name):
    trials = await crash(crash_test, name, refusals=False)

    assert any(trial.startswith("kill after save checkpoint") for trial in trials) or crash_test.only


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
async def test_each_refusal_undoes_the_run_and_restores_its_thread_whatever_is_killed(crash_test, name):
    trials = await crash(crash_test, name, sample=2)

    assert any(trial.startswith("refuse") for trial in trials) or crash_test.only


@pytest.mark.slow
async def test_the_crash_test_fails_when_keys_are_random(crash_test):
    one_trial = replace(crash_test, only="kill after add#1@split:1.*")

    with pytest.raises(CrashTestFailed, match=r"'\+split': 2"):
        await crash(one_trial, "FanOut", app="tests.apps.graphs_unguarded:app")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FanOut", pytest.param("Tools", marks=pytest.mark.soak)])
def test_stock_langgraph_repeats_a_write_after_the_same_kills(stepwell_postgres, name):
    case, doubled = CASES[name], Counter()

    def run(database, kill_after=None):
        process = start_process(graphs_on_stock.run, name, case.input, thread("t"), database.url, kill_after)
        process.join()
        return process.exitcode

    for kill_after in itertools.count(1):
        with stepwell_postgres.clone(graphs.app) as database:
            prepare(name, database)
            if (exit_code := run(database, kill_after)) == 0:
                check_books(name, database)
                break
            assert (exit_code, run(database)) == (-signal.SIGKILL, 0)
            doubled |= books(database) - Counter(f"+{line}" for line in case.books)

    assert doubled.keys() == {f"+{line}" for line in case.books}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "point"),
    [
        ("Failing", "add#1@broken:2|__error_handler__broken:2"),
        ("Failing", "save broken:2|__error_handler__broken:2"),
        ("Endless", "save checkpoint 1"),
        ("Endless", "save checkpoint 3"),
        ("AtTheLimit", "save checkpoint 2"),
    ],
)
async def test_a_kill_changes_neither_an_error_handlers_keys_nor_the_recursion_limit(crash_test, name, point):
    one_trial = replace(crash_test, only=f"kill after {point}")

    assert await crash(one_trial, name) == [one_trial.only]
