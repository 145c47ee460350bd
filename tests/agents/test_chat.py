"""The chat example, and its client for a terminal."""

import asyncio
import os
import subprocess
import sys
from dataclasses import replace
from statistics import median

import pytest
from sqlalchemy import event
from temporalio.client import Client

from examples import chat
from stepwell import Operations
from stepwell.agents import conversation_messages
from stepwell.testing import Harness
from stepwell.testing.servers import running_temporal
from tests.agents.building import call, model_of
from tests.conftest import ROOT, servers_of


def reply(messages):
    last = messages[-1].parts[-1].content
    if str(last).isdecimal() and messages[-1].parts[-1].part_kind == "user-prompt":
        return ["One moment.", call("give_credit", amount=int(last))]
    return ["\x1b[31mYou", f" are at message {len(messages)}."]


@pytest.fixture
def stepwell_app():
    return replace(chat.app, steps=[chat.support.using(model=model_of(reply))])


@pytest.mark.slow
async def test_the_client_streams_and_has_a_credit_approved_edited_and_rejected(stepwell_worker):
    done = await asyncio.to_thread(
        subprocess.run,
        [sys.executable, "-m", "examples.chat_client", "ada"],
        input="Hello\n5\nyes\n400\n40\n300\nno\n",
        cwd=ROOT,
        env=os.environ | servers_of(stepwell_worker),
        capture_output=True,
        text=True,
        timeout=120,
    )

    assert done.returncode == 0, done.stderr
    assert (done.stdout.count("One moment.\n"), done.stdout.count("are at message"), "\x1b" in done.stdout) == (
        3,
        4,
        False,
    )
    assert stepwell_worker.database.value("SELECT balance FROM accounts WHERE id = 'ada'") == 45


@pytest.mark.slow
@pytest.mark.parametrize(
    ("count", "events"), [(40, 300), pytest.param(500, 4096, marks=pytest.mark.soak)], ids=["short", "long"]
)
async def test_a_long_conversation_continues_as_new_and_each_message_costs_the_same(
    stepwell_database, stepwell_app, count, events
):
    database, costs = stepwell_database, []
    plugin, transactions = stepwell_app.plugin(database.url), []
    event.listen(plugin.runtime.database.async_engine.sync_engine, "checkout", lambda *_: transactions.append(None))
    tables = ["stepwell.journal", "stepwell.effects", "stepwell.scopes", "stepwell.stream_chunks", "checkpoints"]
    # As text, so that compression hides no copy.
    sizes = [
        f"(SELECT coalesce(sum(octet_length(t::text)), 0) FROM {table} t)" for table in [*tables, "checkpoint_blobs"]
    ]

    async def totals(handle):
        info = (await handle.describe()).raw_info
        return (
            info.history_length,
            info.history_size_bytes,
            len(transactions),
            database.value(f"SELECT {'+'.join(sizes)}"),
        )

    with running_temporal("--dynamic-config-value", f"limit.historyCount.suggestContinueAsNew={events}") as temporal:
        harness = Harness(stepwell_app, database, await Client.connect(temporal.address, plugins=[plugin]))
        async with harness.worker():
            first_run = await harness.start("Chat", "ada")
            handle = harness.client.get_workflow_handle("test")
            for number in range(count):
                is_measured = number in range(1, 10) or number >= count - 9
                before = await totals(handle) if is_measured else None
                answer = await handle.execute_update("say", "Hello")
                assert answer.endswith(f"message {2 * number + 1}.")
                if before:
                    costs.append([after - one for one, after in zip(before, await totals(handle), strict=True)])
            assert (await handle.describe()).run_id != first_run.first_execution_run_id
            await handle.signal("end")
            await handle.result()
            assert len(await conversation_messages(harness.client, "test", "chat")) == 2 * count
            assert (await Operations(harness.client).audit("test")).problem is None

    early, late = ([median(column) for column in zip(*some, strict=True)] for some in (costs[:9], costs[9:]))
    print(f"events, bytes of history, transactions and bytes stored for a message: {early} at first, {late} at last")
    assert all(last <= 1.1 * first for first, last in zip(early, late, strict=True))
