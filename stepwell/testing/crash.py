"""The crash test: learn a workflow's commit points, then kill a real worker at each."""

import asyncio
import random
import traceback
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from temporalio.client import WorkflowHandle

from stepwell.app import App, load_app
from stepwell.testing.database import Database, Databases
from stepwell.testing.harness import Harness
from stepwell.testing.processes import import_name
from stepwell.testing.trial import Outcome, Scenario, Trial, run_trial
from stepwell.text.commands import command

_CONCURRENT_TRIALS = 4
_ORDERED_RUNS = 2


class CrashTestFailed(AssertionError):
    """Raised when a trial of a crash test fails.

    Attributes:
        failures: The error of each failed trial, by the trial's name.
    """

    def __init__(self, message: str, failures: dict[str, BaseException]) -> None:
        super().__init__(message)
        self.failures = failures


@dataclass
class CrashTest:
    """Checks that your assertions hold wherever the worker dies. Get one from the `crash_test` fixture.

    Attributes:
        databases: The factory for each trial's database.
        address: The Temporal server's address.
        test_id: The pytest node id, for the command that reruns a failed trial.
        only: The name of the only trial to run, from `--crash-point`.
        ignore_sample: Whether to run every trial despite `sample`, from `--crash-all`.
    """

    databases: Databases
    address: str
    test_id: str = ""
    only: str | None = None
    ignore_sample: bool = False

    async def __call__(
        self,
        app: App | str,
        workflow: Any,
        *args: Any,
        check: Callable[[Database, Outcome], object],
        setup: Callable[[Database], object] | None = None,
        signals: Sequence[str | tuple[str, Any]] = (),
        drive: Callable[[Harness, WorkflowHandle[Any, Any]], Awaitable[object]] | None = None,
        id: str = "test",
        environment: Mapping[str, str] | None = None,
        refusals: bool = True,
        sample: int | None = None,
        seed: int = 0,
        timeout: float = 90,
    ) -> list[str]:
        """Run the workflow with no fault, then with each step refusing, then with a kill at each commit point.

        Each of these trials has its own database, namespace and worker process.

        Args:
            app: The app, which must be a global of some module, or its import string.
            workflow: The workflow's `run` method or its name.
            *args: The workflow's arguments.
            check: Asserts on the database and the outcome after each trial. It may be async.
            setup: Fills each trial's new database. It may be async.
            signals: Signals to send at the start, each a name or a pair of a name and an argument.
            drive: Acts on the running workflow, for example to approve it.
            id: The workflow id.
            environment: Extra environment variables for the worker.
            refusals: Whether to run the trials in which a step is forced to refuse.
            sample: Kill at only this many points. By default, at all of them.
            seed: The seed with which `sample` chooses its points.
            timeout: The seconds that each trial's workflow may take.

        Returns:
            The names of the trials that ran.

        Raises:
            CrashTestFailed: A trial failed. The message names it, and gives the command that reruns it.
            AssertionError: The workflow commits nothing.
            SetupError: A worker process cannot import `app`.
            ValueError: `--crash-point` is not the name of a trial.
        """
        name = import_name(app)
        loaded = load_app(name) if isinstance(app, str) else app
        scenario = Scenario(
            loaded, name, workflow, args, id, signals, setup, drive, check, dict(environment or {}), timeout
        )
        runner = _TrialRunner(self, scenario)
        if self.only is not None:
            await runner.run([_parse_trial(self.only)])
            return runner.report()

        await runner.run([Trial()])
        if refusals:
            await runner.run([Trial(refuse=step) for step in runner.steps()])
        kills = runner.kills()
        if sample is not None and sample < len(kills) and not self.ignore_sample:
            kills = random.Random(seed).sample(kills, sample)
        await runner.run(kills)
        return runner.report()


@dataclass
class _TrialRunner:
    """Runs the trials of one scenario, and collects their results."""

    test: CrashTest
    scenario: Scenario
    passed: dict[Trial, tuple[Outcome, list[str]]] = field(default_factory=dict)
    failures: dict[str, BaseException] = field(default_factory=dict)

    async def run(self, trials: Sequence[Trial]) -> None:
        slots = asyncio.Semaphore(_CONCURRENT_TRIALS)

        async def run_one(trial: Trial) -> tuple[Outcome, list[str]]:
            async with slots:
                return await self._run_until_point_is_reached(trial)

        for trial, result in zip(
            trials, await asyncio.gather(*map(run_one, trials), return_exceptions=True), strict=True
        ):
            if isinstance(result, BaseException):
                self.failures[str(trial)] = result
            else:
                self.passed[trial] = result

    async def _run_until_point_is_reached(self, trial: Trial) -> tuple[Outcome, list[str]]:
        """Run a trial. If a race makes it miss its kill point, rerun it in the commit order that found the point."""
        baseline, baseline_points = self.passed.get(Trial(trial.refuse), (None, []))
        orders: list[Sequence[str]] = [()]
        if trial.kill and trial.kill in baseline_points:
            orders += [baseline_points[: baseline_points.index(trial.kill) + 1]] * _ORDERED_RUNS
        for order in orders:
            outcome, points = await run_trial(self.test.databases, self.test.address, self.scenario, trial, order)
            assert not baseline or outcome.status == baseline.status, (
                f"the saga is {outcome.status}, and without the kill it is {baseline.status}"
            )
            if not trial.kill or trial.kill in points:
                return outcome, points
        raise AssertionError("no run reached the point, so the workflow's steps must vary")

    def steps(self) -> list[str]:
        """Return the keys of the steps that the run with no fault could have refused."""
        _, points = self.passed.get(Trial(), (None, []))
        return [point.removeprefix("refuse ") for point in dict.fromkeys(points) if point.startswith("refuse ")]

    def kills(self) -> list[Trial]:
        """Return a trial for each point of each path, except points that come before a path's forced refusal."""
        kills = []
        for trial, (_, points) in self.passed.items():
            start = points.index(f"refuse {trial.refuse}") if f"refuse {trial.refuse}" in points else 0
            kills += [
                Trial(trial.refuse, point) for point in dict.fromkeys(points[start:]) if not point.startswith("refuse ")
            ]
        return kills

    def report(self) -> list[str]:
        """Return the names of the trials if all passed, or raise `CrashTestFailed`."""
        if not self.failures:
            assert self.passed[next(iter(self.passed))][1], "The workflow commits nothing, so nothing was tested."
            return [str(trial) for trial in self.passed]
        lines = [f"{len(self.failures)} of {len(self.failures) + len(self.passed)} trials failed."]
        for name, error in self.failures.items():
            why = "".join(traceback.format_exception_only(error)).strip().replace("\n", "\n    ")
            rerun = command("pytest", self.test.test_id, f"--crash-point={name}")
            lines += ["", f"{name}:", f"    {why}", f"    Run just this one: {rerun}"]
        raise CrashTestFailed("\n".join(lines), self.failures) from next(iter(self.failures.values()))


def _parse_trial(name: str) -> Trial:
    refusal, _, kill = name.partition("kill ") if name.startswith("kill ") else name.partition(", kill ")
    trial = Trial(refusal.removeprefix("refuse ") if refusal.startswith("refuse ") else None, kill or None)
    if str(trial) != name:
        raise ValueError(f"{name!r} is not the name of a trial, such as 'refuse charge#1, kill after undo:place#1'.")
    return trial
