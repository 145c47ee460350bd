"""What `stepwell dev` shows a newcomer: the sample sagas, the servers' addresses and the commands to try next."""

import itertools
import json
import os
import shutil
import sysconfig
from contextlib import suppress
from functools import partial
from pathlib import Path

from sqlalchemy import Connection
from temporalio.client import Client
from temporalio.common import WorkflowIDReusePolicy
from temporalio.exceptions import WorkflowAlreadyStartedError

from stepwell.app import App
from stepwell.cli.sagas import print_summaries
from stepwell.cli.servers import migrated_database
from stepwell.protocol.keys import is_approval
from stepwell.store import queries
from stepwell.text.commands import command
from stepwell.timing.polling import poll

_SAMPLE_TIMEOUT_SECONDS = 30
_SAGAS_SHOWN = 10


def announce(line: str = "") -> None:
    """Print a line of `stepwell dev`'s output at once."""
    with suppress(OSError):  # The terminal may be gone, and the servers must still be stopped.
        print(line, flush=True)  # noqa: T201 - never wrapped, so that commands can be copied


async def start_samples(app: App, url: str, client: Client) -> None:
    """Seed the database and start the app's sample workflows, one after another.

    This does nothing if any other saga exists or all the samples do, so it can finish an interrupted first start.
    """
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
            await poll(partial(_has_ended_or_waits, connection, sample.id), every=0.05, within=_SAMPLE_TIMEOUT_SECONDS)


def _has_ended_or_waits(connection: Connection, saga_id: str) -> bool:
    saga = queries.summary(connection, saga_id)
    connection.rollback()
    return saga is not None and saga.status not in ("running", "undoing")


def print_welcome(app: App, url: str, client: Client, ui_url: str | None, approvals_url: str | None) -> None:
    """Print the newest sagas, the servers' addresses and some commands to try."""
    with migrated_database(url) as connection:
        sagas = queries.summaries(connection, limit=_SAGAS_SHOWN)
        waiting = queries.summaries(connection, status="waiting", limit=_SAGAS_SHOWN)
        examples = map(app.samples.example, itertools.count(1)) if app.samples else iter(())
        example = next((sample for sample in examples if not queries.summary(connection, sample.id)), None)

    address = client.service_client.config.target_host
    server_flags = [] if address in ("127.0.0.1:7233", "localhost:7233") else ["--address", address]
    server_flags += [] if client.namespace == "default" else ["--namespace", client.namespace]
    temporal = [_program_path("temporal"), "workflow"]

    announce()
    if sagas:
        print_summaries(sagas[::-1])
        announce()
    if approvals_url:
        announce(f"Approvals: {approvals_url}")
    if ui_url:
        announce(f"Web UI:    {ui_url}")
    announce(f"Temporal:  {address}, task queue {app.task_queue}")
    announce(f"Database:  {'as in DATABASE_URL' if os.environ.get('DATABASE_URL', '').strip() else url}")
    if example:
        flags = ["--type", example.workflow, "--task-queue", app.task_queue, "--workflow-id", example.id]
        _suggest_command(
            "In a second terminal, start one:",
            [*temporal, "start", *flags, "--input", json.dumps(example.input), *server_flags],
        )
    approvals = [(saga, pending) for saga in waiting for pending in saga.waiting_for if is_approval(pending)]
    for saga, approval_id in approvals[:1]:
        decision = json.dumps({"by": "me", "id": approval_id})
        flags = ["--workflow-id", saga.id, "--name", "approve", "--input", decision]
        _suggest_command("Approve the one that waits:", [*temporal, "signal", *flags, *server_flags])
    if sagas:
        _suggest_command("See what one committed (from this folder):", [_program_path("stepwell"), "show", sagas[0].id])
    announce("\nReady. Ctrl-C stops everything, and the next start carries on from there.")


def _suggest_command(heading: str, words: list[str]) -> None:
    if all(word.isprintable() for word in words):
        announce(f"\n{heading}\n  {command(*words)}")


def _program_path(program: str) -> str:
    """Return how to name a program in a second terminal, which will not have this virtual environment on its PATH."""
    scripts = Path(sysconfig.get_path("scripts"))
    elsewhere = os.pathsep.join(folder for folder in os.get_exec_path() if Path(folder) != scripts)
    if (scripts / program).exists() and not shutil.which(program, path=elsewhere):
        return str(scripts / program)
    return program
