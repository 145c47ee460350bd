"""A real MCP server's tool happens once, wherever the worker dies."""

import asyncio
import socket
import sys
from dataclasses import dataclass, field
from pathlib import Path

import pytest

from stepwell import Operations
from stepwell.testing import eventually
from stepwell.testing.pending import fail_started_activities
from tests.apps.mcp_teller import app
from tests.conftest import ROOT, command, servers_of

DONE = "100, sent 5"


@dataclass
class Bank:
    """The server of `tests/apps/mcp_bank.py`. Each trial's account is its namespace."""

    background: object
    log: Path
    port: int
    process: object = field(init=False)

    async def start(self):
        self.process = self.background(sys.executable, "-m", "tests.apps.mcp_bank", self.port, self.log, cwd=ROOT)
        await eventually(self.is_listening, what="the MCP server listens")

    def stop(self):
        self.process.kill()
        self.process.wait()

    def is_listening(self):
        assert self.process.poll() is None, self.process.log.read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def calls(self, harness):
        lines = [line.split() for line in self.log.read_text().splitlines()]
        return [tool for tool, account in lines if account == harness.client.namespace]

    def hold(self, harness, tool):
        """Keep a tool's calls from returning, or with `None`, let them."""
        self.log.with_suffix(".hold").write_text(f"{tool} {harness.client.namespace}")


@pytest.fixture
def stepwell_app():
    return app


@pytest.fixture
async def bank(background, tmp_path, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as free:
        bank = Bank(background, tmp_path / "calls", free.getsockname()[1])
    bank.log.touch()
    monkeypatch.setenv("BANK_URL", f"http://127.0.0.1:{bank.port}/mcp")
    await bank.start()
    return bank


def needs_attention(harness):
    return harness.database.sql("SELECT key FROM stepwell.journal WHERE kind = 'attention'")


async def kill_during(tool, harness, bank, spawn):
    bank.hold(harness, tool)
    worker, handle = spawn(harness), await harness.start("Transfer", "teller")
    await eventually(lambda: tool in bank.calls(harness))
    worker.kill()
    bank.hold(harness, None)
    await fail_started_activities(harness.client, "test")
    spawn(harness)
    return handle


@pytest.mark.parametrize(
    "sample",
    [pytest.param(3, marks=pytest.mark.slow), pytest.param(None, marks=[pytest.mark.soak, pytest.mark.timeout(900)])],
)
async def test_a_transfer_happens_once_after_a_kill_at_any_point(crash_test, bank, sample):
    harnesses = {}

    async def resolve_from_the_banks_records(harness, handle):
        harnesses[harness.database.url], ended = harness, asyncio.ensure_future(handle.result())
        await eventually(lambda: ended.done() or needs_attention(harness), within=80)
        if not ended.done():
            is_sent = "transfer" in bank.calls(harness)
            if not is_sent:
                # "retry" would wait out the settling time, so the person makes the transfer.
                with bank.log.open("a") as log:
                    log.write(f"transfer {harness.client.namespace}\n")
            await Operations(harness.client).resolve("test", "done", result="sent 5")

    def check(database, outcome):
        calls = bank.calls(harnesses[database.url])
        assert (outcome.status, outcome.result) == ("completed", DONE)
        assert calls in (["balance", "transfer"], ["balance", "balance", "transfer"])

    drive = resolve_from_the_banks_records
    await crash_test(app, "Transfer", "teller", drive=drive, check=check, refusals=False, sample=sample)


@pytest.mark.slow
async def test_a_kill_during_a_transfer_leaves_its_outcome_to_a_person(stepwell_client, bank, spawn):
    harness = stepwell_client
    handle = await kill_during("transfer", harness, bank, spawn)
    await eventually(lambda: needs_attention(harness))

    words = ["resolve", "test", "--done", "--result", '"sent by then"', "--app", "tests.apps.mcp_teller:app"]
    resolved = await command("stepwell", *words, cwd=ROOT, **servers_of(harness))

    assert resolved.returncode == 0, resolved.stderr
    assert (await handle.result(), bank.calls(harness)) == ("100, sent by then", ["balance", "transfer"])


@pytest.mark.slow
async def test_a_kill_during_a_repeatable_tool_only_has_it_called_again(stepwell_client, bank, spawn):
    handle = await kill_during("balance", stepwell_client, bank, spawn)

    assert (await handle.result(), bank.calls(stepwell_client)) == (DONE, ["balance", "balance", "transfer"])
    assert not needs_attention(stepwell_client)


@pytest.mark.slow
async def test_a_run_that_resumes_while_its_server_is_down_waits_for_it(stepwell_worker, bank):
    harness = stepwell_worker
    handle = await harness.start("Transfer", "careful")
    waiting = await harness.waiting()
    bank.stop()
    await handle.signal("approve", {"id": waiting["transfer"]})
    await eventually(lambda: needs_attention(harness))

    await bank.start()

    assert (await handle.result(), bank.calls(harness)) == (DONE, ["balance", "transfer"])
    assert harness.database.status("test") == "completed"


@pytest.mark.slow
async def test_a_server_that_dies_during_a_transfer_leaves_its_outcome_to_a_person(stepwell_client, bank, spawn):
    harness = stepwell_client
    bank.hold(harness, "transfer")
    spawn(harness)
    handle = await harness.start("Transfer", "teller")
    await eventually(lambda: "transfer" in bank.calls(harness))
    bank.stop()
    await bank.start()
    await eventually(lambda: needs_attention(harness), within=20)

    await Operations(harness.client).resolve("test", "done", result="sent 5")

    assert (await handle.result(), bank.calls(harness)) == (DONE, ["balance", "transfer"])
