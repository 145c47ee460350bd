"""An orchestrator and its sub-agents."""

import asyncio
import json

import pytest

from stepwell import Transaction
from tests.conftest import failure_of
from tests.faults.models import Failure, call
from tests.shop.scripted import NINE, PLAN, agent_of, attending, mail_of, play, settings_with, watching_for_repeats
from workers.main import create_app
from workers.settings import Settings
from workflows.meeting import is_named_in

REQUEST = {"request": "This is Ada. Set up an hour next week with grace@example.com, about mugs."}


@pytest.fixture
def stepwell_app(postbox, provider):
    provider.script = play
    return create_app(Settings(**settings_with(postbox)))


@pytest.fixture
def meet(shop, postbox):
    async def meet(saga_id="test"):
        handle = await shop.start("MeetingWorkflow", REQUEST, id=saga_id)
        await shop.waiting(saga_id)
        approval = shop.database.value("SELECT id FROM stepwell.approvals WHERE saga_id = %s", saga_id)
        await handle.signal("approve", {"id": approval})
        return await handle.result()

    return meet


def rows(database):
    return [database.value(f"SELECT count(*) FROM {t}") for t in ("calendar_slots", "email_drafts", "crm_records")]


@pytest.mark.slow
async def test_meetings_at_once_get_slots_of_their_own_and_send_what_was_approved(shop, postbox, meet):
    async with shop.relay():
        results = await asyncio.gather(meet("one"), meet("two"))

    assert {(one["status"], one["draft"]["subject"], one["crm_note"]) for one in results} == {
        ("booked", "Mugs", "They will talk.")
    }
    assert sorted(one["slot"]["starts_at"][11:16] for one in results) == ["09:00", "10:00"]
    approved = [
        json.loads(subject)["body"] for (subject,) in shop.database.sql("SELECT subject FROM stepwell.approvals")
    ]
    sent = [mail.get_content().replace("\r\n", "\n") for mail in postbox.messages]
    assert (sorted(sent), rows(shop.database)) == (sorted(approved), [2, 2, 2])


@pytest.mark.slow
async def test_if_the_last_subtask_only_claims_its_work_all_is_undone_and_nobody_is_invited(shop, provider, postbox):
    provider.script = lambda request: "I have recorded it." if agent_of(request) == "recorder" else play(request)
    async with shop.relay():
        result = await shop.run("MeetingWorkflow", REQUEST)

    assert (result["status"], result["email_sent"], "no_crm_record" in result["reason"]) == ("undone", False, True)
    assert (sorted(result["undone"]), rows(shop.database)) == (["reserve_slot", "save_draft"], [0, 0, 0])
    assert (await shop.run("MeetingWorkflow", REQUEST), postbox.messages) == (result, [])


@pytest.mark.slow
async def test_if_the_provider_rejects_a_request_all_is_undone_and_the_workflow_fails(shop, provider, postbox):
    provider.script = lambda request: Failure(400) if agent_of(request) == "recorder" else play(request)
    async with shop.relay():
        failure = await failure_of(shop.run("MeetingWorkflow", REQUEST))

    assert (failure.type, rows(shop.database), postbox.messages) == ("ModelRejected", [0, 0, 0], [])


@pytest.mark.slow
async def test_the_approver_sees_all_that_the_models_chose_and_a_rejection_undoes_it(shop, postbox):
    async with shop.relay():
        handle = await shop.start("MeetingWorkflow", REQUEST, start_signal="approve")
        approval = await anext(shop.approvals(handle))
        await handle.signal("reject", {"id": approval.id})
        result = await handle.result()

    assert approval.subject == {
        "to": ["grace@example.com"],
        "subject": "Mugs",
        "body": f"Let us talk.\n\nWhen: {NINE:%Y-%m-%d} 09:00 to 10:00 (UTC+0000)\n",
        "calendar": "ada",
        "topic": "Mugs",
        "crm_note": "They will talk.",
    }
    assert (result["status"], rows(shop.database), postbox.messages) == ("undone", [0, 0, 0], [])


@pytest.mark.slow
async def test_a_meeting_that_the_release_booked_keeps_its_outcome(shop, postbox, meet, monkeypatch):
    update = Transaction.update
    async with shop.relay():
        with monkeypatch.context() as release:
            release.setattr(Transaction, "update", lambda tx, calendar=None, **channels: update(tx, **channels))
            result = await meet()

        assert (result["status"], result["calendar"]) == ("booked", None)
        assert (await shop.run("MeetingWorkflow", REQUEST), len(postbox.messages)) == (result, 1)


@pytest.mark.slow
async def test_an_invitee_who_is_deferred_is_tried_again_and_one_who_is_refused_is_named(shop, provider, postbox):
    invitees = ["grace@example.com", "gone@example.com", "grey@example.com"]
    postbox.recipient_fates = {"gone@example.com": ["550 No such user"], "grey@example.com": ["450 Greylisted"] * 2}
    async with shop.relay():
        handle = await shop.start("MeetingWorkflow", REQUEST | {"invitees": invitees})
        await handle.signal("approve", {"id": (await shop.waiting())["invitation"]})
        result = await handle.result()

    assert [to for to, *_ in postbox.deliveries] == [["grace@example.com"], ["grey@example.com"]]
    assert (result["status"], result["refused_recipients"]) == (
        "booked",
        [{"address": "gone@example.com", "code": 550, "reply": "No such user"}],
    )


async def test_no_mail_goes_to_an_address_that_the_model_made_up(shop, provider):
    provider.script = [call("final_result", **PLAN | {"invitees": ["race@example.com"]})]

    assert (await shop.run("MeetingWorkflow", REQUEST))["reason"] == "unknown_invitee: race@example.com"


async def test_no_time_is_reserved_for_an_organizer_that_the_model_made_up(shop, provider):
    provider.script = [call("final_result", **PLAN | {"organizer": "ceo@example.com"})]

    assert (await shop.run("MeetingWorkflow", REQUEST))["reason"] == "unknown_organizer: ceo@example.com"


def test_an_organizer_is_named_only_by_a_whole_name_or_address():
    text = "I'm Ada Lovelace (ada.l@example.com). Invite grace@example.com. 我是李明。"
    named = ["ada", "Ada Lovelace", "ADA.L@example.com", "grace@example.com", "李明"]
    parts = ["Love", "l@example.com", "grace", "example.com", "grace@example", ".*"]

    assert [name for name in named + parts if is_named_in(text, name)] == named


@pytest.mark.slow
async def test_every_crash_ends_with_all_or_nothing_and_at_most_one_email(crash_test, provider, postbox):
    provider.script = watching_for_repeats(crash_test, repeats := [])

    def check(database, outcome):
        sent = len(mail_of(database, postbox))
        assert rows(database) == [int(outcome.result["status"] == "booked")] * 3
        assert (sent, repeats) == (outcome.result["email_sent"], [])

    await crash_test(
        "tests.apps.shop_in_trials:app",
        "MeetingWorkflow",
        REQUEST,
        check=check,
        drive=attending(postbox),
        environment=settings_with(postbox),
        refusals=crash_test.ignore_sample,
        sample=1,
        timeout=180,
    )
