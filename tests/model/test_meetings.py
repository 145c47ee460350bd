"""Whatever the models do, a meeting is booked once and as it was approved, or leaves nothing behind."""

import json
from datetime import UTC, datetime, timedelta

from tests.faults.smtp import smtp_server
from tests.model.kills import run_with_kills
from tests.shop.scripted import attending
from tests.shop.test_meetings import rows

KILL_AT = [
    "after reply:.*planner.request",
    "after .*/reserve_slot",
    "after .*/save_draft",
    "after .*/create_crm_record",
    "after decision",
    "after call send_email",
]
PEOPLE = {"ada@example.com", "grace@example.com"}


async def test_a_meeting_is_all_or_nothing(stepwell_client, spawn, served_model):
    database, day = stepwell_client.database, (datetime.now(UTC) + timedelta(days=7)).date()
    request = f"This is ada@example.com. Book me 30 minutes with grace@example.com on {day} at 10:00, about mugs."
    with smtp_server() as postbox:
        mail = {"SMTP_URL": postbox.url, "SHOP_EFFECT_TIMEOUT": "5s", "SHOP_EFFECT_SETTLING": "500ms"}
        outcome = await run_with_kills(
            stepwell_client,
            spawn,
            "MeetingWorkflow",
            {"request": request},
            environment={"SHOP_MODEL": served_model.name, **served_model.environment, **mail},
            kill_at=KILL_AT,
            drive=attending(postbox),
            cancel_after=300,
        )

    is_booked = outcome.status == "completed"
    assert rows(database) == [int(is_booked)] * 3
    # Only a cancel can undo a meeting whose invitation has gone out.
    assert len(postbox.messages) == is_booked or (outcome.error and len(postbox.messages) == 1)
    for message, (recipients, *_) in zip(postbox.messages, postbox.deliveries, strict=True):
        approved = json.loads(database.value("SELECT subject FROM stepwell.approvals WHERE outcome = 'approved'"))
        assert message.get_content().splitlines() == approved["body"].splitlines()
        assert set(recipients) == set(approved["to"])
        assert {address.lower() for address in recipients} <= PEOPLE
        if is_booked:
            assert database.sql("SELECT owner, topic FROM calendar_slots") == [
                (approved["calendar"], approved["topic"])
            ]
            assert database.value("SELECT note FROM crm_records") == approved["crm_note"]
            assert approved["calendar"] in request.lower()
