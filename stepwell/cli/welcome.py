"""What `stepwell dev` shows a newcomer: the samples, how they stand, and what to type next."""

import asyncio
import itertools
import json
import os
import shutil
import sysconfig
import time
from contextlib import suppress
from pathlib import Path

from temporalio.client import Client
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError

from stepwell.app import App
from stepwell.cli.sagas import print_summaries
from stepwell.cli.servers import migrated_database
from stepwell.protocol.keys import is_approval
from stepwell.store import queries
from stepwell.text.commands import command

_SETTLING_SECONDS = 30
_SAGAS_SHOWN = 10


def say(line: str = "") -> None:
    with suppress(OSError):  # the terminal may be gone, and the servers must still be stopped
        print(line, flush=True)  # noqa: T201 - never wrapped, so that commands can be copied


async def place_samples(app: App, url: str, client: Client) -> None:
    """Only where there are no sagas but the samples, so this finishes a first start that was interrupted."""
    if not app.samples:
        return
    ids = {sample.id for sample in app.samples.first}
    with migrated_database(url) as connection:
        present = {saga.id for saga in queries.summaries(connection, limit=len(ids) + 1)}
        if not present <= ids or (present and present == ids):
            return
        app.samples.seed(connection)
        connection.commit()
        for sample in app.samples.first:
            with suppress(WorkflowAlreadyStartedError):
                await client.start_workflow(
                    sample.workflow,
                    sample.input,
                    id=sample.id,
                    task_queue=app.task_queue,
                    id_reuse_policy=WorkflowIDReusePolicy.REJECT_DUPLICATE,
                )
            deadline = time.monotonic() + _SETTLING_SECONDS
            while time.monotonic() < deadline:
                saga = queries.summary(connection, sample.id)
                connection.rollback()
                if saga and saga.status not in ("running", "undoing"):
                    break
                await asyncio.sleep(0.05)


def greet(app: App, url: str, client: Client, ui: str | None, page: str | None) -> None:
    with migrated_database(url) as connection:
        sagas = queries.summaries(connection, limit=_SAGAS_SHOWN)
        waiting = queries.summaries(connection, status="waiting", limit=_SAGAS_SHOWN)
        examples = map(app.samples.example, itertools.count(1)) if app.samples else iter(())
        example = next((sample for sample in examples if not queries.summary(connection, sample.id)), None)

    address = client.service_client.config.target_host
    where = [] if address in ("127.0.0.1:7233", "localhost:7233") else ["--address", address]
    where += [] if client.namespace == "default" else ["--namespace", client.namespace]
    temporal = [_as_typed("temporal"), "workflow"]

    say()
    if sagas:
        print_summaries(sagas[::-1])
        say()
    if page:
        say(f"Approvals: {page}")
    if ui:
        say(f"Web UI:    {ui}")
    say(f"Temporal:  {address}, task queue {app.task_queue}")
    say(f"Database:  {'as in DATABASE_URL' if os.environ.get('DATABASE_URL', '').strip() else url}")
    if example:
        what = ["--type", example.workflow, "--task-queue", app.task_queue, "--workflow-id", example.id]
        _offer(
            "In a second terminal, start one:",
            [*temporal, "start", *what, "--input", json.dumps(example.input), *where],
        )
    approvals = [(saga, pending) for saga in waiting for pending in saga.waiting_for if is_approval(pending)]
    for saga, approval_id in approvals[:1]:
        decision = json.dumps({"by": "me", "id": approval_id})
        what = ["--workflow-id", saga.id, "--name", "approve", "--input", decision]
        _offer("Approve the one that waits:", [*temporal, "signal", *what, *where])
    if sagas:
        _offer("See what one committed (from this folder):", [_as_typed("stepwell"), "show", sagas[0].id])
    say("\nReady. Ctrl-C stops everything, and the next start carries on from there.")


def _offer(what: str, words: list[str]) -> None:
    if all(word.isprintable() for word in words):
        say(f"\n{what}\n  {command(*words)}")


def _as_typed(program: str) -> str:
    """A second terminal will not have this one's virtual environment on its PATH."""
    scripts = Path(sysconfig.get_path("scripts"))
    elsewhere = os.pathsep.join(folder for folder in os.get_exec_path() if Path(folder) != scripts)
    return (
        str(scripts / program)
        if (scripts / program).exists() and not shutil.which(program, path=elsewhere)
        else program
    )
