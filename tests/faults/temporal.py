"""Looking into workflows, and resetting them."""

from contextlib import asynccontextmanager
from dataclasses import replace

from temporalio.api.enums.v1 import EventType
from temporalio.client import Client

from stepwell.testing import eventually
from tests.conftest import command, servers_of


@asynccontextmanager
async def worker_of(harness, app=None, *, database=None, address=None, **options):
    """Another worker in this process, with other code or another way to the servers."""
    app = app or harness.app
    client = await Client.connect(
        address or servers_of(harness)["TEMPORAL_ADDRESS"],
        namespace=harness.client.namespace,
        plugins=[app.plugin(database or harness.database.url)],
    )
    async with replace(harness, app=app, client=client).worker(**options):
        yield


async def events_of(handle, kind):
    wanted = EventType.Value(f"EVENT_TYPE_{kind}")
    return [event for event in (await handle.fetch_history()).events if event.event_type == wanted]


async def has_event(handle, kind):
    return await eventually(lambda: events_of(handle, kind), what=kind)


async def retrying(handle, attempts=2):
    """Waits until an activity has failed and is being retried, and gives the failure that the web UI shows."""
    converter = handle._client.data_converter

    async def failure():
        pending = (await handle.describe()).raw_description.pending_activities
        if retried := next((one for one in pending if one.attempt >= attempts), None):
            return (await converter.decode_failure(retried.last_failure)).message
        return None

    return await eventually(failure, what="an activity is being retried")


async def paused(handle):
    await eventually(lambda: handle.query("is_paused"), what="the workflow has paused")


async def reset_points(handle):
    return [event.event_id for event in await events_of(handle, "WORKFLOW_TASK_COMPLETED")]


async def reset(harness, workflow_id, event_id, *, run_id=None, reapply=True):
    """With the real command. Gives a handle to the new run."""
    flags = ["--workflow-id", workflow_id, "--event-id", event_id, "--reason", "test"]
    flags += [] if reapply else ["--reapply-exclude", "All"]
    flags += ["--run-id", run_id] if run_id else []
    done = await command("temporal", "workflow", "reset", *flags, **servers_of(harness))
    assert done.returncode == 0, done.stderr
    return harness.client.get_workflow_handle(workflow_id)


async def terminated(stage, script, saga_id="test"):
    handle = await stage.start("Play", script, id=saga_id)
    await paused(handle)
    await handle.terminate()
