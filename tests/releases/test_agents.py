"""A run of an agent that the release began is finished in the release's way, and none of its calls is repeated."""

import pytest
from temporalio import workflow
from temporalio.client import WorkflowHistory
from temporalio.worker import Replayer

from stepwell import Operations
from tests.apps import office
from tests.apps.ledger import create_tables, lines
from tests.faults.models import call
from tests.faults.temporal import reset, reset_points
from tests.releases.recorded import V1, histories


@pytest.fixture
def stepwell_app(provider):
    return office.office("openai-chat:gpt-4o")


@pytest.fixture
def stepwell_database(stepwell_postgres, stepwell_app):
    with stepwell_postgres.clone(stepwell_app) as empty:
        create_tables(empty)
        yield empty


@pytest.mark.parametrize("name", histories("agents"))
async def test_a_history_replays(name):
    history = WorkflowHistory.from_json(name, (V1 / "agents" / "histories" / f"{name}.json").read_text())
    plugin = office.app.plugin("postgresql://unused")

    await Replayer(workflows=office.app.workflows, plugins=[plugin]).replay_workflow(history)


@pytest.mark.parametrize("how", ["replay", "reset", "recovery"])
async def test_a_waiting_run_goes_on_after_the_upgrade(stepwell_client, provider, monkeypatch, how):
    stage, is_patched = stepwell_client, workflow.patched
    provider.script = [call("add", name="a"), call("credit", amount=500), "done"]
    with monkeypatch.context() as before_the_upgrade:
        before_the_upgrade.setattr(workflow, "patched", lambda name: "agent" not in name and is_patched(name))
        async with stage.worker(max_cached_workflows=0):
            handle = await stage.start("Ask", "clerk")
            approval_id = (await stage.waiting())["credit"]

    async with stage.worker():
        if how == "reset":
            handle = await reset(stage, "test", (await reset_points(handle))[0])
        elif how == "recovery":
            await handle.terminate()
            await Operations(stage.client).recover("test", "resume")
            handle = stage.client.get_workflow_handle("test")
        await handle.signal("approve", {"id": approval_id})
        assert await handle.result() == "done"

    assert (lines(stage.database), len(provider.requests)) == (["+a", "ada 500"], 3)
    assert stage.database.status("test") == "completed"
