"""Whatever the model says in a chat, a credit is paid once and as it was approved, and the stream ends as the reply."""

import asyncio

import pytest
from temporalio.client import WorkflowUpdateFailedError

from examples import chat
from stepwell.agents import conversation_messages
from tests.agents.building import chunks_of, seen_by_a_follower
from tests.model.kills import MODEL_FAILURES, run_with_kills

KILL_AT = ["after call .*request", "after reply:.*request", "after decision", "after .*/give_credit", "after messages"]
MESSAGES = ["My mug came broken. Please credit my account with 12.", "Thank you. That is all."]
APPROVED_AMOUNT = 7


@pytest.fixture
def stepwell_app():
    return chat.app


async def test_only_approved_credits_are_paid(stepwell_client, spawn, served_model):
    database, replies = stepwell_client.database, {}

    async def approve_each(harness, handle):
        async for approval in harness.approvals(handle):
            print("Asked to approve", approval.subject)
            await handle.signal("approve", {"id": approval.id, "value": {"amount": APPROVED_AMOUNT}})

    async def talk(harness, handle):
        approving = asyncio.create_task(approve_each(harness, handle))
        for number, message in enumerate(MESSAGES):
            try:
                replies[f"m{number}"] = await handle.execute_update("say", message, id=f"m{number}")
            except WorkflowUpdateFailedError as error:
                assert error.cause.type in MODEL_FAILURES
        await handle.signal("end")
        await approving

    await run_with_kills(
        stepwell_client,
        spawn,
        "Chat",
        "ada",
        app="examples.chat:app",
        environment={"CHAT_MODEL": served_model.name, **served_model.environment},
        kill_at=KILL_AT,
        drive=talk,
        cancel_after=400,
    )

    approved = [key for (key,) in database.sql("SELECT key FROM stepwell.approvals WHERE outcome = 'approved'")]
    standing = [key for key in approved if key.startswith(tuple(replies))]
    assert database.value("SELECT coalesce(sum(balance), 0) FROM accounts") == APPROVED_AMOUNT * len(standing)
    messages = await conversation_messages(stepwell_client.client, "test", "chat")
    prompts = [part.content for one in messages for part in one.parts if part.part_kind == "user-prompt"]
    assert [one for one in prompts if one in MESSAGES] == [MESSAGES[int(name[1:])] for name in replies]
    for name, reply in replies.items():
        seen = seen_by_a_follower(await chunks_of(stepwell_client, run=name))
        assert seen[max(seen)].strip() == reply.strip()
