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
from stepwell.testing.trial import Outcome, Subject, Trial, run_trial
from stepwell.text.commands import command

_AT_ONCE = 4
_TRIES_IN_ORDER = 2


class CrashTestFailed(AssertionError):
    """`failures` has what went wrong, by the name of the trial."""

    def __init__(self, message: str, failures: dict[str, BaseException]) -> None:
        super().__init__(message)
        self.failures = failures


@dataclass
class CrashTest:
    """Your check holds wherever the worker dies, or the test fails and names the point. The `crash_test` fixture."""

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
        """Gives the names of the trials that it ran.

        - `setup` fills each trial's new database, and `check` asserts on it afterwards. Either may be async.
        - `signals` are sent at the start, each a name or a name and its argument. `drive` acts on the running workflow.
        - `environment` is added to the worker's. `refusals=False` forces no step to refuse.
        - `sample` kills at only that many points, chosen by `seed`. `timeout` is for each trial, in seconds.
        """
        name = import_name(app)
        loaded = load_app(name) if isinstance(app, str) else app
        subject = Subject(
            loaded, name, workflow, args, id, signals, setup, drive, check, dict(environment or {}), timeout
        )
        session = _Session(self, subject)
        if self.only is not None:
            await session.run([_parse(self.only)])
            return session.report()

        await session.run([Trial()])
        if refusals:
            await session.run([Trial(refuse=step) for step in session.steps()])
        kills = session.kills()
        if sample is not None and sample < len(kills) and not self.ignore_sample:
            kills = random.Random(seed).sample(kills, sample)
        await session.run(kills)
        return session.report()


@dataclass
class _Session:
    test: CrashTest
    subject: Subject
    passed: dict[Trial, tuple[Outcome, list[str]]] = field(default_factory=dict)
    failures: dict[str, BaseException] = field(default_factory=dict)

    async def run(self, trials: Sequence[Trial]) -> None:
        slots = asyncio.Semaphore(_AT_ONCE)

        async def one(trial: Trial) -> tuple[Outcome, list[str]]:
            async with slots:
                return await self._reach(trial)

        for trial, result in zip(trials, await asyncio.gather(*map(one, trials), return_exceptions=True), strict=True):
            if isinstance(result, BaseException):
                self.failures[str(trial)] = result
            else:
                self.passed[trial] = result

    async def _reach(self, trial: Trial) -> tuple[Outcome, list[str]]:
        """Where sagas race, a run may miss its point. The next is held to the order of the run that found it."""
        unharmed, found = self.passed.get(Trial(trial.refuse), (None, []))
        orders: list[Sequence[str]] = [()]
        if trial.kill and trial.kill in found:
            orders += [found[: found.index(trial.kill) + 1]] * _TRIES_IN_ORDER
        for order in orders:
            outcome, points = await run_trial(self.test.databases, self.test.address, self.subject, trial, order)
            assert not unharmed or outcome.status == unharmed.status, (
                f"the saga is {outcome.status}, and without the kill it is {unharmed.status}"
            )
            if not trial.kill or trial.kill in points:
                return outcome, points
        raise AssertionError("no run reached the point, so the workflow's steps must vary")

    def steps(self) -> list[str]:
        _, points = self.passed.get(Trial(), (None, []))
        return [point.removeprefix("refuse ") for point in dict.fromkeys(points) if point.startswith("refuse ")]

    def kills(self) -> list[Trial]:
        """Every point of every path, except those that a refusal's path shares with the path that has none."""
        kills = []
        for trial, (_, points) in self.passed.items():
            start = points.index(f"refuse {trial.refuse}") if f"refuse {trial.refuse}" in points else 0
            kills += [Trial(trial.refuse, p) for p in dict.fromkeys(points[start:]) if not p.startswith("refuse ")]
        return kills

    def report(self) -> list[str]:
        if not self.failures:
            assert self.passed[next(iter(self.passed))][1], "The workflow commits nothing, so nothing was tested."
            return [str(trial) for trial in self.passed]
        lines = [f"{len(self.failures)} of {len(self.failures) + len(self.passed)} trials failed."]
        for name, error in self.failures.items():
            why = "".join(traceback.format_exception_only(error)).strip().replace("\n", "\n    ")
            again = command("pytest", self.test.test_id, f"--crash-point={name}")
            lines += ["", f"{name}:", f"    {why}", f"    Run just this one: {again}"]
        raise CrashTestFailed("\n".join(lines), self.failures) from next(iter(self.failures.values()))


def _parse(name: str) -> Trial:
    refusal, _, kill = name.partition("kill ") if name.startswith("kill ") else name.partition(", kill ")
    trial = Trial(refusal.removeprefix("refuse ") if refusal.startswith("refuse ") else None, kill or None)
    if str(trial) != name:
        raise ValueError(f"{name!r} is not the name of a trial, such as 'refuse charge#1, kill after undo:place#1'.")
    return trial
