"""Real worker processes that can be killed at an exact point. Only this package installs such fault points."""

import asyncio
import multiprocessing
import os
import re
import signal
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import psycopg
from temporalio import activity, worker
from temporalio.client import Client

from stepwell.app import App, load_app
from stepwell.errors import Refused, SetupError
from stepwell.execution.runtime import FaultPoints
from stepwell.protocol.keys import DECISION
from stepwell.protocol.messages import AskCall
from stepwell.store.urls import connection_parameters
from stepwell.testing.commit_order import CommitOrder

FORCED_REASON = "forced_by_crash_test"
# A run's id or an update's, and the epoch in a signal's id.
_RUN_ID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}|(?<=\d-)[0-9a-f]{12}\b")
_DECISION = re.compile(rf"{DECISION}([0-9a-f]+)")
# The key of a graph's approval ends in its round and its place there.
_PAUSE_KEY = re.compile(r"@\d+\.\d+$")
# The key of an approval whose row has not been committed yet.
_KEY_BEING_ASKED = ContextVar[str]("stepwell_key_being_asked")

# The fork server has already done the slow imports, so a worker starts in a fraction of a second.
FORK_SERVER = multiprocessing.get_context("forkserver")
_PRELOAD = ["stepwell.testing.preload"]
FORK_SERVER.set_forkserver_preload(_PRELOAD)
# These take over a second, so the fork server imports only those that the tests have imported by the time it starts.
_PRELOAD_IF_USED = ["stepwell.graphs", "langgraph.prebuilt", "langchain.agents", "pydantic_ai"]


@dataclass(frozen=True)
class WorkerPlan:
    """What one worker process runs, and which faults are injected into it."""

    app: str
    database_url: str
    address: str
    namespace: str
    trail: Path
    """Each point that the worker reaches is appended here, one a line."""
    saga_id: str = ""
    """Points in other workflows, such as children, have their id added to their name."""
    signal_at: str | None = None
    """The point at which the worker sends itself `signal_to_send`."""
    signal_to_send: signal.Signals = signal.SIGKILL
    refuse: str | None = None
    """The key of the step that is forced to refuse."""
    order: Sequence[str] = ()
    """Points of an earlier run. Commits are held back so that these are reached first, in this order."""
    relay: bool = True
    """Whether it also runs a relay, for handlers and subtasks."""
    environment: dict[str, str] = field(default_factory=dict)


class WorkerProcess:
    """A worker in a child process, which starts as soon as it is created."""

    def __init__(self, plan: WorkerPlan) -> None:
        self.plan = plan
        self._process = start_process(_main, plan, dict(os.environ))

    @property
    def exit_code(self) -> int | None:
        """The process's exit code, or `None` while it runs."""
        return self._process.exitcode

    @property
    def pid(self) -> int:
        """The process id."""
        assert self._process.pid
        return self._process.pid

    def trail(self) -> list[str]:
        """Return the points that have been reached so far, in order."""
        return self.plan.trail.read_text().splitlines() if self.plan.trail.exists() else []

    def kill(self) -> None:
        """Kill the process and wait for it to exit."""
        self._process.kill()
        self._process.join()


def start_process(function: Callable[..., object], *args: object) -> BaseProcess:
    """Call a function in a child of the fork server."""
    FORK_SERVER.set_forkserver_preload(_PRELOAD + [name for name in _PRELOAD_IF_USED if name in sys.modules])
    process = FORK_SERVER.Process(target=function, args=args, daemon=True)
    process.start()
    return process


def import_name(app: App | str) -> str:
    """Return the `module:name` string by which a worker process can import the app."""
    if isinstance(app, str):
        return app
    for module_name, module in list(sys.modules.items()):
        for name, value in list(getattr(module, "__dict__", {}).items()):
            if value is app and module_name != "__main__":
                return f"{module_name}:{name}"
    raise SetupError("A crash test's app must be a global of some module, so that a worker process can import it.")


