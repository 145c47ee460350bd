"""One run of a workflow in a crash test: its own database, its own namespace, and at most one kill."""

import asyncio
import inspect
import signal
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from temporalio.client import Client, WorkflowFailureError, WorkflowHandle

from stepwell.app import App
from stepwell.testing.database import Database, Databases
from stepwell.testing.harness import Harness
from stepwell.testing.pending import fail_started_activities
from stepwell.testing.processes import WorkerPlan, WorkerProcess
from stepwell.testing.servers import new_namespace

# A workflow moves on from a dead worker when its task times out, which takes 10 seconds by default.
_TASK_TIMEOUT = timedelta(seconds=2)


@dataclass(frozen=True)
class Outcome:
    """How the workflow of a crash test's trial ended.

    Attributes:
        status: The saga's status as `stepwell list` shows it, or `None` if there is no saga.
        result: The workflow's result, if it completed.
        error: The cause of the workflow's failure, if it did not complete.
    """

    status: str | None
    result: Any = None
    error: BaseException | None = None


@dataclass(frozen=True)
class Trial:
    """The faults of one run: the step that is forced to refuse, and the point at which the worker is killed."""

    refuse: str | None = None
    kill: str | None = None

    def __str__(self) -> str:
        parts = [f"refuse {self.refuse}" if self.refuse else "", f"kill {self.kill}" if self.kill else ""]
        return ", ".join(filter(None, parts)) or "no fault"


@dataclass(frozen=True)
class Scenario:
    """The arguments of a crash test, which all its trials share."""

    app: App
    app_name: str
    workflow: Any
    args: Sequence[Any]
    id: str
    signals: Sequence[str | tuple[str, Any]]
    setup: Callable[[Database], object] | None
    drive: Callable[[Harness, WorkflowHandle[Any, Any]], Awaitable[object]] | None
    check: Callable[[Database, Outcome], object]
    environment: dict[str, str]
    timeout: float


async def run_trial(
    databases: Databases, address: str, scenario: Scenario, trial: Trial, order: Sequence[str] = ()
) -> tuple[Outcome, list[str]]:
    """Run one trial, and return its outcome and the points that it reached. Errors of the user's check propagate."""
    async with AsyncExitStack() as stack:
        clone = databases.clone(scenario.app)
        database = clone.__enter__()
        # DROP DATABASE waits for every connection that is logging in, so it must not block another trial's.
        stack.push_async_callback(asyncio.to_thread, clone.__exit__, None, None, None)
        trail = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stepwell-trial-"))) / "trail"
        if scenario.setup:
            await _call_sync_or_async(scenario.setup, database)
        namespace = await new_namespace(address)
        client = await Client.connect(address, namespace=namespace, plugins=[scenario.app.plugin(database.url)])
        harness = Harness(scenario.app, database, client)
        handle = await harness.start(scenario.workflow, *scenario.args, id=scenario.id, task_timeout=_TASK_TIMEOUT)
        for entry in scenario.signals:
            name, *arguments = (entry,) if isinstance(entry, str) else entry
            await handle.signal(name, args=arguments)

        plan = WorkerPlan(scenario.app_name, database.url, address, namespace, trail, scenario.id, trial.kill)
        plan = replace(plan, refuse=trial.refuse, order=order, environment=scenario.environment)
        workers = [WorkerProcess(plan)]
        stack.callback(lambda: workers[-1].kill())
        outcome_task = asyncio.create_task(_await_outcome(harness, handle, scenario))
        stack.callback(outcome_task.cancel)
        try:
            async with asyncio.timeout(scenario.timeout):
                while not outcome_task.done():
                    if (code := workers[-1].exit_code) is not None:
                        assert code == -signal.SIGKILL and len(workers) == 1, f"the worker exited with {code}"
                        await fail_started_activities(client, scenario.id)
                        workers.append(WorkerProcess(_plan_after_kill(plan, workers[0].trail())))
                    await asyncio.wait([outcome_task], timeout=0.02)
        except TimeoutError:
            problem = f"the workflow did not end within {scenario.timeout:g} s"
            last = [f"Its last point was: {point}." for point in workers[-1].trail()[-1:]]
            raise AssertionError("\n".join([problem, *last, *await _what_is_pending(database, handle)])) from None
        outcome, points = outcome_task.result(), workers[-1].trail()
        await _call_sync_or_async(scenario.check, database, outcome)
        return outcome, points


def _plan_after_kill(plan: WorkerPlan, trail: list[str]) -> WorkerPlan:
    # Once the refusal has committed it is no longer forced, so that only the journal keeps the saga from going on.
    return replace(plan, signal_at=None, order=(), refuse=None if f"after {plan.refuse}" in trail else plan.refuse)


async def _what_is_pending(database: Database, handle: WorkflowHandle[Any, Any]) -> list[str]:
    approvals = database.sql("SELECT name FROM stepwell.approvals WHERE outcome IS NULL ORDER BY key")
    activities = (await handle.describe()).raw_description.pending_activities
    return [f'The approval "{name}" is open. Decide it in `drive`.' for (name,) in approvals] + [
        f"{one.activity_type.name} is in attempt {one.attempt}. {one.last_failure.message}" for one in activities
    ]


async def _await_outcome(harness: Harness, handle: WorkflowHandle[Any, Any], scenario: Scenario) -> Outcome:
    if scenario.drive:
        await scenario.drive(harness, handle)
    try:
        result, error = await handle.result(), None
    except WorkflowFailureError as failure:
        result, error = None, failure.cause
    return Outcome(harness.database.status(scenario.id), result, error)


async def _call_sync_or_async(function: Callable[..., object], *args: object) -> None:
    if inspect.isawaitable(returned := function(*args)):
        await returned
