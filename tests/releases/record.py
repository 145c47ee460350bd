"""Records what a release leaves behind, for later code to open: `python -m tests.releases.record v1`.

Run it from a checkout of that release, with this folder copied in and the `dev` extra installed. It starts its own
servers, and refuses to record over existing data. `v1` is format version 1, made by Stepwell 0.1.0 on Postgres 15.

It writes `clear/` and `encrypted/`, each with:

    database.sql    the whole database, as plain SQL
    storage/        the object that `stepwell prune` wrote
    shown.json      what `stepwell show --json` printed for each saga
    digest.txt      what `stepwell audit --digest` printed
    histories/      one file for each run: `ID.json`, and `ID.2.json` for the run that continued it

and `without_plugin/histories/`, from a worker that has no plugin.
"""

import asyncio
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from unittest.mock import patch

from temporalio.client import Client
from temporalio.worker import Worker

from stepwell import Operations
from stepwell.local.programs import bundled_postgres, postgres_on_path
from stepwell.store.migrate import migrate
from stepwell.testing import Database, Harness, eventually
from stepwell.testing.database import Databases
from stepwell.testing.servers import new_namespace, running_postgres, running_temporal
from tests.conftest import ROOT, command, failure_of
from tests.releases.app import ordinary
from tests.releases.app.main import MASTER_KEY, create_app
from tests.releases.app.steps import TABLES, Carrier
from tests.releases.inputs import INPUTS, INPUTS_WITHOUT_PLUGIN

# By default it has the name of the recording machine.
IDENTITY = "release"


