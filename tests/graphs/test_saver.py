"""What the guarded saver does besides a run's own reads and saves."""

from langgraph.checkpoint.base import empty_checkpoint
from langgraph.checkpoint.serde.types import INTERRUPT

from tests.conftest import failure_of
from tests.graphs.building import chain, on_stock_saver, state_of, thread


def saver_in(config):
    return config["configurable"]["__pregel_checkpointer"]


def write_old_thread(database):
    graph = chain(a=lambda state: {"log": ["old"]})
    with on_stock_saver(graph, database) as stock:
        stock.invoke({"log": []}, thread("old"))
    return graph


async def test_it_deletes_a_thread_whole(serve, database):
    write_old_thread(database)
    harness = await serve(chain(delete=lambda state, config: saver_in(config).delete_thread("old")))

    await harness.run("Graph", {"log": []})

    for table in ("checkpoints", "checkpoint_blobs", "checkpoint_writes"):
        threads = {row[0] for row in database.sql(f"SELECT thread_id FROM {table}")}
        assert "old" not in threads and "graph:test" in threads


async def test_a_deleted_thread_does_not_come_back_from_what_was_held(serve, database):
    async def node(state, config):
        inner = chain(a=lambda state: {"log": ["a"]}, compile={"interrupt_before": ["a"]})
        await chain(inner=inner, compile={"checkpointer": saver_in(config)}).ainvoke({"log": []}, thread("scratch"))
        await saver_in(config).adelete_thread("scratch")

    await (await serve(chain(node=node))).run("Graph", {"log": []})

    assert database.value("SELECT count(*) FROM checkpoints WHERE thread_id = 'scratch'") == 0


async def test_a_list_has_the_checkpoints_that_are_held(serve):
    inner = chain(a=lambda state: {"log": ["a"]})

    async def node(state, config):
        await inner.ainvoke({"log": []}, durability="sync")
        found = [one async for one in saver_in(config).alist(thread())]
        return {"log": [one.metadata["step"] for one in found if one.config["configurable"]["checkpoint_ns"]]}

    assert (await (await serve(chain(node=node))).run("Graph", {"log": []}))["log"] == [1, 0, -1]


async def test_it_deletes_no_thread_that_a_saga_needs(serve):
    harness = await serve(chain(delete=lambda state, config: saver_in(config).delete_thread(state["log"][0])))

    for saga_id, thread_id in [("one", "graph:one"), ("two", "one")]:
        failure = await failure_of(harness.run("Graph", {"log": [thread_id]}, id=saga_id))
        assert "the saga one needs it" in failure.message


async def test_an_attempt_that_was_taken_over_deletes_nothing(serve, database):
    old, attempts = write_old_thread(database), []

    async def delete(state, config):
        attempts.append(config)
        if len(attempts) == 1:
            await saver_in(config).aget_tuple(thread("old"))  # Nothing is left to save, so only the delete is fenced.
            database.sql("UPDATE stepwell.graph_runs SET epoch = epoch + 1")
            await saver_in(config).adelete_thread("old")

    harness = await serve(chain(delete=delete))
    await harness.run("Graph", {"log": []})

    assert len(attempts) == 2
    assert state_of(old, database, "old").values == {"log": ["old"]}


async def test_it_stores_any_value_that_is_written_as_an_interrupt(serve):
    async def write(state, config):
        saver, place = saver_in(config), {"configurable": {"thread_id": "other", "checkpoint_ns": "inner"}}
        saved = await saver.aput(place, empty_checkpoint(), {"step": 0}, {})
        await saver.aput_writes(saved, [(INTERRUPT, {"why": "none"})], "task")
        return {"log": (await saver.aget_tuple(saved)).pending_writes}

    harness = await serve(chain(write=write))

    assert await harness.run("Graph", {"log": []}) == {"log": [["task", INTERRUPT, {"why": "none"}]]}


async def test_a_checkpoint_that_is_held_back_is_not_read_as_another_threads(serve):
    async def look(state, config):
        saver, place = saver_in(config), {"thread_id": "other", "checkpoint_ns": "inner"}
        await saver.aput({"configurable": place}, empty_checkpoint(), {"step": 0}, {})
        return {"log": [await saver.aget_tuple({"configurable": place | {"thread_id": "third"}}) is None]}

    harness = await serve(chain(look=look))

    assert await harness.run("Graph", {"log": []}) == {"log": [True]}
