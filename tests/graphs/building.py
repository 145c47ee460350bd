"""Short ways to build a graph, to answer it and to read its thread."""

import operator
from contextlib import contextmanager
from typing import Annotated, TypedDict

from langgraph.checkpoint.postgres import PostgresSaver
from langgraph.graph import START, StateGraph

from stepwell.graphs import run_step
from stepwell.testing import eventually
from tests.apps.ledger import add


class Log(TypedDict):
    log: Annotated[list, operator.add]


def adding(name):
    """A node that adds a line to the ledger, and logs the step's result."""

    async def node(state):
        return {"log": [await run_step(add, name)]}

    return node


def chain(*, state=Log, policies=None, compile=None, **nodes):
    """A graph that runs its nodes in order."""
    builder, last = StateGraph(state), START
    for name, node in nodes.items():
        builder.add_node(name, node, **(policies or {}).get(name, {}))
        builder.add_edge(last, name)
        last = name
    return builder.compile(**compile or {})


def parallel(*, compile=None, **nodes):
    """A graph that runs its nodes in one superstep."""
    builder = StateGraph(Log)
    for name, node in nodes.items():
        builder.add_node(name, node)
        builder.add_edge(START, name)
    return builder.compile(**compile or {})


async def open_approval(harness, name, saga_id="test"):
    """The id of the open approval with this name, once there is one."""
    query = "SELECT id FROM stepwell.approvals WHERE saga_id = %s AND name = %s AND outcome IS NULL"
    return (await eventually(lambda: harness.database.sql(query, saga_id, name), what=f"{name} is asked"))[0][0]


async def approve(harness, name, saga_id="test", **decision):
    """Approve by signal, and wait until that is recorded."""
    approval_id = await open_approval(harness, name, saga_id)
    await harness.client.get_workflow_handle(saga_id).signal("approve", {"id": approval_id, **decision})
    query = "SELECT outcome FROM stepwell.approvals WHERE saga_id = %s AND id = %s"
    await eventually(lambda: harness.database.value(query, saga_id, approval_id), what=f"{name} is decided")


@contextmanager
def on_stock_saver(graph, database):
    """The same graph, on LangGraph's own saver."""
    with PostgresSaver.from_conn_string(database.url) as saver:
        yield graph.copy({"checkpointer": saver})


def thread(thread_id="graph:test"):
    return {"configurable": {"thread_id": thread_id}}


def state_of(graph, database, thread_id="graph:test"):
    with on_stock_saver(graph, database) as stock:
        return stock.get_state(thread(thread_id))
