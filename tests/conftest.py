import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest
from temporalio.client import WorkflowFailureError

from stepwell.testing.processes import WorkerPlan, WorkerProcess, import_name
from tests.faults.models import model_provider

ROOT = Path(__file__).parent.parent
BIN = Path(sys.executable).parent

# These need a real language model. `make test-model` fetches it, and names the folder.
collect_ignore = ["model"]

# Tests start their own servers, and must never find a developer's.
for name in [
    name
    for name in os.environ
    if name.startswith(
        ("DATABASE_URL", "TEMPORAL_", "SHOP_", "STEPWELL_", "STRIPE_", "SMTP_", "OPENAI_", "ANTHROPIC_", "OTEL_")
    )
]:
    del os.environ[name]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that use the shared servers. A test that starts a server of its own is marked by hand."""
    for item in items:
        if {"stepwell_postgres", "stepwell_temporal"} & set(item.fixturenames):
            item.add_marker("server")


async def failure_of(outcome):
    """The cause with which a workflow, given as a handle or an awaitable, fails."""
    with pytest.raises(WorkflowFailureError) as caught:
        await (outcome.result() if hasattr(outcome, "result") else outcome)
    return caught.value.cause


async def command(*words, cwd=None, timeout=120, **environment):
    """Run a program of this environment."""
    return await asyncio.to_thread(
        subprocess.run,
        [BIN / words[0], *map(str, words[1:])],
        cwd=cwd,
        env=os.environ | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def servers_of(harness):
    """The environment in which a command finds this test's servers."""
    client = harness.client
    return {
        "DATABASE_URL": harness.database.url,
        "TEMPORAL_ADDRESS": client.service_client.config.target_host,
        "TEMPORAL_NAMESPACE": client.namespace,
    }


@pytest.fixture
def spawn(tmp_path):
    """Starts real worker processes for a harness, and kills what is left of them afterwards."""
    workers = []

    def start(harness, saga_id="test", **plan):
        servers = servers_of(harness)
        defaults = {
            "app": import_name(harness.app),
            "database_url": servers["DATABASE_URL"],
            "address": servers["TEMPORAL_ADDRESS"],
            "namespace": servers["TEMPORAL_NAMESPACE"],
            "trail": tmp_path / f"trail-{len(workers)}",
            "saga_id": saga_id,
        }
        workers.append(WorkerProcess(WorkerPlan(**defaults | plan)))
        return workers[-1]

    yield start
    for worker in workers:
        worker.kill()


@pytest.fixture
def background(tmp_path):
    """Starts programs that keep running, each with its output in `.log`, and kills what is left of them."""
    processes = []

    def start(*words, cwd=None, **environment):
        log = tmp_path / f"background-{len(processes)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                list(map(str, words)),
                cwd=cwd,
                env=os.environ | environment,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        process.log = log
        processes.append(process)
        return process

    yield start
    for process in processes:
        if process.poll() is None:
            os.killpg(process.pid, 9)
            process.wait()


@pytest.fixture
def provider(monkeypatch):
    """A stand-in for model providers, at which this process's clients are pointed."""
    with model_provider(monkeypatch) as provider:
        yield provider