class _FaultInjector(FaultPoints, worker.Interceptor):
    """Logs each point that the worker reaches, and injects the planned refusal or signal."""

    delays_saves = False

    def __init__(self, plan: WorkerPlan, user_activities: Sequence[Callable[..., Any]]) -> None:
        self._plan = plan
        self._user_activities = user_activities
        self._has_signalled = False
        self._commit_order = CommitOrder(plan.order)
        self._activity_runs = Counter[tuple[str, str]]()
        self._saves = Counter[str]()

    def before_step(self, saga_id: str, key: str) -> None:
        name = self._point_name(saga_id, key)
        self._reach_in_turn(f"refuse {name}")
        if name == self._plan.refuse:
            raise Refused(FORCED_REASON)

    def before_commit(self, saga_id: str, key: str) -> None:
        self._reach_in_turn(f"before {self._point_name(saga_id, key)}")

    def after_commit(self, saga_id: str, key: str) -> None:
        name = self._point_name(saga_id, key)
        # Two runs of a graph, or two calls of a subgraph, save under the same names.
        if key.startswith("save "):
            self._saves[name] += 1
            name += f" ({self._saves[name]})" if self._saves[name] > 1 else ""
        self._reach(f"after {name}")

    def before_call(self, saga_id: str, key: str) -> None:
        self._reach(f"before call {self._point_name(saga_id, key)}")

    def after_call(self, saga_id: str, key: str) -> None:
        self._reach(f"after call {self._point_name(saga_id, key)}")

    def intercept_activity(self, next: worker.ActivityInboundInterceptor) -> worker.ActivityInboundInterceptor:
        injector = self

        class AfterActivity(worker.ActivityInboundInterceptor):
            async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
                if input.args and isinstance(input.args[0], AskCall):
                    _KEY_BEING_ASKED.set(input.args[0].key)
                result = await super().execute_activity(input)
                injector.after_activity(input.fn, activity.info())
                return result

        return AfterActivity(next)

    def after_activity(self, function: Callable[..., Any], info: activity.Info) -> None:
        if function in self._user_activities:
            call = (info.workflow_id or "", info.activity_type)
            self._activity_runs[call] += 1
            self._reach(f"after activity {self._point_name(call[0], f'{call[1]}#{self._activity_runs[call]}')}")

    def _point_name(self, saga_id: str, key: str) -> str:
        if decision := _DECISION.match(key):
            key = (self._graph_decision(saga_id, decision[1]) or decision[0]) + key[decision.end() :]
        name = key if saga_id in (self._plan.saga_id, "") else f"{key} in {saga_id}"
        return _RUN_ID.sub("*", name)

    def _graph_decision(self, saga_id: str, approval_id: str) -> str | None:
        """Name a graph's decision for its pause. The id hashes the subject, where messages have random ids."""
        with psycopg.connect(**connection_parameters(self._plan.database_url), autocommit=True) as connection:
            query = "SELECT key FROM stepwell.approvals WHERE saga_id = %s AND id = %s"
            row = connection.execute(query, (saga_id, approval_id)).fetchone()
        key: str = row[0] if row else _KEY_BEING_ASKED.get("")
        return key.replace("approval:", DECISION, 1) if _PAUSE_KEY.search(key) else None

    def _reach_in_turn(self, point: str) -> None:
        self._commit_order.wait_for_turn(point)
        self._reach(point)

    def _reach(self, point: str) -> None:
        with self._plan.trail.open("a") as trail:
            trail.write(point + "\n")
        if point == self._plan.signal_at and not self._has_signalled:
            self._has_signalled = True
            os.kill(os.getpid(), self._plan.signal_to_send)
        self._commit_order.reached(point)


def _main(plan: WorkerPlan, environment: dict[str, str]) -> None:
    os.environ.clear()
    os.environ.update(environment | plan.environment, DATABASE_URL=plan.database_url)
    asyncio.run(_work(plan))


async def _work(plan: WorkerPlan) -> None:
    app = load_app(plan.app)
    plugin = app.plugin(plan.database_url)
    plugin.runtime.fault_points = injector = _FaultInjector(plan, app.activities)
    client = await Client.connect(plan.address, namespace=plan.namespace, plugins=[plugin])
    parent = multiprocessing.parent_process()
    assert parent
    asyncio.get_running_loop().add_reader(parent.sentinel, os._exit, 1)  # Never outlive the test run.
    running = app.worker(
        client, interceptors=[injector], sticky_queue_schedule_to_start_timeout=timedelta(seconds=1)
    ).run()
    await asyncio.gather(running, *([app.relay(plugin, client, routes=()).run()] if plan.relay else []))
