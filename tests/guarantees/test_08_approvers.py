"""An approval that takes several people counts each of them once, and nothing settles it with fewer."""

import asyncio
from datetime import timedelta
from pathlib import Path

import psycopg
import pytest
from sqlalchemy.exc import DBAPIError
from temporalio import workflow
from temporalio.api.sdk.v1 import WorkflowMetadata
from temporalio.client import WorkflowHistory
from temporalio.converter import value_to_type
from temporalio.worker import Replayer

from stepwell import App, Decision, Operations, Saga
from stepwell.protocol.approvals import person_key
from stepwell.saga.approval_terms import make_terms
from stepwell.store.errors import ErrorKind, classify
from stepwell.testing import eventually
from stepwell.text.escaping import printable
from tests.apps.claims import Claim, app
from tests.apps.claims_fixtures import approve, claim, count_of, outcome, refusal, stepwell_app  # noqa: F401
from tests.apps.claims_policy import POLICY
from tests.apps.configured import configured, settings  # noqa: F401
from tests.apps.ledger import create_tables, lines
from tests.conftest import failure_of
from tests.faults.temporal import events_of, has_event, reset, reset_points


async def details_of(handle):
    return (await handle.query("__temporal_workflow_metadata", result_type=WorkflowMetadata)).current_details


async def test_it_takes_two_different_people_who_are_named_and_not_excluded(stage):
    handle, approval_id = await claim(stage, approvers=2, exclude=["Eve"])

    assert "says who gave it" in await refusal(handle)
    assert "says who gave it" in await refusal(handle, " \t")
    assert "is excluded" in await refusal(handle, " eve")
    for spelling in ("ada", "ada", " ADA\t"):
        reply = await approve(handle, spelling)
        assert (reply["outcome"], reply["approved_by"], reply["needed"]) == ("pending", ["ada"], 1)
    assert reply["message"] == "The approval is recorded, and 1 more person must approve."
    assert (await Operations(stage.client).decide("test", approval_id, approved=True, by="Ada")).outcome == "pending"
    assert "Approved by ada.\n    1 more person must approve." in await details_of(handle)
    assert (outcome(stage), count_of(stage, "approver"), lines(stage.database)) == (None, 1, ["+claim"])

    assert (await approve(handle, "bob"))["outcome"] == "approved"
    assert (await handle.result())["approved_by"] == ["ada", "bob"]
    assert stage.database.events().count("ApprovalDecided.v1") == 1


async def test_a_lone_approver_must_be_named_if_someone_is_excluded(stage):
    handle, _ = await claim(stage, exclude="eve")

    assert "says who gave it" in await refusal(handle)
    assert "is excluded" in await refusal(handle, "eve")
    assert (await approve(handle, "e"))["outcome"] == "approved"


@pytest.mark.parametrize("by", ["ada", "eve", None])
async def test_one_rejection_by_anyone_ends_it(stage, by):
    handle, _ = await claim(stage, approvers=2, exclude=["eve"])
    await approve(handle, "ada")

    await handle.signal("reject", {"by": by})

    assert (await failure_of(handle)).type == "Refused"
    assert (outcome(stage), lines(stage.database)) == ("rejected", ["+claim", "-claim"])


async def test_it_expires_with_one_approval_of_two(stage):
    handle = await stage.start(
        "Claim", {"approvers": 2, "seconds": 1}, start_signal="approve", start_signal_args=[{"by": "ada"}]
    )

    assert (await failure_of(handle)).message == "approval_expired: payout expired"
    assert (outcome(stage), count_of(stage, "approver")) == ("expired", 1)


async def test_another_value_never_counts_as_agreeing_and_another_spelling_of_the_same_does(stage):
    handle, _ = await claim(stage, answer="Payout", approvers=2)
    await approve(handle, "ada", value={"amount": "50.0", "lines": [{"sku": "a"}]})

    for by, value in [
        ("bob", {"amount": "500", "lines": [{"sku": "a"}]}),
        ("bob", {"amount": "50.0"}),
        ("bob", {"amount": "50.0", "lines": [{"sku": "a", "count": 10}]}),
        ("ada", {"amount": "60"}),
    ]:
        assert "ada approved another value" in await refusal(handle, by, value=value)
    assert "Field required" in await refusal(handle, "bob")
    assert '"value": {"amount": "50.0"' in await details_of(handle)

    await approve(handle, "bob", value={"lines": [{"count": 1, "sku": "a"}], "amount": 50, "days": 14})
    assert (await handle.result())["value"]["amount"] == "50.0"


