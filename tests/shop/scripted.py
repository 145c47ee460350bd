"""A model that plays each of the shop's agents, and a person who deals with what the workflows ask."""

import asyncio
from datetime import UTC, datetime, timedelta

import psycopg
from temporalio.client import WorkflowExecutionStatus

from stepwell import Operations
from tests.faults.models import MODELS, call

NINE = (datetime.now(UTC) + timedelta(days=7)).replace(hour=9, minute=0, second=0, microsecond=0)
PLAN = {"organizer": "ada", "invitees": ["grace@example.com"], "topic": "Mugs", "when": "next week"}
_AGENT_WITH = {"reserve_slot": "scheduler", "save_draft": "drafter", "create_crm_record": "recorder"}


def settings_with(postbox):
    timing = {"SHOP_EFFECT_TIMEOUT": "3s", "SHOP_EFFECT_SETTLING": "500ms", "SHOP_MODEL_TIMEOUT": "30s"}
    return {"SHOP_MODEL": MODELS["chat"], "SMTP_URL": postbox.url, **timing}


def agent_of(request):
    named = (agent for tool, agent in _AGENT_WITH.items() if tool in request.tools)
    return next(named, "refund_reader" if "bought" in request.text else "planner")


def play(request):
    agent, results = agent_of(request), request.results
    if results and "slot_taken" not in results[-1]:
        return "That is all."
    return {
        "refund_reader": call("final_result", items=[{"sku": "MUG", "quantity": 1}]),
        "planner": call("final_result", **PLAN),
        "scheduler": call("reserve_slot", starts_at=(NINE + timedelta(hours=len(results))).isoformat(), minutes=60),
        "drafter": call("save_draft", subject="Mugs", body="Let us talk."),
        "recorder": call("create_crm_record", note="They will talk."),
    }[agent]


def watching_for_repeats(crash_test, repeats):
    """`play`, which notes each request from an agent that has no turn without a reply."""

    def script(request):
        with psycopg.connect(crash_test.databases.postgres.url(request.path.split("/")[2])) as connection:
            query = "SELECT count(*) FROM stepwell.effects WHERE name = %s AND finding IS NULL"
            if connection.execute(query, [f"agent.{agent_of(request)}.request"]).fetchone() == (0,):
                repeats.append(request.path)
        return play(request)

    return script


def mail_of(database, postbox):
    keys = [key for (key,) in database.sql("SELECT provider_key FROM stepwell.effects WHERE name = 'send_email'")]
    return [message for message in postbox.messages if any(key in message["Message-ID"] for key in keys)]


def attending(postbox):
    """Approves what waits, and settles an email that is in doubt by looking in the postbox."""

    async def drive(harness, handle):
        database, dealt_with = harness.database, set()
        while (await handle.describe()).status is WorkflowExecutionStatus.RUNNING:
            for (approval,) in set(database.sql("SELECT id FROM stepwell.approvals")) - dealt_with:
                await handle.signal("approve", {"id": approval})
                dealt_with.add((approval,))
            if "mail" not in dealt_with and "attention:reply:send_email#1" in " ".join(database.journal(handle.id)):
                await Operations(harness.client).resolve(handle.id, "done" if mail_of(database, postbox) else "retry")
                dealt_with.add("mail")
            await asyncio.sleep(0.1)

    return drive