class Recording:
    """One database and one namespace, and the folder that they are saved in."""

    def __init__(self, harness, carrier, folder):
        self.harness, self.carrier, self.folder = harness, carrier, folder
        self.database, self.client = harness.database, harness.client
        self.first_runs = {}

    async def stepwell(self, *words):
        storage = str(self.folder / "storage")
        done = await command("stepwell", *words, DATABASE_URL=self.database.url, STEPWELL_STORAGE=storage)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    async def start(self, name):
        handle = await self.harness.start(*INPUTS[name], id=name)
        self.first_runs[name] = handle.first_execution_run_id
        return handle

    async def complete(self, *names):
        for name in names:
            await (await self.start(name)).result()

    async def leave_waiting(self, *names):
        for name in names:
            await self.start(name)
            await self.harness.waiting(name)

    async def fork(self, name, discount):
        await Operations(self.client).fork("quote-completed", 1, new_id=name, changes={"discount": discount})
        self.first_runs[name] = None

    async def archive(self, name):
        """Call it first, since `prune` takes every saga that has finished."""
        await self.complete(name)
        await self.stepwell("prune", "--keep-days", "0")

    async def until_idle(self):
        async def is_idle(name):
            described = (await self.client.get_workflow_handle(name).describe()).raw_description
            return not (described.pending_activities or described.HasField("pending_workflow_task"))

        for name in self.first_runs:
            await eventually(lambda name=name: is_idle(name), what=f"{name} is idle")

    async def save(self):
        for name, run_id in self.first_runs.items():
            await save_histories(self.client, name, run_id, self.folder)
        (self.folder / "database.sql").write_text(dump(self.database.url))
        (self.folder / "digest.txt").write_text(await self.stepwell("audit", "--digest"))
        lines = []
        for (name,) in self.database.sql("SELECT id FROM stepwell.sagas ORDER BY id"):
            lines.append(f"{compact(name)}:{compact(json.loads(await self.stepwell('show', name, '--json')))}")
        (self.folder / "shown.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


async def in_clear(recording):
    harness, database = recording.harness, recording.database
    await recording.archive("quote-archived")

    async with harness.relay():
        await recording.leave_waiting("purchase-completed", "reservation-answered")
        purchase = recording.client.get_workflow_handle("purchase-completed")
        await purchase.signal("approve", {"by": "ada", "reason": "a known customer"})
        await purchase.result()
        await failure_of(await recording.start("purchase-refused"))
        await recording.complete("reservation-completed")
        await eventually(lambda: database.value("SELECT count(*) FROM books WHERE action = 'award_points'") == 2)
        await eventually(lambda: not database.value("SELECT count(*) FROM stepwell.deliveries"))

    await failure_of(await recording.start("purchase-invalid"))
    await recording.complete("quote-completed", "booking-completed", "subscription-completed", "plan-completed")
    await recording.complete("subscription-abandoned", "weighing-completed", "report-completed", "invoicing")
    await recording.leave_waiting("purchase-waiting", "booking-waiting", "subscription-waiting")
    await recording.leave_waiting("plan-between-children", "weighing-waiting")
    await recording.start("report-waiting")
    await eventually(lambda: database.status("report-waiting"))
    await recording.start("reservation-unanswered")
    await eventually(lambda: database.status("reservation-unanswered") == "waiting")
    await recording.fork("fork-completed", discount=10)
    await recording.client.get_workflow_handle("fork-completed").result()
    await recording.fork("fork-waiting", discount=25)
    await harness.waiting("fork-waiting")

    # An event that was handled is due again, as when a relay is killed before it acknowledges one.
    database.sql(
        "INSERT INTO stepwell.unrouted SELECT position FROM stepwell.outbox WHERE type = %s AND aggregateid = %s",
        "Charged.v1",
        "purchase-completed",
    )
    # A relay that has no handlers puts events in the handlers' sink, and leaves them there.
    async with replace(harness, app=replace(harness.app, handlers=[])).relay():
        await eventually(lambda: not database.value("SELECT count(*) FROM stepwell.unrouted"))

    # Last, since it keeps retrying. Its event is never routed.
    recording.carrier.loses_replies = True
    await recording.start("purchase-label-unknown")
    await eventually(lambda: database.value("SELECT max(failures) FROM stepwell.effects WHERE NOT recorded"))


async def encrypted(recording):
    await recording.archive("quote-archived")
    await failure_of(await recording.start("quote-refused"))
    await recording.leave_waiting("purchase-waiting", "subscription-waiting")


async def record_with_plugin(scenes, databases, address, folder):
    url = databases.postgres.url(databases.create())
    migrate(url)
    carrier = Carrier(url)
    app = create_app(carrier)
    namespace = await new_namespace(address)
    client = await Client.connect(address, namespace=namespace, identity=IDENTITY, plugins=[app.plugin(url)])
    recording = Recording(Harness(app, Database(url, app), client), carrier, folder)
    recording.database.sql(TABLES)
    async with recording.harness.worker(graceful_shutdown_timeout=timedelta(seconds=10)):
        await scenes(recording)
        await recording.until_idle()
    await recording.save()


async def record_without_plugin(address, folder):
    client = await Client.connect(address, namespace=await new_namespace(address), identity=IDENTITY)
    async with Worker(client, task_queue="plain", workflows=ordinary.WITHOUT_PLUGIN, activities=ordinary.ACTIVITIES):
        for name, (workflow_type, *args) in INPUTS_WITHOUT_PLUGIN.items():
            await client.execute_workflow(workflow_type, args=args, id=name, task_queue="plain")
            await save_histories(client, name, None, folder)


async def save_histories(client, name, run_id, folder, number=1):
    history = await client.get_workflow_handle(name, run_id=run_id).fetch_history()
    path = folder / "histories" / (f"{name}.json" if number == 1 else f"{name}.{number}.json")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(compact(history.to_json_dict()) + "\n")
    if next_run := history.events[-1].workflow_execution_continued_as_new_event_attributes.new_execution_run_id:
        await save_histories(client, name, next_run, folder, number + 1)


def dump(url):
    """With no COPY and none of psql's own commands, so that any driver can run it."""
    program = (postgres_on_path() or bundled_postgres()) / "pg_dump"
    options = ["--rows-per-insert=1000", "--no-owner", "--no-privileges", "--encoding=UTF8"]
    sql = subprocess.run([program, *options, url], capture_output=True, text=True, check=True).stdout
    sql = re.sub(r"^(--\n-- .*\n--|\\(un)?restrict .*)\n", "", sql, flags=re.MULTILINE)
    return re.sub(r"\n{3,}", "\n\n", sql).strip() + "\n"


def compact(value):
    return json.dumps(value, separators=(",", ":"))


def require_no_trace_of_this_machine(folder):
    for path in filter(Path.is_file, folder.rglob("*")):
        for private in (f"@{socket.gethostname()}", str(ROOT), sys.prefix, str(folder)):
            assert private.encode() not in path.read_bytes(), f"{path.name} holds {private}"


async def record(folder):
    os.environ.update(TZ="UTC", PGTZ="UTC")
    # Stack traces hold this machine's paths, and could not be taken out afterwards from an encrypted failure.
    with running_postgres() as postgres, running_temporal() as temporal, patch("traceback.format_tb", return_value=[]):
        databases = Databases(postgres)
        await record_without_plugin(temporal.address, folder / "without_plugin")
        await record_with_plugin(in_clear, databases, temporal.address, folder / "clear")
        with patch.dict(os.environ, STEPWELL_MASTER_KEYS=MASTER_KEY):
            await record_with_plugin(encrypted, databases, temporal.address, folder / "encrypted")
    require_no_trace_of_this_machine(folder)


def main():
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    target = Path(__file__).parent / sys.argv[1]
    if target.exists():
        sys.exit(f"{target} exists, and a release's data is never recorded again. Give a new name.")
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(record(Path(scratch)))
        shutil.copytree(scratch, target)
        target.chmod(0o755)


if __name__ == "__main__":
    main()
