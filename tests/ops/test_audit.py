"""`stepwell audit`: hash chains, and checkpoints compared with outcomes in Temporal."""

import json
from dataclasses import replace
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.exceptions import ApplicationError

from stepwell import Operations, mirror_checkpoint
from stepwell.ops import shadow
from stepwell.ops.operations import runtime_of
from stepwell.testing import eventually
from tests.apps.configured import configured, settings, stepwell, stepwell_app  # noqa: F401
from tests.conftest import failure_of
from tests.faults.temporal import worker_of

SECOND = "thread_id = %(id)s AND metadata->>'sequence' = '2'"
TAMPERINGS = {
    "inline value": (
        f"UPDATE checkpoints SET checkpoint = jsonb_set(checkpoint, '{{channel_values,last}}', '1') WHERE {SECOND}",
        "checkpoint 2 has been edited",
    ),
    "metadata": (
        f"""UPDATE checkpoints SET metadata = metadata || '{{"effects": []}}' WHERE {SECOND}""",
        "checkpoint 2 has been edited",
    ),
    "missing": (f"DELETE FROM checkpoints WHERE {SECOND}", "checkpoint 2 is missing"),
    "last missing": (
        "DELETE FROM checkpoints WHERE thread_id = %(id)s AND metadata->>'sequence' = '4'",
        "checkpoint 4 is missing",
    ),
    "reordered": (f"UPDATE checkpoints SET checkpoint_id = '0' WHERE {SECOND}", "checkpoint 1 is out of order"),
    "renumbered": (
        "UPDATE checkpoints SET metadata = metadata || jsonb_build_object('sequence', 5 - (metadata->'sequence')::int)"
        " WHERE thread_id = %(id)s AND metadata->>'sequence' IN ('2', '3')",
        "checkpoint 2 is out of order",
    ),
    "relinked": (
        f"UPDATE checkpoints SET parent_checkpoint_id = NULL WHERE {SECOND}",
        "checkpoint 2 does not follow the one before it",
    ),
    "result": (
        """UPDATE stepwell.journal SET result = '"Z"' WHERE saga_id = %(id)s AND seq = 2""",
        "the journal row of checkpoint 2 has been edited",
    ),
    "journal row": (
        "DELETE FROM stepwell.journal WHERE saga_id = %(id)s AND seq = 2",
        "the journal row of checkpoint 2 is missing",
    ),
    "state": (
        "UPDATE stepwell.sagas SET state = '{}' WHERE id = %(id)s",
        "its row in stepwell.sagas does not match its last checkpoint",
    ),
    "undo": (
        "UPDATE stepwell.journal SET has_undo = false WHERE saga_id = %(id)s AND seq = 2",
        "the journal row of checkpoint 2 has been edited",
    ),
    "status": (
        "UPDATE stepwell.sagas SET status = 'undone' WHERE id = %(id)s",
        "its row in stepwell.sagas does not match its last checkpoint",
    ),
    "planted": (
        "INSERT INTO stepwell.journal (saga_id, key, kind, outcome) VALUES (%(id)s, 'undo:add#1', 'undo', 'committed')",
        "its journal has rows that it neither committed nor inherited as they are",
    ),
    "saga": ("DELETE FROM stepwell.sagas WHERE id = %(id)s", "its row in stepwell.sagas is missing"),
}


def erase(database, saga_id):
    columns = {"stepwell.sagas": "id", "stepwell.journal": "saga_id", "checkpoints": "thread_id"}
    for table, column in columns.items():
        database.sql(f"DELETE FROM {table} WHERE {column} = %s", saga_id)


@pytest.mark.slow
async def test_each_kind_of_tampering_is_named_and_a_digest_exposes_the_rest(stage, tmp_path):
    database = stage.database
    for saga_id in [*TAMPERINGS, "untouched", "erased", "rewritten"]:
        await stage.run("Play", ["add a", "add b", "add c"], id=saga_id)
    await stage.run("Private", "text", id="blob")
    digest = await stepwell(stage, "audit", "--digest")
    assert (digest.returncode, digest.stderr) == (0, "Checked: 18. With a problem: 0.\n")
    (tmp_path / "digest").write_text(digest.stdout.replace("\n", "\r\n"), encoding="utf-16")  # as PowerShell saves it

    for saga_id, (statement, _) in TAMPERINGS.items():
        database.sql(statement.replace("%(id)s", "%s"), saga_id)
    database.sql("UPDATE checkpoint_blobs SET blob = '\\x80' WHERE thread_id = 'blob'")
    erase(database, "erased")
    erase(database, "rewritten")
    await stage.run("Play", ["add x", "add y", "add z"], id="rewritten")
    alone = await stepwell(stage, "audit", "--json")
    against = await stepwell(stage, "audit", "--json", "--against", tmp_path / "digest")

    expected = {name: problem for name, (_, problem) in TAMPERINGS.items()} | {"blob": "checkpoint 1 has been edited"}
    assert (alone.returncode, json.loads(alone.stdout)["problems"]) == (1, expected)
    assert json.loads(against.stdout)["problems"] == expected | {
        "erased": "its row in stepwell.sagas is missing",
        "rewritten": "checkpoint 4 is not the one in the digest",
    }
    assert (await Operations(stage.client).audit("untouched")).problem is None


async def test_edits_of_a_decision_and_of_what_a_fork_inherited_are_named(stage):
    operations, handle = Operations(stage.client), await stage.start("Private", "text", "ask")
    await stage.waiting()
    await handle.signal("approve", {"by": "ada"})
    await handle.result()
    await operations.fork("test", 3, new_id="fork")
    await stage.client.get_workflow_handle("fork").result()
    assert [(await operations.audit(name)).problem for name in ("test", "fork")] == [None, None]

    stage.database.sql("UPDATE stepwell.approvals SET decided_by = 'grace'")

    assert [(await operations.audit(name)).problem for name in ("test", "fork")] == [
        "the row of approval:release#1 in stepwell.approvals does not match the journal",
        "its journal has rows that it neither committed nor inherited as they are",
    ]


@workflow.defn(sandboxed=False)
class Shadowed:
    @workflow.run
    async def run(self, mirrored: str, outcome: str) -> dict:
        if mirrored:
            await mirror_checkpoint(status=mirrored)
        if outcome == "failed":
            raise ApplicationError("It failed.")
        return {"status": outcome}


@pytest.mark.slow
async def test_a_shadow_audit_names_the_workflows_whose_last_checkpoint_disagrees(empty_stage):
    stage = empty_stage
    async with worker_of(stage, replace(stage.app, workflows=[Shadowed])):
        for mirrored, outcome in [("paid", "paid"), ("paid", "shipped"), ("", "paid")]:
            await stage.run("Shadowed", mirrored, outcome, id=f"{mirrored}/{outcome}")
        for mirrored in ("failed", "paid"):
            await failure_of(stage.run("Shadowed", mirrored, "failed", id=f"{mirrored}/failed"))

    async def all_are_listed():
        return len(await shadow.compare(runtime_of(stage.client).database, stage.client, 100, timedelta(0))) == 5

    await eventually(all_are_listed)
    stage.database.sql("UPDATE stepwell.sagas SET updated_at = updated_at - interval '1 minute'")
    done = await stepwell(stage, "audit", "--shadow", "--json")

    assert (done.returncode, json.loads(done.stdout)["problems"]) == (
        1,
        {
            "paid/shipped": "its workflow's result and its last checkpoint differ in: status",
            "paid/failed": "its workflow ended as failed, and its last checkpoint does not say so",
            "/paid": "its workflow completed, and it has no checkpoint",
        },
    )
