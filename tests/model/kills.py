"""Run a workflow on workers that are killed, whichever path a real model takes through it.

The crash test cannot, since it needs each run to take the path of the first.
"""

import asyncio
import json
import re
import signal
from dataclasses import dataclass
from datetime import timedelta

from temporalio.client import WorkflowFailureError
from temporalio.exceptions import CancelledError

from stepwell.testing import Outcome
from tests.guarantees.chain import whole_chain

# How a workflow may fail on a model's account. Any other failure is a bug.
MODEL_FAILURES = ("AgentFailed", "BudgetExceeded")
# What the key of a request to a model has.
REQUEST = ".request@"


@dataclass
class AnyPoint:
    """Equals each crash point that one of the patterns matches, and so can be a worker's `signal_at`."""

    patterns: list[str]

    def __eq__(self, point):
        return any(re.search(pattern, point) for pattern in self.patterns)


async def run_with_kills(
    shop, spawn, workflow, request, *, environment, kill_at, drive, cancel_after, app="workers.main:app"
):
    """Kill a worker at the first point that each pattern of `kill_at` matches, check the guarantees, give the outcome.

    A model may go round in circles, so the workflow is cancelled after `cancel_after` seconds.
    """
    # An approval that names no id is sent at the start, and must count for nothing.
    handle = await shop.start(workflow, request, start_signal="approve", task_timeout=timedelta(seconds=5))
    workers = []

    async def replace_killed_workers(patterns):
        while True:
            workers.append(spawn(shop, app=app, signal_at=AnyPoint(patterns), environment=environment))
            while workers[-1].exit_code is None:
                await asyncio.sleep(0.1)
            assert workers[-1].exit_code == -signal.SIGKILL
            # Other threads may have reached further points before the process died.
            point = next(point for point in workers[-1].trail() if point == AnyPoint(patterns))
            print(f"Killed {point}")
            patterns = [pattern for pattern in patterns if not re.search(pattern, point)]

    async def cancel_when_late():
        await asyncio.sleep(cancel_after)
        print(f"Cancelled after {cancel_after} s")
        await handle.cancel()

    try:
        async with asyncio.timeout(cancel_after + 90), asyncio.TaskGroup() as group:
            background = [group.create_task(replace_killed_workers(kill_at)), group.create_task(cancel_when_late())]
            await drive(shop, handle)
            outcome = await _outcome_of(shop, handle)
            for task in background:
                task.cancel()
    finally:
        _print_journal(shop.database)
    print(outcome)

    assert len(workers) > 1, "no worker was killed"
    _check_guarantees(shop.database, outcome, [point for worker in workers for point in worker.trail()])
    return outcome


async def _outcome_of(shop, handle):
    try:
        result, error = await handle.result(), None
    except WorkflowFailureError as failure:
        result, error = None, failure.cause
    return Outcome(shop.database.status(handle.id), result, error)


def _check_guarantees(database, outcome, points):
    assert outcome.status in ("completed", "undone")
    if outcome.error and not isinstance(outcome.error, CancelledError):
        assert outcome.error.type in MODEL_FAILURES
    replies = [point for point in points if point.startswith("after reply:") and REQUEST in point]
    assert replies, "the model never answered"
    for reply in replies:
        asking = reply.replace("after reply:", "before call ")
        assert asking in points
        assert asking not in points[points.index(reply) :], "the model was asked again for a reply that is on record"
    for (saga_id,) in database.sql("SELECT DISTINCT saga_id FROM stepwell.journal WHERE saga_id ^@ 'test'"):
        assert database.status(saga_id) == outcome.status
        whole_chain(database, saga_id)


def _print_journal(database):
    """Show what the model said and what came of it, since no assertion does."""
    query = "SELECT saga_id, key, outcome, result FROM stepwell.journal WHERE saga_id ^@ 'test' ORDER BY saga_id, seq"
    for saga_id, key, outcome, result in database.sql(query):
        if key.startswith("reply:") and REQUEST in key and outcome == "committed":
            print(saga_id, key, *_parts_in(json.loads(result)), sep="\n    ")
        elif REQUEST not in key:
            print(saga_id, key, outcome, (result or "")[:200])


def _parts_in(value):
    if isinstance(value, dict) and "part_kind" in value:
        if value["part_kind"] not in ("system-prompt", "user-prompt"):
            said = value.get("args") or value.get("content")
            yield f"{value['part_kind']} {value.get('tool_name', '')} {said!r:.300}"
    elif isinstance(value, dict | list):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _parts_in(inner)
