"""Large payloads and archives, in a folder and in S3. S3 and KMS are moto here, behind one proxy that cuts both."""

import asyncio
import json
from datetime import timedelta

import boto3
import pytest

from stepwell import Operations, Stepwell
from stepwell.store import archive
from stepwell.testing import eventually
from tests.apps.configured import new_key, stepwell
from tests.apps.ledger import lines, switch
from tests.apps.private import MARKER, noise
from tests.conftest import BIN, failure_of, servers_of
from tests.faults.brokers import AWS, moto
from tests.faults.proxy import Proxy
from tests.faults.temporal import paused, retrying, terminated
from tests.guarantees.chain import whole_chain

AT_ONCE = timedelta(0)


@pytest.fixture
def aws(tmp_path):
    with moto(tmp_path) as port, Proxy(port) as proxy:
        where = {"endpoint_url": f"http://127.0.0.1:{port}", "region_name": "us-east-1"}
        boto3.client("s3", **where).create_bucket(Bucket="shop")
        proxy.settings = AWS | {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{proxy.port}",
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "STEPWELL_STORAGE": "s3://shop/stepwell",
            "STEPWELL_MASTER_KEYS": boto3.client("kms", **where).create_key()["KeyMetadata"]["Arn"],
        }
        yield proxy


@pytest.fixture
def settings(request, tmp_path):
    kind, folder = getattr(request, "param", "folder"), {"STEPWELL_STORAGE": str(tmp_path / "objects")}
    if kind == "aws":
        return request.getfixturevalue("aws").settings
    return {"folder": folder, "encrypted": folder | {"STEPWELL_MASTER_KEYS": new_key()}, "none": {}}[kind]


def objects_in(tmp_path):
    return [path for path in (tmp_path / "objects").rglob("*") if path.is_file()]


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["folder", pytest.param("aws", marks=pytest.mark.soak)], indirect=True)
async def test_a_result_of_20_mb_works_and_stays_out_of_the_history_and_the_tables(stage):
    handle = await stage.start("Large", 20_000_000)

    assert await handle.result() == 20_000_000
    assert (await handle.describe()).raw_description.workflow_execution_info.history_size_bytes < 20_000
    sizes = """
        SELECT length(arguments || result) FROM stepwell.journal UNION SELECT length(blob) FROM checkpoint_blobs
        UNION SELECT length(state) FROM stepwell.sagas
    """
    assert max(stage.database.sql(sizes)) < (1000,)
    chain = whole_chain(stage.database, serde=Stepwell(stage.database.url).serializer())
    assert chain[-1].checkpoint["channel_values"] == {"cover": noise(300_000)}


@pytest.mark.parametrize("settings", ["none"], indirect=True)
async def test_without_storage_a_large_result_fails_at_once(stage):
    assert "the limit is 1,048,576" in (await failure_of(stage.run("Large", 2_000_000))).message


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["aws"], indirect=True)
async def test_s3_and_kms_hold_payloads_archives_and_keys_and_their_outage_passes(empty_stage, aws):
    stage, operations = empty_stage, Operations(empty_stage.client)
    handle = await stage.start("Large", 400_000)
    aws.cut()
    async with stage.worker():
        assert "object storage" in await retrying(handle)
        aws.restore()
        assert await handle.result() == 400_000
    history = await operations.story("test")

    assert await operations.prune(AT_ONCE) == 1
    assert (await operations.story("test"), (await operations.audit("test")).problem) == (history, None)
    assert stage.database.value("SELECT master FROM stepwell.keys").startswith("awskms:arn:")


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["encrypted"], indirect=True)
async def test_archiving_and_restoring_do_not_change_what_show_prints(stage, tmp_path):
    handle = await stage.start("Private", MARKER, "ask")
    await stage.waiting()
    await handle.signal("reject", {"by": "ops", "reason": "no"})
    await failure_of(handle)

    async def shown():
        done = await asyncio.gather(stepwell(stage, "show", "test"), stepwell(stage, "show", "test", "--json"))
        return [result.stdout for result in done]

    before = await shown()
    assert json.loads(before[1])["state"]["short"] == f"dropped {MARKER}"
    assert await Operations(stage.client).prune() == 0

    assert (await stepwell(stage, "prune", "--keep-days", 0)).stdout == "Moved to object storage: 1.\n"
    assert [stage.database.value(f"SELECT count(*) FROM {table}") for table in archive._ARCHIVED_TABLES] == [0] * 10
    assert await shown() == before

    assert "is back in Postgres" in (await stepwell(stage, "restore", "test")).stdout
    assert (await shown(), objects_in(tmp_path)) == (before, [])
    assert len(whole_chain(stage.database, serde=Stepwell(stage.database.url).serializer())) == 6

    assert await Operations(stage.client).prune(AT_ONCE) == 1
    await Operations(stage.client).forget("test")
    assert objects_in(tmp_path) == []


async def test_pruning_takes_nothing_open_or_needing_attention_and_a_reused_id_repeats_nothing(stage):
    operations, database = Operations(stage.client), stage.database
    await stage.run("Play", ["add a"], id="completed")
    await paused(await stage.start("Play", ["add b", "pause"], id="open"))
    await terminated(stage, ["add c", "pause"], "stranded")
    switch(database, "-d", "constraint")
    await failure_of(stage.run("Play", ["add d", "refuse"], id="marked"))
    async with stage.relay():
        await stage.start("Lead", {"sub": ["add e"]}, "more", id="lead")
        await stage.waiting("lead")
    written = lines(database)

    assert await operations.prune(AT_ONCE) == 1

    assert database.sql("SELECT id FROM stepwell.sagas WHERE archive IS NOT NULL") == [("completed",)]
    for script in (["add a"], ["add z"]):
        assert (await failure_of(stage.run("Play", script, id="completed"))).type == "SagaArchived"
    assert await operations.restore("completed")
    assert (await stage.run("Play", ["add a"], id="completed"), lines(database)) == (["A"], written)


@pytest.mark.slow
async def test_a_prune_that_is_killed_loses_nothing_and_the_next_goes_on(stage, background, tmp_path):
    operations, database, ids = Operations(stage.client), stage.database, ["a", "b", "c"]
    for saga_id in ids:
        await stage.run("Play", [f"add {saga_id}"], id=saga_id)
    histories = [await operations.story(saga_id) for saga_id in ids]
    # Block the prune of the second saga after its archive is written, and before its rows are deleted.
    database.sql("""
        CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(100); RETURN NULL; END';
        CREATE TRIGGER hold AFTER DELETE ON stepwell.starts
            FOR EACH ROW WHEN (OLD.saga_id = 'b') EXECUTE FUNCTION hold()
    """)
    sleeping = "SELECT pid FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"

    pruning = background(BIN / "stepwell", "prune", "--keep-days", 0, **servers_of(stage))
    backend = await eventually(lambda: database.value(sleeping))
    pruning.kill()
    database.sql("SELECT pg_terminate_backend(%s, 10000)", backend)
    database.sql("DROP TRIGGER hold ON stepwell.starts")

    assert ([await operations.story(saga_id) for saga_id in ids], len(objects_in(tmp_path))) == (histories, 2)
    assert await operations.prune(AT_ONCE) == 2
    assert ([await operations.story(saga_id) for saga_id in ids], len(objects_in(tmp_path))) == (histories, 3)

    for path in objects_in(tmp_path):
        path.write_bytes(path.read_bytes()[:-1] + b"?")
    assert "it has been altered" in (await operations.audit("a")).problem
