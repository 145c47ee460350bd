"""Real worker processes that can be killed at an exact point. Nothing outside this package can arm one."""

import asyncio
import multiprocessing
import os
import re
import signal
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from temporalio import activity, worker
from temporalio.client import Client

from stepwell.app import App, load_app
from stepwell.errors import Refused, SetupError
from stepwell.execution.runtime import FaultPoints
from stepwell.testing.turns import Turns

FORCED_REASON = "forced_by_crash_test"
_RUN_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")

# Forked from a server that has the heavy imports behind it, a worker starts in a fraction of a second.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["stepwell.testing.preload"])


@dataclass(frozen=True)
class Plan:
    """What one worker process runs, and what is to happen to it."""

    app: str
    database_url: str
    address: str
    namespace: str
    trail: Path
    """Each point that the worker reaches is appended here, one a line."""
    saga_id: str = ""
    """Points in other workflows, such as children, have their id added to their name."""
    strike_at: str | None = None
    strike_with: signal.Signals = signal.SIGKILL
    refuse: str | None = None
    order: Sequence[str] = ()
    """Points of an earlier run. Commits are held back so that these are reached first, in this order."""
    relay: bool = True
    """Whether it also runs a relay, for handlers and subtasks."""
    environment: dict[str, str] = field(default_factory=dict)


class WorkerProcess:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self._process = _CONTEXT.Process(target=_main, args=(plan, dict(os.environ)), daemon=True)
        self._process.start()

    @property
    def exit_code(self) -> int | None:
        return self._process.exitcode

    @property
    def pid(self) -> int:
        assert self._process.pid
        return self._process.pid

    def trail(self) -> list[str]:
        return self.plan.trail.read_text().splitlines() if self.plan.trail.exists() else []

    def kill(self) -> None:
        self._process.kill()
        self._process.join()


def import_name(app: App | str) -> str:
    """A worker process loads the app afresh, so it must be a module's global."""
    if isinstance(app, str):
        return app
    for module_name, module in list(sys.modules.items()):
        for name, value in list(getattr(module, "__dict__", {}).items()):
            if value is app and module_name != "__main__":
                return f"{module_name}:{name}"
    raise SetupError("A crash test's app must be a global of some module, so that a worker process can import it.")


class _Trap(FaultPoints, worker.Interceptor):
    def __init__(self, plan: Plan, ordinary: Sequence[Callable[..., Any]]) -> None:
        self._plan = plan
        self._ordinary = ordinary
        self._struck = False
        self._turns = Turns(plan.order)
        self._activity_runs = Counter[tuple[str, str]]()

    def before_step(self, saga_id: str, key: str) -> None:
        name = self._name(saga_id, key)
        self._reach_in_turn(f"refuse {name}")
        if name == self._plan.refuse:
            raise Refused(FORCED_REASON)

    def before_commit(self, saga_id: str, key: str) -> None:
        self._reach_in_turn(f"before {self._name(saga_id, key)}")

    def after_commit(self, saga_id: str, key: str) -> None:
        self._reach(f"after {self._name(saga_id, key)}")

    def before_call(self, saga_id: str, key: str) -> None:
        self._reach(f"before call {self._name(saga_id, key)}")

    def after_call(self, saga_id: str, key: str) -> None:
        self._reach(f"after call {self._name(saga_id, key)}")

    def intercept_activity(self, next: worker.ActivityInboundInterceptor) -> worker.ActivityInboundInterceptor:
        trap = self

        class AfterActivity(worker.ActivityInboundInterceptor):
            async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
                result = await super().execute_activity(input)
                trap.after_activity(input.fn, activity.info())
                return result

        return AfterActivity(next)

    def after_activity(self, function: Callable[..., Any], info: activity.Info) -> None:
        if function in self._ordinary:
            call = (info.workflow_id or "", info.activity_type)
            self._activity_runs[call] += 1
            self._reach(f"after activity {self._name(call[0], f'{call[1]}#{self._activity_runs[call]}')}")

    def _name(self, saga_id: str, key: str) -> str:
        name = key if saga_id in (self._plan.saga_id, "") else f"{key} in {saga_id}"
        return _RUN_ID.sub("*", name)

    def _reach_in_turn(self, point: str) -> None:
        self._turns.wait_for_turn(point)
        self._reach(point)

    def _reach(self, point: str) -> None:
        with self._plan.trail.open("a") as trail:
            trail.write(point + "\n")
        if point == self._plan.strike_at and not self._struck:
            self._struck = True
            os.kill(os.getpid(), self._plan.strike_with)
        self._turns.reached(point)


def _main(plan: Plan, environment: dict[str, str]) -> None:
    os.environ.clear()
    os.environ.update(environment | plan.environment, DATABASE_URL=plan.database_url)
    asyncio.run(_work(plan))


async def _work(plan: Plan) -> None:
    app = load_app(plan.app)
    plugin = app.plugin(plan.database_url)
    plugin.runtime.fault_points = trap = _Trap(plan, app.activities)
    client = await Client.connect(plan.address, namespace=plan.namespace, plugins=[plugin])
    parent = multiprocessing.parent_process()
    assert parent
    asyncio.get_running_loop().add_reader(parent.sentinel, os._exit, 1)  # never outlive the test run
    running = app.worker(client, interceptors=[trap], sticky_queue_schedule_to_start_timeout=timedelta(seconds=1)).run()
    await asyncio.gather(running, *([app.relay(plugin, client, routes=()).run()] if plan.relay else []))
