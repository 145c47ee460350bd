"""Histories that the release recorded must replay, or an upgrade would break the workflows that are running."""

import pytest
from temporalio import workflow
from temporalio.client import WorkflowHistory
from temporalio.worker import Replayer

from tests.releases.app import ordinary
from tests.releases.app.main import create_app
from tests.releases.app.steps import Carrier
from tests.releases.recorded import V1, histories

UNUSED = "postgresql://unused"
app = create_app(Carrier(UNUSED))


async def replay(recording, name, *plugins, workflows=app.workflows):
    text = (V1 / recording / "histories" / f"{name}.json").read_text()
    history = WorkflowHistory.from_json(name.partition(".")[0], text)
    await Replayer(workflows=workflows, plugins=plugins).replay_workflow(history)


@pytest.mark.parametrize("name", histories("clear"))
async def test_a_history_replays(name):
    await replay("clear", name, app.plugin(UNUSED))


@pytest.mark.parametrize("recording", ["encrypted"])
@pytest.mark.parametrize("name", histories("encrypted"))
async def test_an_encrypted_history_replays(stepwell_database, recording, name):
    plugin = app.plugin(stepwell_database.url)
    try:
        await replay(recording, name, plugin)
    finally:
        await plugin.runtime.database.close()


@pytest.mark.parametrize("name", histories("without_plugin"))
async def test_a_history_from_before_the_plugin_was_added_replays_with_it(name):
    await replay("without_plugin", name, workflows=ordinary.WITHOUT_PLUGIN)
    await replay("without_plugin", name, app.plugin(UNUSED))


@workflow.defn(name="Sets", sandboxed=False)
class SetsReadAsLists:
    @workflow.run
    async def run(self, tagged: dict) -> None:
        await ordinary.put_in_history(ordinary.Tagged(**tagged), await ordinary.call(ordinary.fetch_tags))


async def test_a_value_that_is_read_as_another_type_is_caught():
    with pytest.raises(workflow.NondeterminismError, match="tags=list"):
        await replay("without_plugin", "sets", workflows=[SetsReadAsLists])
