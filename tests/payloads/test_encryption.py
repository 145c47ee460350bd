"""Encryption at rest, rotating and forgetting."""

import json
from dataclasses import replace

import pytest
from temporalio.client import Client

from stepwell import Operations, SetupError, Stepwell
from stepwell.ops.operations import runtime_of
from stepwell.payloads.packing import FORGOTTEN
from stepwell.store.keys import owner_of
from tests.apps.configured import new_key, readable, stepwell
from tests.apps.private import MARKER
from tests.conftest import failure_of, servers_of
from tests.faults.models import call
from tests.faults.temporal import worker_of
from tests.guarantees.chain import whole_chain

KEY = new_key()


@pytest.fixture
def settings():
    return {"STEPWELL_MASTER_KEYS": KEY}


def tables_with_the_marker(database):
    query = "SELECT schemaname || '.' || tablename FROM pg_tables WHERE schemaname IN ('stepwell', 'public')"
    dumps = {table: str(database.sql(f"SELECT t::text FROM {table} AS t")) for (table,) in database.sql(query)}
    return {
        table
        for table, dump in dumps.items()
        if MARKER.encode() in readable(dump.encode()) or MARKER.encode().hex() in dump
    }


async def histories_with_the_marker(stage, runs):
    plain = await Client.connect(servers_of(stage)["TEMPORAL_ADDRESS"], namespace=stage.client.namespace)
    found = set()
    for workflow_id, run_id in runs:
        history = await plain.get_workflow_handle(workflow_id, run_id=run_id).fetch_history()
        if any(MARKER.encode() in readable(event.SerializeToString()) for event in history.events):
            found.add(workflow_id)
    return found


def serializer_of(stage, **options):
    return Stepwell(stage.database.url, **options).serializer()


@pytest.mark.parametrize("settings", [{"STEPWELL_MASTER_KEYS": KEY}, {}], ids=["on", "off"])
async def test_a_marker_is_in_no_table_and_no_history_unless_encryption_is_off(stage, provider, settings):
    provider.script = [call("echo", size=1), f"About {MARKER}."]
    endings = ["continue", "ask", "agent", "refuse", "fail"]
    handles = {ending: await stage.start("Private", MARKER, ending, id=ending) for ending in endings}
    await stage.waiting("ask")
    await handles["ask"].signal("approve")

    assert [await handles[ending].result() for ending in endings[:3]] == [MARKER] * 3
    assert all([MARKER in (await failure_of(handles[ending])).message for ending in endings[3:]])
    runs = [(ending, run_id) for ending, handle in handles.items() for run_id in (handle.first_execution_run_id, None)]
    tables, histories = tables_with_the_marker(stage.database), await histories_with_the_marker(stage, runs)
    if settings:
        assert (tables, histories) == (set(), set())
    else:
        own = {f"stepwell.{name}" for name in ("sagas", "journal", "approvals", "starts")}
        assert (tables, histories) == (own | {"public.checkpoints", "public.checkpoint_blobs"}, set(endings))
    state = whole_chain(stage.database, "refuse", serializer_of(stage))[-1].checkpoint["channel_values"]
    assert state == {"short": f"dropped {MARKER}", "nested": {"of": [MARKER]}}


async def test_a_saga_in_flight_survives_encryption_being_turned_on(empty_stage, monkeypatch):
    stage = empty_stage
    monkeypatch.delenv("STEPWELL_MASTER_KEYS")
    plain = await Client.connect(servers_of(stage)["TEMPORAL_ADDRESS"], namespace=stage.client.namespace)
    await replace(stage, client=plain).start("Private", MARKER, "ask")
    async with worker_of(stage, max_cached_workflows=0):
        await stage.waiting()
    handle = stage.client.get_workflow_handle("test")

    async with stage.worker():
        await handle.signal("approve")
        assert await handle.result() == MARKER

    chain = whole_chain(stage.database, serde=serializer_of(stage, master_keys=KEY))
    assert chain[-1].checkpoint["channel_values"]["short"] == f"{MARKER} again"
    assert (await Operations(stage.client).audit("test")).problem is None
    assert stage.database.value("SELECT state FROM stepwell.sagas").startswith("~")

    assert tables_with_the_marker(stage.database)
    await Operations(stage.client).forget("test")
    assert tables_with_the_marker(stage.database) == set()
    assert (await Operations(stage.client).audit("test")).problem is None


@pytest.mark.slow
async def test_a_worker_without_the_master_key_does_not_start(stage):
    await stage.run("Private", MARKER)

    done = await stepwell(stage, "worker", "--app", "tests.apps.private:app", STEPWELL_MASTER_KEYS="")

    assert (done.returncode, "is encrypted" in done.stderr) == (1, True)


