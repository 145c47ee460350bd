"""Records the histories of sagas that wait for a lease: `python -m tests.releases.record_lease_waits FOLDER`.

Run it from a checkout of the release, as `record.py` describes. It uses that checkout's `Play` workflow.
"""

import asyncio
import json
import sys
from pathlib import Path
from unittest.mock import patch

from temporalio.client import Client

from stepwell.testing import Harness, eventually
from stepwell.testing.database import Databases
from stepwell.testing.servers import new_namespace, running_postgres, running_temporal
from tests.apps.ledger import create_tables
from tests.apps.play import app

SCRIPTS = {
    "served": ["lease room 600 - add_a"],
    "timed-out": ["try lease room 600 0.5 add_b", "add c"],
    "cancelled": ["lease room 600 - add_d"],
    "branches": [["lease room 600 - add_e_e", "lease room 600 - slow_f"]],
    "waiting": ["lease desk 600 - add_g"],
}


async def has_slept_thrice(handle):
    return sum(event.HasField("timer_fired_event_attributes") for event in (await handle.fetch_history()).events) >= 3


async def record(stage, folder):
    handles = {}
    for name in ("room", "desk"):
        handles[f"holder-of-{name}"] = holder = await stage.start("Play", [f"lease {name} 6 - pause"], id=name)
        await eventually(lambda holder=holder: holder.query("is_paused"))
    handles |= {name: await stage.start("Play", script, id=name) for name, script in SCRIPTS.items()}
    await handles["timed-out"].result()
    await eventually(lambda: has_slept_thrice(handles["holder-of-room"]))
    await handles["cancelled"].cancel()
    await asyncio.gather(handles["cancelled"].result(), return_exceptions=True)
    await handles["holder-of-room"].signal("go")
    await asyncio.gather(handles["served"].result(), handles["branches"].result())

    (folder / "histories").mkdir(parents=True)
    for name, handle in handles.items():
        history = json.dumps((await handle.fetch_history()).to_json_dict(), separators=(",", ":"))
        (folder / "histories" / f"{name}.json").write_text(history + "\n")


async def main(folder):
    # Stack traces and the default identity would name the recording machine.
    with (
        patch("traceback.format_tb", return_value=[]),
        running_postgres() as postgres,
        running_temporal() as temporal,
        Databases(postgres).clone(app) as database,
    ):
        create_tables(database)
        namespace, plugin = await new_namespace(temporal.address), app.plugin(database.url)
        client = await Client.connect(temporal.address, namespace=namespace, plugins=[plugin], identity="release")
        stage = Harness(app, database, client)
        async with stage.worker():
            await record(stage, folder)


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