async def test_people_who_approve_at_once_by_every_route_are_counted_once_each(stage):
    handle, approval_id = await claim(stage, approvers=7)
    names = [f"person {number}" for number in range(6)]
    operations = Operations(stage.client)

    await asyncio.gather(
        *(approve(handle, name) for name in names),
        *(operations.decide("test", approval_id, approved=True, by=name.upper()) for name in names),
    )

    assert (outcome(stage), count_of(stage, "approver")) == (None, 6)
    await approve(handle, "last")
    assert len((await handle.result())["approved_by"]) == 7
    assert (await operations.audit("test")).problem is None


async def test_approvals_at_once_each_count_their_own_people_and_values(stage):
    handle = await stage.start("TwoClaims")
    ids = await stage.waiting(count=2)

    assert "less than or equal to 5" in await refusal(handle, "ada", id=ids["up to 5"], value={"count": 20})
    for by, expected in (("ada", "pending"), ("bob", "approved")):
        for name, count in (("up to 5", 2), ("up to 50", 20)):
            assert (await approve(handle, by, id=ids[name], value={"count": count}))["outcome"] == expected

    assert await handle.result() == [2, 20]
    assert (await Operations(stage.client).audit("test")).problem is None


async def test_a_flood_of_early_approvals_is_bounded_and_crowds_out_no_rejection(empty_stage):
    handle = await empty_stage.start("Claim", {"answer": "Payout", "pause": "continue"})
    invalid = {"value": {"note": "x" * 15_000}}
    await asyncio.gather(*(handle.signal("approve", invalid) for _ in range(40)))
    await handle.signal("reject", {"by": "ada"})
    await handle.signal("go")

    async with empty_stage.worker():
        assert (await failure_of(handle)).message == "rejected: payout rejected by ada"
    [started] = await events_of(empty_stage.client.get_workflow_handle("test"), "WORKFLOW_EXECUTION_STARTED")
    assert 200_000 < started.ByteSize() < 300_000


@pytest.mark.parametrize("event", ["reset", "reset without signals", "continue-as-new", "recovery"])
async def test_the_first_approval_outlasts_and_is_not_doubled_by(stage, event):
    pause = "while asking" if event == "continue-as-new" else None
    handle, _ = await claim(stage, answer="Payout", approvers=2, pause=pause)
    await handle.signal("approve", {"by": "ada", "value": {"amount": 5}})
    await eventually(lambda: count_of(stage, "approver"))

    if event == "continue-as-new":
        await handle.signal("go")
        await has_event(
            stage.client.get_workflow_handle("test", run_id=handle.first_execution_run_id),
            "WORKFLOW_EXECUTION_CONTINUED_AS_NEW",
        )
    elif event == "recovery":
        await handle.terminate()
        await Operations(stage.client).recover("test", "resume")
    else:
        await reset(stage, "test", (await reset_points(handle))[0], reapply=event == "reset")

    handle = stage.client.get_workflow_handle("test")
    assert (await approve(handle, "ada", value={"amount": 5}))["needed"] == 1
    await approve(handle, "bob", value={"amount": 5})
    assert (await handle.result())["approved_by"] == ["ada", "bob"]


@pytest.mark.slow
async def test_the_crash_test_passes_at_every_point_with_a_value_and_two_people(crash_test):
    statuses = []

    def check(database, ended):
        statuses.append(ended.status)
        assert (ended.result["approved_by"], ended.result["value"]["amount"]) == (["ada", "bob"], "5")
        assert database.value("SELECT count(*) FROM stepwell.journal WHERE kind = 'approver'") == 2

    signals = [
        ("approve", {"by": by, "value": {"amount": amount}}) for by, amount in [("ada", 5), ("eve", 6), ("bob", 5)]
    ]
    terms = {"answer": "Payout", "approvers": 2}
    trials = await crash_test(app, "Claim", terms, setup=create_tables, signals=signals, check=check, refusals=False)

    assert set(statuses) == {"completed"}
    assert sum("kill after decision:" in trial for trial in trials) == 3