@pytest.mark.slow
async def test_rotating_rewrites_only_the_keys_and_then_the_old_master_can_go(stage, tmp_path):
    await stage.run("Private", MARKER)
    data = "SELECT result FROM stepwell.journal UNION ALL SELECT blob::text FROM checkpoint_blobs ORDER BY 1"
    before = stage.database.sql(data)
    (tmp_path / "key").write_text(f"{new_key()}\r\n", encoding="utf-8-sig")
    new = f"file:{tmp_path / 'key'}"

    too_soon = await stepwell(stage, "show", "test", STEPWELL_MASTER_KEYS=new)
    rotated = await stepwell(stage, "rotate", STEPWELL_MASTER_KEYS=f"{new}, {KEY}")
    shown = await stepwell(stage, "show", "test", "--json", STEPWELL_MASTER_KEYS=new)

    assert (too_soon.returncode, "Add that to STEPWELL_MASTER_KEYS" in too_soon.stderr) == (1, True)
    assert "anew: 1." in rotated.stdout
    assert (json.loads(shown.stdout)["state"]["short"], stage.database.sql(data)) == (MARKER, before)


@pytest.mark.slow
async def test_forgetting_destroys_one_sagas_data_and_keeps_the_record_of_its_steps(stage):
    operations, database = Operations(stage.client), stage.database
    await stage.run("Private", MARKER, id="other")
    handle = await stage.start("Private", MARKER, "ask")
    await stage.waiting()
    with pytest.raises(SetupError, match="is running"):
        await operations.forget("test")
    await handle.signal("approve")
    await handle.result()
    steps = database.journal("test")

    assert (await stepwell(stage, "forget", "test", "--yes")).stdout == "Forgotten: test\n"

    history = await operations.story("test")
    assert (MARKER in str(history), history.journal[0].result) == (False, FORGOTTEN)
    assert database.journal("test") == [*steps, "saga:forgotten"]
    assert (await operations.audit("test")).problem is None
    assert (await operations.story("other")).state["short"] == MARKER
    reader = await Client.connect(
        servers_of(stage)["TEMPORAL_ADDRESS"], namespace=stage.client.namespace, plugins=[Stepwell(database.url)]
    )
    assert await reader.get_workflow_handle("test").result() == FORGOTTEN
    await runtime_of(reader).database.close()
    assert (await failure_of(stage.run("Private", MARKER))).type == "SagaForgotten"
    assert database.journal("test") == [*steps, "saga:forgotten"]


async def test_a_key_that_was_merely_deleted_fails_the_audit(stage):
    await stage.run("Private", MARKER)
    stage.database.sql("DELETE FROM stepwell.keys")

    assert "is not in this database" in (await Operations(stage.client).audit("test")).problem


@pytest.mark.parametrize(("forgotten", "kept"), [("test", "fork"), ("fork", "test")])
async def test_a_fork_and_its_parent_are_each_forgotten_without_the_other(stage, forgotten, kept):
    operations, handle = Operations(stage.client), await stage.start("Private", MARKER, "ask")
    await stage.waiting()
    await handle.signal("approve")
    await handle.result()
    await operations.fork("test", 3, new_id="fork")
    assert await stage.client.get_workflow_handle("fork").result() == MARKER

    await operations.forget(forgotten)

    assert [MARKER in (await operations.story(name)).approvals[0].subject for name in (kept, forgotten)] == [
        True,
        False,
    ]
    assert [(await operations.audit(name)).problem for name in (kept, forgotten)] == [None, None]


async def test_a_workflow_that_never_began_a_saga_is_forgotten_too(stage):
    await failure_of(stage.run("Private", MARKER, "one", "too many"))

    assert await Operations(stage.client).forget("test") == ["test"]
    assert stage.database.sql("SELECT saga_id, wrapped FROM stepwell.keys") == [(None, None)]


def test_scheduled_workflows_share_one_key():
    assert {owner_of(f"stepwell-{job}-2026-01-01T00:00:00Z") for job in ("prune", "sweep")} == {""}


@pytest.mark.parametrize("given", ["too short", "file:/nowhere", "z" * 64])
def test_a_malformed_master_key_is_refused_and_not_quoted(given):
    with pytest.raises(SetupError, match="master key") as caught:
        Stepwell("postgresql://127.0.0.1/unused", master_keys=[given])

    assert given.startswith("file:") or given not in str(caught.value)
