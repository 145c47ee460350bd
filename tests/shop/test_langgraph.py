"""LangGraph's own classes read an order's checkpoints, and carry its thread on."""

from itertools import pairwise
from typing import TypedDict

import pytest
from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.graph import END, START, StateGraph

from tests.apps.shop import order

THREAD = {"configurable": {"thread_id": "order-1"}}
STATUSES = ["completed", "completed", "shipped", "inventory_reserved", "payment_processed", "pending"]


class State(TypedDict, total=False):
    status: str
    total: str
    note: str


@pytest.mark.slow
async def test_the_stock_saver_lists_an_orders_checkpoints(shop):
    await shop.run("OrderWorkflow", order(), id="order-1")

    with PostgresSaver.from_conn_string(shop.database.url) as saver:
        chain = list(saver.list(THREAD))
        [charged] = saver.list(THREAD, filter={"step_name": "charge"})

    assert [link.checkpoint["channel_values"]["status"] for link in chain] == STATUSES
    assert all(newer.parent_config == older.config for newer, older in pairwise(chain))
    assert [event["type"] for event in charged.metadata["effects"]] == ["PaymentProcessed.v1"]


@pytest.mark.slow
async def test_a_real_graph_reads_the_history_and_continues_the_thread(shop):
    await shop.run("OrderWorkflow", order(), id="order-1")
    graph = StateGraph(State)
    graph.add_node("thank", lambda state: {"note": f"{state['status']} for {state['total']}", "status": "thanked"})
    graph.add_edge(START, "thank").add_edge("thank", END)

    with PostgresSaver.from_conn_string(shop.database.url) as saver:
        compiled = graph.compile(checkpointer=saver)
        before = list(compiled.get_state_history(THREAD))
        compiled.invoke({"note": ""}, THREAD)
        after = list(compiled.get_state_history(THREAD))
        latest = compiled.get_state(THREAD)

    assert [snapshot.values["status"] for snapshot in before] == STATUSES
    assert latest.values == {"status": "thanked", "total": "15.00", "note": "completed for 15.00"}
    assert after[0].config == latest.config
    assert [s.values for s in after[-len(before) :]] == [s.values for s in before]
    assert all(newer.parent_config == older.config for newer, older in pairwise(after))
