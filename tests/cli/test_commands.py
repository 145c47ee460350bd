"""`stepwell list`, `show`, `worker` and `init`, and how the commands answer mistakes."""

import json
import os
import signal
import sys
from contextlib import suppress

import httpx
import psutil
import pytest

from stepwell.local.process import free_port, is_free
from stepwell.testing import eventually
from tests.apps import ledger, play
from tests.apps.shop import large_order, order, stock
from tests.conftest import BIN, ROOT, command, servers_of

LONG_ID = "[bold]order\x1b[2J" + "x" * 200


@pytest.mark.slow
async def test_list_and_show_print_each_sagas_history(stepwell_worker):
    shop = stepwell_worker
    stock(shop.database)
    await shop.run("OrderWorkflow", order(), id=LONG_ID)
    rejection = {"start_signal": "reject", "start_signal_args": [{"by": "ops", "reason": "fraud"}]}
    await shop.run("OrderWorkflow", large_order("2"), id="rejected", **rejection)
    await shop.start("OrderWorkflow", large_order("3"), id="waits")
    approval_id = (await shop.waiting("waits"))["shipment"]

    async def output(*words):
        done = await command("stepwell", *words, **servers_of(shop))
        assert done.returncode == 0, done.stderr
        return done.stdout

    listed = (await output("list")).splitlines()
    assert [line.split()[2] for line in listed[1:]] == ["waiting", "undone", "completed"]
    assert listed[3].startswith(LONG_ID.replace("\x1b", r"\x1b"))
    [waiting] = json.loads(await output("list", "--status", "waiting", "--json"))
    assert waiting["waiting_for"] == {approval_id: "shipment"}

    shown = await output("show", "rejected")
    in_order = ["step place_order", "OrderPlaced.v1", "step charge", "approval shipment"]
    in_order += ["rejected by ops: fraud", "undo release_stock", "undo refund", "PaymentRefunded.v1", "saga undone"]
    places = [shown.rindex(words) for words in in_order]
    assert (places == sorted(places), 'status="cancelled"' in shown) == (True, True)
    story = json.loads(await output("show", "waits", "--json"))
    assert [moment["kind"] for moment in story["journal"]] == ["step", "step", "step", "approval"]
    assert story["state"]["status"] == "inventory_reserved"


@pytest.mark.parametrize("stepwell_app", [play.app])
async def test_a_worker_finishes_the_work_in_flight_on_sigterm(stepwell_client, background):
    database = stepwell_client.database
    ledger.create_tables(database)
    words = [BIN / "stepwell", "worker", "--app", "tests.apps.play:app"]
    worker = background(*words, cwd=ROOT, **servers_of(stepwell_client))
    with ledger.gate(database, "+a") as held:
        handle = await stepwell_client.start("Play", ["slow a"])
        await eventually(held)
        worker.send_signal(signal.SIGTERM)
        await eventually(lambda: "Finishing the work in flight" in worker.log.read_text())
        assert worker.poll() is None

    await eventually(lambda: worker.poll() is not None)
    assert (worker.returncode, ledger.lines(database)) == (0, ["+a"])
    assert any(e.HasField("activity_task_completed_event_attributes") for e in (await handle.fetch_history()).events)


@pytest.fixture
async def three_workers(stepwell_client, background):
    """Start three worker processes, and provide the first and the other two once all are ready."""
    ledger.create_tables(stepwell_client.database)
    port = next(port for port in iter(free_port, None) if is_free(port + 1) and is_free(port + 2))
    words = [BIN / "stepwell", "worker", "--app", "tests.apps.play:app", "--processes", 3]
    first = background(*words, cwd=ROOT, STEPWELL_STATUS_ADDRESS=str(port), **servers_of(stepwell_client))
    await eventually(lambda: first.log.read_text().count("Serving the task queue") == 3)
    assert [httpx.get(f"http://127.0.0.1:{port + n}/readyz", trust_env=False).text for n in range(3)] == ["ok\n"] * 3
    return first, psutil.Process(first.pid).children()


def have_ended(processes):
    def has_ended(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    return all(map(has_ended, processes))


@pytest.mark.slow
@pytest.mark.parametrize("stepwell_app", [play.app])
async def test_several_processes_share_the_work_and_all_finish_theirs_on_ctrl_c(stepwell_client, three_workers):
    (first, others), database = three_workers, stepwell_client.database
    with ledger.gate(database, "+a") as held:
        handles = [await stepwell_client.start("Play", ["slow a"], id=str(number)) for number in range(15)]
        await eventually(lambda: held() == 15)
        os.killpg(first.pid, signal.SIGINT)
        await eventually(lambda: first.log.read_text().count("Finishing the work in flight") == 3)
        assert first.poll() is None

    await eventually(lambda: first.poll() is not None)
    assert (first.returncode, have_ended(others), ledger.lines(database)) == (0, True, ["+a"] * 15)
    events = [event for handle in handles for event in (await handle.fetch_history()).events]
    assert len({event.activity_task_completed_event_attributes.identity for event in events} - {""}) > 1


@pytest.mark.slow
@pytest.mark.parametrize("stepwell_app", [play.app])
@pytest.mark.parametrize("victim", ["the first", "another"])
async def test_when_one_process_is_killed_the_rest_stop(three_workers, victim):
    first, others = three_workers
    (first if victim == "the first" else others[0]).kill()

    await eventually(lambda: first.poll() is not None and have_ended(others))
    if victim == "another":
        assert first.returncode == 1
        assert f"The worker process {others[0].pid} ended with status -9" in first.log.read_text()


@pytest.mark.slow
async def test_a_mistake_gets_a_sentence_and_no_traceback(stepwell_client, stepwell_postgres, tmp_path):
    servers = servers_of(stepwell_client)
    url = servers["DATABASE_URL"]
    empty = stepwell_postgres.postgres.url(stepwell_postgres.create())
    (tmp_path / "taken" / "workflows").mkdir(parents=True)
    mistakes = [
        (["list"], {}, "Set DATABASE_URL"),
        (["worker", "--processes", "3"], servers | {"DATABASE_URL": empty}, "Run `stepwell migrate`"),
        (["worker"], servers | {"DATABASE_URL": url.replace("postgres:", "postgres:x", 1)}, "password authentication"),
        (["worker"], servers | {"TEMPORAL_NAMESPACE": "nowhere"}, "has no namespace 'nowhere'"),
        (["worker"], servers | {"SHOP_APPROVAL_TIMEOUT": "soon"}, "SHOP_APPROVAL_TIMEOUT: must be a length of time"),
        (["migrate", "--app", "nowhere:app"], servers, "There is no module nowhere"),
        (["show", "nothing"], servers, "There is no saga nothing"),
        (["init", "taken"], {}, "already has workflows"),
    ]
    for words, environment, expected in mistakes:
        done = await command("stepwell", *words, cwd=tmp_path, **environment)
        assert (done.returncode, len(done.stderr.splitlines())) == (1, 1), done.stderr
        assert expected in done.stderr


async def test_help_loads_none_of_the_heavy_libraries():
    program = "import sys, stepwell.cli.main; print(*{'sqlalchemy', 'temporalio', 'pydantic'} & set(sys.modules))"

    assert (await command(sys.executable, "-c", program)).stdout.strip() == ""
