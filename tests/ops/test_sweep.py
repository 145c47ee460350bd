"""The sweep and pruning, on Temporal Schedules."""

import json
from datetime import timedelta

import pytest

from stepwell import Operations
from stepwell.local.temporal import Temporal
from stepwell.telemetry.logs import Formatter
from stepwell.testing import eventually
from tests.apps.play import app
from tests.faults.temporal import terminated


@pytest.fixture
def stepwell_temporal(tmp_path):
    """The shared server runs no schedules."""
    temporal = Temporal(tmp_path)
    try:
        temporal.start()
        yield temporal.address
    finally:
        temporal.stop()


@pytest.fixture
def stepwell_app(monkeypatch, tmp_path):
    monkeypatch.setenv("STEPWELL_STORAGE", str(tmp_path / "objects"))
    return app


@pytest.mark.slow
async def test_a_scheduled_sweep_emits_one_event_for_each_stranded_saga_and_can_recover_and_pruning_follows(stage):
    for name in ("one", "two"):
        await terminated(stage, [f"add {name}", "pause"], name)
    operations, database = Operations(stage.client), stage.database

    await operations.schedule_sweep("play", timedelta(seconds=1))
    await eventually(lambda: database.events().count("SagaNeedsAttention.v1") == 2)
    assert await operations.sweep("play") == 2
    assert (database.events().count("SagaNeedsAttention.v1"), database.status("one")) == (2, "needs_attention")

    await operations.schedule_sweep("play", timedelta(seconds=1), recover=True)
    await eventually(lambda: operations.is_running("one"))
    resumed = stage.client.get_workflow_handle("one")
    await resumed.signal("go")
    await resumed.result()
    for _ in range(2):
        await operations.schedule_sweep("play", None)
    assert database.status("one") == "completed"

    await operations.schedule_prune("play", timedelta(seconds=1), keep=timedelta(0))
    assert await eventually(lambda: database.sql("SELECT id FROM stepwell.sagas WHERE archive IS NOT NULL")) == [
        ("one",)
    ]


async def test_the_log_line_names_the_stranded_saga_and_not_the_sweep(stage, caplog):
    await terminated(stage, ["add one", "pause"], "one")
    caplog.handler.setFormatter(Formatter(as_json=True))

    await Operations(stage.client).sweep("play")

    finds = [json.loads(line) for line in caplog.text.splitlines() if "needs attention" in line]
    assert [line["saga_id"] for line in finds] == ["one"]