async def test_a_process_that_knows_nothing_of_the_terms_cannot_approve_and_retries(stage):
    """The statement is the one with which the release's worker, page and commands record a decision."""
    handle, approval_id = await claim(stage, approvers=2)
    await approve(handle, "ada")
    settle = "UPDATE stepwell.approvals SET outcome = %s, decided_by = 'old', decided_at = now() WHERE id = %s"

    with pytest.raises((psycopg.Error, DBAPIError), match="did not check them") as caught:
        stage.database.sql(settle, "approved", approval_id)

    assert (classify(caught.value), outcome(stage)) == (ErrorKind.BUG, None)
    stage.database.sql(settle, "rejected", approval_id)
    assert outcome(stage) == "rejected"


@pytest.mark.parametrize(("before", "after"), [(1, 2), (2, 1), (2, 3)])
async def test_an_approval_that_is_asked_again_with_other_terms_stops_the_saga(stage, before, after):
    handle, _ = await claim(stage, approvers=before)
    await handle.terminate()

    assert (await failure_of(stage.run("Claim", {"approvers": after}))).type == "ArgumentMismatch"


@pytest.mark.parametrize(
    ("before", "after"),
    [({}, {"approvers": 2}), ({"approvers": 2}, {"approvers": 1}), ({"approvers": 2}, {"answer": "Payout"})],
)
async def test_a_replay_does_not_pass_one_kind_of_approval_off_as_another(stage, before, after):
    handle, _ = await claim(stage, **before)
    for by in ("ada", "bob")[: before.get("approvers", 1)]:
        await approve(handle, by)
    await handle.result()
    POLICY.overrides = after

    replayer = Replayer(workflows=[Claim], plugins=[app.plugin("postgresql://unused")])
    with pytest.raises(Exception, match=r"[Nn]ondetermin|Use workflow\.patched"):
        await replayer.replay_workflow(await handle.fetch_history())


async def test_a_waiting_approval_keeps_its_number_of_approvers_through_a_deploy(empty_stage):
    async with empty_stage.worker(max_cached_workflows=0), empty_stage.relay():
        handle, approval_id = await claim(empty_stage, approvers=2)
        await approve(handle, "ada")
        POLICY.overrides = {"approvers": 3}
        await Operations(empty_stage.client).decide("test", approval_id, approved=True, by="bob")

        assert (await handle.result())["approved_by"] == ["ada", "bob"]


@workflow.defn(sandboxed=False)
class EarlyDecisions:
    @workflow.run
    async def run(self) -> str | None:
        async with Saga() as saga:
            await workflow.sleep(0.1)
            return (await saga.approval("early", timeout=timedelta(seconds=4))).by


async def test_a_history_in_which_the_release_ignored_signals_replays():
    """It had two early signals for one id, and then a rejection with a value, and the approval expired."""
    text = (Path(__file__).parent / "histories" / "ignored-signals.json").read_text()
    plugin = App(workflows=[EarlyDecisions]).plugin("postgresql://unused")

    replayed = await Replayer(workflows=[EarlyDecisions], plugins=[plugin]).replay_workflow(
        WorkflowHistory.from_json("test", text)
    )

    assert replayed.replay_failure is None


def test_a_decision_is_still_read_by_temporals_own_converter():
    released = {"id": "a", "outcome": "approved", "by": "ada", "reason": None, "at": "2030-01-01T00:00:00Z"}

    for fields in (released, released | {"value": None, "approved_by": ["ada"], "needed": 0}):
        assert value_to_type(Decision, fields) == Decision(*released.values())


@pytest.mark.parametrize("spelling", ["ZOË LEE", " zoë  lee\n", "Zoe\u0308 Lee", "Zoë\u00a0Lee", "Zoë Lee\u200b"])
def test_spellings_of_one_name_are_one_person(spelling):
    assert person_key(printable(spelling)) == person_key("Zoë Lee")


def test_names_that_only_look_like_escapes_are_different_people():
    assert person_key("CORP\\tina") != person_key("CORP\\nina")


@pytest.mark.parametrize(
    ("approvers", "exclude", "error"),
    [(0, (), ValueError), (True, (), ValueError), (101, (), ValueError), (2, [None], TypeError), (2, None, TypeError)],
)
def test_terms_that_make_no_sense_are_refused(approvers, exclude, error):
    with pytest.raises(error, match="approval"):
        make_terms(None, approvers, exclude)
