"""Mirrored checkpoints that share commits, and buffered ones, which are written after their call has returned."""

import asyncio
from contextlib import asynccontextmanager, contextmanager

import psycopg
import pytest

from stepwell import StepwellError
from stepwell.execution import mirror_writer
from stepwell.execution.activities import write_mirror
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.messages import MirrorCall
from stepwell.testing import eventually
from tests.apps.ledger import lines
from tests.apps.play import app
from tests.faults.postgres import by_way_of, port_of
from tests.faults.proxy import Proxy
from tests.faults.temporal import paused
from tests.guarantees.chain import whole_chain

COMMITS = "SELECT count(DISTINCT xmin::text) FROM checkpoints"


class Writer:
    """The activity `mirror_checkpoint` of one worker."""

    def __init__(self, url):
        self.runtime = app.plugin(url).runtime
        self._mirrors = mirror_writer.MirrorWriter(self.runtime)

    async def write(self, saga_id, place, *, buffered=True, **update):
        update = update or {"last": str(place), "lines": 1}
        call = MirrorCall(update, "Tally", f"mirror#{place}", buffered=buffered, position=[1, place])
        await write_mirror(self._mirrors, CallingWorkflow(self.runtime, saga_id, "Play", "run"), call)

    async def flush(self):
        await self._mirrors.flush(None, 60)


@asynccontextmanager
async def writer_on(url):
    writer = Writer(url)
    yield writer
    await writer.runtime.database.close()


@pytest.fixture
async def writer(database):
    async with writer_on(database.url) as writer:
        yield writer


@pytest.fixture
def never_behind(monkeypatch):
    """So that a slow machine does not make a buffered call wait."""
    monkeypatch.setattr(mirror_writer, "BEHIND_SECONDS", 600)


@contextmanager
def locked(database, saga_id):
    with psycopg.connect(database.url) as connection:
        connection.execute("SELECT FROM stepwell.sagas WHERE id = %s FOR UPDATE", [saga_id])
        yield


def lasts(database, saga_id="test"):
    return [link.checkpoint["channel_values"]["last"] for link in whole_chain(database, saga_id)]


@pytest.mark.parametrize("buffered", [True, False])
async def test_many_sagas_share_commits_and_each_keeps_a_whole_chain(database, writer, buffered):
    async def story(saga_id):
        for place in range(1, 11):
            await writer.write(saga_id, place, buffered=buffered)

    await asyncio.gather(*(story(f"saga-{number}") for number in range(20)))
    await writer.flush()

    assert [lasts(database, f"saga-{number}") for number in range(20)] == [[str(n) for n in range(1, 11)]] * 20
    assert database.value(COMMITS) < 200 / 2


async def test_only_a_buffered_call_returns_before_its_commit_and_it_is_then_written_unasked(database, writer):
    await writer.write("test", 1, buffered=False)
    assert lasts(database) == ["1"]

    await writer.write("test", 2)
    assert lasts(database) == ["1"]
    await eventually(lambda: database.value(COMMITS) == 2)
    assert lasts(database) == ["1", "2"]


async def test_a_late_one_never_overwrites_newer_state_and_a_repeat_is_written_once(database, writer):
    async with writer_on(database.url) as other_worker:
        await other_worker.write("test", 2, buffered=False)
    for place in (1, 2, 3, 3):
        await writer.write("test", place)
    await writer.flush()

    assert lasts(database) == ["2", "3"]


async def test_a_saga_that_is_locked_holds_up_no_other_and_keeps_its_order(database, writer, never_behind):
    await writer.write("busy", 1, buffered=False)
    others = [f"other-{number}" for number in range(10)]
    with locked(database, "busy"):
        for place in (2, 3, 4):
            await writer.write("busy", place)
            await asyncio.gather(*(writer.write(other, place, buffered=False) for other in others))
        assert lasts(database, "busy") == ["1"]
    await writer.flush()

    assert (lasts(database, "busy"), lasts(database, others[0])) == (["1", "2", "3", "4"], ["2", "3", "4"])


async def test_an_invalid_one_is_raised_to_a_caller_that_waits_and_otherwise_logged(database, writer, caplog):
    await writer.write("dropped", 1, lines="many")
    await writer.write("test", 1)
    with pytest.raises(StepwellError, match="no channel 'unknown'"):
        await writer.write("waiting", 1, buffered=False, unknown=1)
    await writer.flush()

    assert (lasts(database), database.value("SELECT count(*) FROM checkpoints")) == (["1"], 1)
    assert "A buffered checkpoint was dropped" in caplog.text


async def test_an_outage_loses_none_and_makes_further_calls_wait_rather_than_pile_up(database):
    with Proxy(port_of(database.url)) as proxy:
        async with writer_on(by_way_of(database.url, proxy.port)) as writer:
            proxy.cut()
            await writer.write("test", 1)
            await asyncio.sleep(2 * mirror_writer.BEHIND_SECONDS)
            with pytest.raises(Exception, match="onnection"):
                await writer.write("other", 1)  # as the activity does, for Temporal to retry it
            proxy.restore()
            await writer.flush()

    assert (lasts(database), lasts(database, "other")) == (["1"], [])


async def test_a_burst_of_calls_that_wait_does_not_swell_the_commit_of_those_that_have_returned(database, writer):
    await asyncio.gather(*(writer.write(f"saga-{number}", 1) for number in range(500)))
    await writer.flush()

    beside_the_first = "SELECT count(*) FROM checkpoints GROUP BY xmin::text HAVING bool_or(thread_id = 'saga-0')"
    assert database.value(beside_the_first) <= mirror_writer.MOST_UNWRITTEN
    assert database.value("SELECT count(*) FROM checkpoints") == 500


async def test_one_that_times_out_is_tried_again(database, writer):
    database.sql("""
        CREATE SEQUENCE tries;
        CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN IF nextval('tries') < 4 THEN RAISE query_canceled; END IF; RETURN NEW; END $$;
        CREATE TRIGGER stall BEFORE INSERT ON checkpoints FOR EACH ROW EXECUTE FUNCTION stall()
    """)
    await writer.write("test", 1)
    await writer.flush()

    assert lasts(database) == ["1"]


async def test_those_of_concurrent_branches_are_all_written(stage):
    await stage.run("Play", ["add a", [f"buffer {number}" for number in range(20)]])

    assert lasts(stage.database) == ["+a", *map(str, range(20)), "19"]


async def test_in_a_saga_they_are_written_before_the_next_step_and_before_the_end(stage):
    await stage.run("Play", ["buffer 1", "buffer 2", "buffer 3", "add a", "buffer 4", "last b"])

    assert lasts(stage.database) == ["1", "2", "3", "+a", "4", "+b", "+b"]
    assert lines(stage.database) == ["+a", "+b"]


async def test_a_worker_that_is_told_to_stop_writes_them_first(empty_stage, monkeypatch):
    monkeypatch.setattr(mirror_writer, "GATHER_SECONDS", 600)
    async with empty_stage.worker():
        await paused(await empty_stage.start("Play", ["add a", "buffer 1", "pause"]))
        assert lasts(empty_stage.database) == ["+a"]

    assert lasts(empty_stage.database) == ["+a", "1"]
