"""A current worker finishes and undoes the sagas that the release left open, and repeats none of its work."""

from decimal import Decimal

import pytest

from stepwell import Operations
from stepwell.testing import eventually
from tests.conftest import failure_of
from tests.releases.inputs import INPUTS, ORDER
from tests.releases.recorded import shown

PURCHASE = ["charge", "pack", "schedule", "buy_label"]

# The actions in the books once it has completed, and the workflow's result.
FINISHED = {
    "purchase-waiting": ([*PURCHASE, "ship"], "24.80"),
    "purchase-label-unknown": ([*PURCHASE, "ship"], "24.80"),
    "reservation-answered": (["reserve", "settle"], "7.70"),
    "reservation-unanswered": (["reserve", "settle"], "7.70"),
    "booking-waiting": (["hold", "settle"], "30.50"),
    "subscription-waiting": (["hold", "hold", "settle"], "2.50"),
    "plan-between-children": (["hold", "settle"], "11.00"),
    "weighing-waiting": (["weigh", "settle"], "2.5"),
    "fork-waiting": (["settle"], "15.50"),
}

# What there is to undo.
STANDING = {
    "purchase-waiting": PURCHASE,
    "purchase-label-unknown": PURCHASE,
    "reservation-answered": ["reserve"],
    "booking-waiting": ["hold"],
    "subscription-waiting": ["hold", "hold"],
    "subscription-abandoned": ["hold"],
    "plan-between-children": ["hold"],
    "weighing-waiting": ["weigh"],
    "fork-waiting": [],
}


def cases(saga_ids):
    encrypted = [("encrypted", saga_id) for saga_id in saga_ids if saga_id in shown("encrypted")]
    return pytest.mark.parametrize(("recording", "saga_id"), [("clear", one) for one in saga_ids] + encrypted)


def books(harness, saga_id):
    return harness.database.sql("SELECT action, detail FROM books WHERE saga_id = %s ORDER BY line", saga_id)


def actions(harness, saga_id):
    return [action for action, _ in books(harness, saga_id)]


def labels(harness, saga_id):
    query = "SELECT voided IS NOT NULL FROM carrier_labels WHERE saga_id = %s"
    return ["voided" if is_voided else "valid" for (is_voided,) in harness.database.sql(query, saga_id)]


async def check_audit(harness, saga_id):
    assert (await Operations(harness.client).audit(saga_id)).problem is None


def check_undone(harness, saga_id):
    """Newest first, and each undo was given the very values that its step had."""
    lines, count = books(harness, saga_id), len(STANDING[saga_id])
    done, undone = lines[:count], lines[count:]
    assert [action for action, _ in done] == STANDING[saga_id]
    assert undone == [(f"undo {action}", detail) for action, detail in reversed(done)]
    assert labels(harness, saga_id) == ["voided"] * STANDING[saga_id].count("buy_label")
    assert harness.database.status(saga_id) == "undone"


@cases(FINISHED)
async def test_an_open_saga_resumes_from_its_recorded_input_and_completes(upgraded, recording, saga_id):
    expected_actions, expected_result = FINISHED[saga_id]
    async with upgraded.relay():
        recovery = await Operations(upgraded.client).recover(saga_id)
        assert recovery.outcome == "resumed", recovery.plan.why
        handle = upgraded.client.get_workflow_handle(saga_id)
        # By the id that the release gave it, which may be in a mail that is yet to be answered.
        for approval in shown(recording)[saga_id]["approvals"]:
            await handle.signal("approve", {"id": approval["id"], "by": "ada"})
        assert await handle.result() == expected_result

    assert actions(upgraded, saga_id) == expected_actions
    assert labels(upgraded, saga_id) == ["valid"] * expected_actions.count("buy_label")
    assert upgraded.database.status(saga_id) == "completed"
    await check_audit(upgraded, saga_id)


@cases(["purchase-waiting"])
async def test_an_open_saga_that_is_started_again_goes_on_with_its_results_and_its_state(upgraded, recording, saga_id):
    handle = await upgraded.start(*INPUTS[saga_id], id=saga_id)
    await handle.signal("approve")
    assert await handle.result() == "24.80"

    slot = "tuple(datetime(2030-05-05T07:08:09.000010+02:00), Speed.EXPRESS, set(12, 16, 8))"
    assert books(upgraded, saga_id)[len(PURCHASE) :] == [
        ("ship", f"""\"1 Rue de l'Été"; Decimal('19.90'); {slot}; Decimal('4.90')""")
    ]
    before = shown(recording)[saga_id]["state"]
    after = (await Operations(upgraded.client).story(saga_id)).state
    assert after == before | {"stage": "shipped", "trail": ["charge", "pack", "label", "ship"]}


