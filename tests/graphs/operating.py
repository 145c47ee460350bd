"""A saga that runs graphs as it is told, and ways to look at what they have stored."""

from temporalio import workflow

from stepwell import Refused, Saga
from stepwell.graphs import DurableGraph
from tests.apps.ledger import STEPS, add
from tests.graphs.building import approve, chain


def unchanged(state):
    return {}


NOTES = chain(note=unchanged)
notes = DurableGraph(NOTES, name="Graph", steps=STEPS)


@workflow.defn
class Script:
    """Each line is `run TEXT [THREAD]`, `final TEXT [THREAD]`, `add NAME`, `pause` or `refuse`.

    A graph is known by its name, so the one that runs is the worker's `Graph`.
    """

    def __init__(self):
        self._passes, self._pauses = 0, 0

    @workflow.signal
    def go(self):
        self._passes += 1

    @workflow.query
    def is_paused(self):
        return self._pauses > self._passes

    @workflow.run
    async def run(self, script: list[str]) -> list[str]:
        state = {"log": []}
        async with Saga(script) as saga:
            for verb, text, thread_id in ([*line.split(), None, None][:3] for line in script):
                if verb == "run":
                    state = await notes.run(saga, {"log": [text]}, thread_id=thread_id)
                elif verb == "final":
                    async with saga.scope(text, final=True):
                        state = await notes.run(saga, {"log": [text]}, thread_id=thread_id)
                elif verb == "add":
                    await saga.run(add, text)
                elif verb == "pause":
                    self._pauses += 1
                    await workflow.wait_condition(lambda: not self.is_paused())
                else:
                    raise Refused("told_to")
        return state["log"]


async def start(harness, way, text, thread_id=None, saga_id="test"):
    """Starts the worker's graph, as the `workflow` of its own or in a `saga`."""
    if way == "saga":
        await harness.start("Script", [f"run {text} {thread_id or ''}"], id=saga_id)
    else:
        await harness.start("Graph", {"log": [text]}, {"thread_id": thread_id}, id=saga_id)
    return harness.client.get_workflow_handle(saga_id)


async def log_of(handle):
    result = await handle.result()
    return result["log"] if isinstance(result, dict) else result


async def answer(harness, *names, saga_id="test"):
    for name in names:
        await approve(harness, name, saga_id, value=f"{name} ok")


def graph_threads(database):
    """The ids of the threads that have any row of a graph."""
    query = """
        SELECT thread_id FROM checkpoints UNION SELECT thread_id FROM checkpoint_blobs
        UNION SELECT thread_id FROM checkpoint_writes EXCEPT SELECT id FROM stepwell.sagas
    """
    return {thread_id for (thread_id,) in database.sql(query)}


def graph_rows(database):
    """How many rows each of Stepwell's tables for graphs has, if it has any."""
    tables = ("graph_runs", "graph_calls", "streams", "stream_chunks")
    return {table: count for table in tables if (count := database.value(f"SELECT count(*) FROM stepwell.{table}"))}
