"""One run of a workflow in a crash test: its own database, its own namespace, and at most one kill."""

import asyncio
import inspect
import signal
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from temporalio.client import Client, WorkflowFailureError, WorkflowHandle

from stepwell.app import App
from stepwell.testing.database import Database, Databases
from stepwell.testing.harness import Harness
from stepwell.testing.processes import Plan, WorkerProcess
from stepwell.testing.servers import new_namespace

# A workflow moves on from a dead worker when its task times out, which takes 10 seconds by default.
_TASK_TIMEOUT = timedelta(seconds=2)


@dataclass(frozen=True)
class Outcome:
    """How the workflow ended: with `result`, or with `error`. `status` is the saga's, as `stepwell list` shows it."""

    status: str | None
    result: Any = None
    error: BaseException | None = None


@dataclass(frozen=True)
class Trial:
    refuse: str | None = None
    kill: str | None = None

    def __str__(self) -> str:
        parts = [f"refuse {self.refuse}" if self.refuse else "", f"kill {self.kill}" if self.kill else ""]
        return ", ".join(filter(None, parts)) or "no fault"


@dataclass(frozen=True)
class Subject:
    """What the user asked to have tested."""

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
    databases: Databases, address: str, subject: Subject, trial: Trial, order: Sequence[str] = ()
) -> tuple[Outcome, list[str]]:
    """Gives the outcome and the points that were reached. Raises whatever the user's check raises."""
    with ExitStack() as stack:
        database = stack.enter_context(databases.clone(subject.app))
        trail = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="stepwell-trial-"))) / "trail"
        if subject.setup:
            await _called(subject.setup, database)
        namespace = await new_namespace(address)
        client = await Client.connect(address, namespace=namespace, plugins=[subject.app.plugin(database.url)])
        harness = Harness(subject.app, database, client)
        handle = await harness.start(subject.workflow, *subject.args, id=subject.id, task_timeout=_TASK_TIMEOUT)
        for name, *arguments in ((one,) if isinstance(one, str) else one for one in subject.signals):
            await handle.signal(name, args=arguments)

        plan = Plan(subject.app_name, database.url, address, namespace, trail, subject.id, trial.kill)
        plan = replace(plan, refuse=trial.refuse, order=order, environment=subject.environment)
        workers = [WorkerProcess(plan)]
        stack.callback(lambda: workers[-1].kill())
        ending = asyncio.create_task(_ending(harness, handle, subject))
        stack.callback(ending.cancel)
        try:
            async with asyncio.timeout(subject.timeout):
                while not ending.done():
                    if (code := workers[-1].exit_code) is not None:
                        assert code == -signal.SIGKILL and len(workers) == 1, f"the worker exited with {code}"
                        workers.append(WorkerProcess(_successor(plan, workers[0].trail())))
                    await asyncio.wait([ending], timeout=0.02)
        except TimeoutError:
            raise AssertionError(f"the workflow did not end within {subject.timeout:g} s") from None
        outcome, points = ending.result(), workers[-1].trail()
        await _called(subject.check, database, outcome)
        return outcome, points


def _successor(plan: Plan, trail: list[str]) -> Plan:
    # Once a refusal has committed, the step is let succeed: only the journal may keep the saga from going forward.
    return replace(plan, strike_at=None, order=(), refuse=None if f"after {plan.refuse}" in trail else plan.refuse)


async def _ending(harness: Harness, handle: WorkflowHandle[Any, Any], subject: Subject) -> Outcome:
    if subject.drive:
        await subject.drive(harness, handle)
    try:
        result, error = await handle.result(), None
    except WorkflowFailureError as failure:
        result, error = None, failure.cause
    return Outcome(harness.database.status(subject.id), result, error)


async def _called(function: Callable[..., object], *args: object) -> None:
    if inspect.isawaitable(returned := function(*args)):
        await returned