@cases(STANDING)
async def test_recovery_undoes_an_open_saga_with_the_recorded_values(upgraded, recording, saga_id):
    async with upgraded.relay():
        recovery = await Operations(upgraded.client).recover(saga_id, "undo")
    assert recovery.outcome == "undone", recovery
    check_undone(upgraded, saga_id)
    assert actions(upgraded, "quote-completed") == (["hold", "settle"] if recording == "clear" else [])
    await check_audit(upgraded, saga_id)


async def test_a_rejection_undoes_what_the_release_committed(upgraded):
    saga_id = "purchase-waiting"
    handle = await upgraded.start(*INPUTS[saga_id], id=saga_id)
    await handle.signal("reject")
    assert (await failure_of(handle)).type == "Refused"

    check_undone(upgraded, saga_id)
    state = (await Operations(upgraded.client).story(saga_id)).state
    assert (state["trail"], Decimal(state["spent"])) == (["charge", "pack", "label", "refund"], Decimal("4.90"))


@pytest.mark.slow
async def test_a_request_that_is_withdrawn_is_not_carried_out_although_it_waits_in_the_sink(upgraded):
    saga_id = "reservation-unanswered"
    assert (await Operations(upgraded.client).recover(saga_id, "undo")).outcome == "undone"
    await deliver_all(upgraded)
    assert books(upgraded, saga_id) == []


@pytest.mark.slow
async def test_a_finished_id_that_is_started_again_gives_its_first_outcome_and_repeats_nothing(upgraded):
    results = {
        "purchase-completed": "24.80",
        "quote-completed": "40.50",
        "reservation-completed": "7.70",
        "booking-completed": "30.50",
        "subscription-completed": "2.50",
        "weighing-completed": "2.5",
    }
    everything = "SELECT * FROM books ORDER BY line"
    before = upgraded.database.sql(everything)

    assert {name: await upgraded.run(*INPUTS[name], id=name) for name in results} == results
    for name, error in {"purchase-refused": "Refused", "quote-archived": "SagaArchived"}.items():
        assert (await failure_of(upgraded.run(*INPUTS[name], id=name))).type == error
    other_input = upgraded.run("Purchase", ORDER | {"total": "1.00"}, True, id="purchase-completed")
    assert (await failure_of(other_input)).type == "InputMismatch"

    assert upgraded.database.sql(everything) == before
    assert (labels(upgraded, "purchase-completed"), labels(upgraded, "purchase-refused")) == (["valid"], ["voided"])


async def test_a_lease_of_the_release_is_held_until_its_saga_gives_it_back(upgraded):
    refusal = await failure_of(upgraded.run("Booking", "library", False, id="too-early"))
    assert "lease_unavailable" in refusal.message

    holder = await upgraded.start(*INPUTS["booking-waiting"], id="booking-waiting")
    await holder.signal("approve")
    await holder.result()
    assert await upgraded.run("Booking", "library", False, id="next") == "30.50"


async def test_a_saga_of_the_release_can_be_forked(upgraded):
    await Operations(upgraded.client).fork("quote-completed", 1, new_id="new-fork", changes={"discount": 5})
    assert await upgraded.client.get_workflow_handle("new-fork").result() == "35.50"
    assert books(upgraded, "new-fork") == [("settle", "Decimal('35.50')")]
    await check_audit(upgraded, "new-fork")


async def test_a_thread_with_no_saga_is_added_to(upgraded):
    await upgraded.run("Report", False, id="report-waiting")
    story = await Operations(upgraded.client).story("report-waiting")
    assert story.state["trail"] == ["start", "start", "finish"]
    await check_audit(upgraded, "report-waiting")


async def deliver_all(harness):
    waiting = "SELECT (SELECT count(*) FROM stepwell.unrouted) + (SELECT count(*) FROM stepwell.deliveries)"
    async with harness.relay():
        await eventually(lambda: harness.database.value(waiting) == 0, what="every event is delivered")


async def test_waiting_events_are_handled_once_and_handled_ones_not_again(upgraded):
    handled = {
        "purchase-refused": 1,  # handled and acknowledged
        "purchase-completed": 1,  # handled, and in the sink again
        "purchase-waiting": 0,  # in the sink
        "purchase-label-unknown": 0,  # not yet routed
    }
    assert {name: len(books(upgraded, f"points:{name}")) for name in handled} == handled
    assert books(upgraded, "reservation-unanswered") == []

    await deliver_all(upgraded)

    for name in handled:
        assert books(upgraded, f"points:{name}") == [("award_points", "Decimal('19.90')")]
    for name in ("reservation-answered", "reservation-unanswered"):
        assert books(upgraded, name) == [("reserve", "3")]
