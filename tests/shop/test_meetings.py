"""An orchestrator and its sub-agents."""

import asyncio
import json

import pytest

from tests.faults.models import Failure, call
from tests.shop.scripted import PLAN, agent_of, attending, mail_of, play, settings_with, watching_for_repeats
from workers.main import create_app
from workers.settings import Settings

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
async def test_if_the_last_subtask_fails_all_but_the_email_is_undone(shop, provider, postbox, meet):
    provider.script = lambda request: Failure(400) if agent_of(request) == "recorder" else play(request)
    async with shop.relay():
        result = await meet()

    assert (result["status"], result["email_sent"], "test/crm" in result["reason"]) == ("undone", True, True)
    assert (sorted(result["undone"]), rows(shop.database)) == (["reserve_slot", "save_draft"], [0, 0, 0])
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
