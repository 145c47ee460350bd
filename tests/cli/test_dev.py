"""A newcomer's first minutes."""

import shutil
import signal
import socket
import stat
from contextlib import suppress
from urllib.request import urlopen

import psutil
import pytest

from stepwell.testing import eventually
from tests.cli.dev import Dev
from tests.conftest import BIN, command, servers_of

SAMPLES = {"order-1": "completed", "order-2": "undone", "order-3": "waiting"}


@pytest.fixture
def dev(background, tmp_path):
    """In a folder that only its owner can enter, as a home folder is."""
    folder = tmp_path / "a private folder"
    folder.mkdir(mode=0o700)
    yield Dev(background, BIN / "stepwell", folder)
    shutil.rmtree((folder / ".stepwell" / "postgres").resolve(), ignore_errors=True)


@pytest.mark.slow
async def test_the_printed_commands_work_and_it_carries_on_after_kill_9(dev):
    await dev.start()

    assert await dev.statuses() == SAMPLES
    assert all(saga in dev.output and status in dev.output for saga, status in SAMPLES.items())
    with urlopen(f"http://127.0.0.1:{dev.ui_port}") as page:
        assert (page.status, page.url in dev.output) == (200, True)
    listening = [c.laddr.ip for one in dev.servers if one.is_running() for c in _listening(one)]
    assert set(listening) == {"127.0.0.1"}
    assert stat.S_IMODE(dev.folder.stat().st_mode) == 0o700
    assert "already running" in (await command("stepwell", "dev", cwd=dev.folder)).stderr

    first_example = dev.printed("start")
    await dev.type(first_example)
    transfer = '{"reference": "r", "from_account": "ada", "to_account": "grace", "amount": 1}'
    start = f"{BIN / 'temporal'} workflow start --address 127.0.0.1:{dev.port} --task-queue shop --workflow-id t"
    await dev.type(f"{start} --type TransferWorkflow --input '{transfer}'")
    await dev.reaches({"order-4": "completed", "t": "completed"})
    await dev.stop(signal.SIGKILL)
    await dev.start()

    assert dev.printed("start") != first_example
    assert "now serves the namespace" not in dev.output
    await dev.type(dev.printed("signal"))
    await dev.reaches({"order-3": "completed"})
    assert "reply to TransferRequested.v1" in await dev.type(dev.printed("show"))

    await dev.stop(signal.SIGINT)
    assert (dev.process.returncode, dev.left_running()) == (0, [])
    assert "Traceback" not in dev.output


def _listening(process):
    with suppress(psutil.NoSuchProcess):
        return [connection for connection in process.net_connections("inet") if connection.status == "LISTEN"]
    return []


@pytest.mark.server
async def test_a_port_in_use_is_named(dev):
    with socket.create_server(("127.0.0.1", dev.ui_port)):
        dev.launch()
        await eventually(lambda: dev.process.poll() is not None)

    assert dev.process.returncode == 1
    assert f"Port {dev.ui_port} is in use. Stop what holds it, or choose another with --ui-port." in dev.output


@pytest.mark.slow
async def test_servers_named_in_the_environment_replace_the_embedded_ones(dev, stepwell_client):
    await dev.start(**servers_of(stepwell_client))
    await dev.type(dev.printed("signal"))
    await eventually(lambda: stepwell_client.database.status("order-3") == "completed")
    await dev.stop(signal.SIGTERM)

    assert (dev.servers, dev.process.returncode) == ([], 0)
    assert stepwell_client.database.url not in dev.output


@pytest.mark.slow
async def test_a_database_of_the_users_is_moved_to_a_new_temporal_only_when_asked(dev, stepwell_client):
    stepwell_client.database.sql(
        "INSERT INTO stepwell.installation (namespace, namespace_id) VALUES (%s, 'of an earlier server')",
        stepwell_client.client.namespace,
    )
    dev.launch("--no-samples", **servers_of(stepwell_client))
    await eventually(lambda: dev.process.poll() is not None)
    assert "run `stepwell dev --move-namespace`" in dev.output

    await dev.start("--no-samples", "--move-namespace", **servers_of(stepwell_client))
    assert "now serves the namespace" in dev.output
