"""Records the histories of sagas that run agents: `python -m tests.releases.record_agents FOLDER`.

Run it from a checkout of the release, as `record.py` describes. It uses that checkout's agents and scripted provider.
"""

import asyncio
import json
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
from temporalio.client import Client

from stepwell.testing import Harness
from stepwell.testing.database import Databases
from stepwell.testing.servers import new_namespace, running_postgres, running_temporal
from tests.apps.ledger import create_tables
from tests.apps.office import app
from tests.faults.models import Reply, call, model_provider


async def record(stage, provider, folder):
    async def run(name, workflow, *args, script, ends=True):
        provider.script = script
        handle = await stage.start(workflow, *args, id=name)
        await (asyncio.gather(handle.result(), return_exceptions=True) if ends else stage.waiting(name))
        return handle

    handles = {
        "completed": await run("completed", "Ask", "clerk", script=[call("add", name="a"), call("credit"), "done"]),
        "undone": await run("undone", "Ask", "thrifty", script=[call("add", name="b")] * 2),
        "phases": await run("phases", "Phases", script=[call("remember", hunch="h"), Reply("seen"), "done"]),
        "waiting": await run(
            "waiting", "Ask", "clerk", script=[call("add", name="c"), call("credit", amount=500)], ends=False
        ),
    }
    histories = {name: await handle.fetch_history() for name, handle in handles.items()}
    long = await run("long", "Long", [], script=[call("add", name="d")] * 5 + ["done"])
    histories["continuing"] = await stage.client.get_workflow_handle(
        "long", run_id=long.first_execution_run_id
    ).fetch_history()
    histories["continued"] = await stage.client.get_workflow_handle("long").fetch_history()

    (folder / "histories").mkdir(parents=True)
    for name, history in histories.items():
        text = json.dumps(history.to_json_dict(), separators=(",", ":"))
        (folder / "histories" / f"{name}.json").write_text(text + "\n")


async def main(folder):
    # Stack traces and the default identity would name the recording machine.
    with (
        patch("traceback.format_tb", return_value=[]),
        pytest.MonkeyPatch.context() as monkeypatch,
        model_provider(monkeypatch) as provider,
        running_postgres() as postgres,
        running_temporal("--dynamic-config-value", "limit.historyCount.suggestContinueAsNew=24") as temporal,
        Databases(postgres).clone(app) as database,
    ):
        create_tables(database)
        namespace, plugin = await new_namespace(temporal.address), app.plugin(database.url)
        client = await Client.connect(temporal.address, namespace=namespace, plugins=[plugin], identity="release")
        stage = Harness(app, database, client)
        async with stage.worker():
            await record(stage, provider, folder)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
