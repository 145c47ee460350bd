"""An app: what the `stepwell` commands and the test kit need to know about a project."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from importlib import import_module
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError
from sqlalchemy import Connection
from temporalio.client import Client
from temporalio.worker import Worker

from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.definitions.handler import Handler
from stepwell.errors import SetupError, problems
from stepwell.plugin import Stepwell
from stepwell.relay.brokers.temporal import Connect
from stepwell.relay.engine import Relay
from stepwell.relay.routes import Route, open_routes
from stepwell.store.database import POOL_SIZE, DatabaseSource
from stepwell.store.sessions import SessionMaker

DEFAULT_APP = "workers.main:app"


@dataclass(frozen=True)
class Sample:
    """One workflow to start, with its input as JSON data."""

    workflow: str
    id: str
    input: Any


@dataclass(frozen=True)
class Samples:
    """Only ever used by `stepwell dev`: rows and workflows for its first start, and the example that it prints."""

    seed: Callable[[Connection], None]
    first: Sequence[Sample]
    example: Callable[[int], Sample]
    """Given 1, 2, 3 and so on, until it gives an id that has not been used."""


@dataclass(frozen=True, kw_only=True)
class App:
    """The one place where a project is wired together. A worker of your own needs only the `Stepwell` plugin.

    `activities` are ordinary Temporal activities. `routes` say which events a relay sends where.
    `sessions` are as for the plugin. `migrations` is the folder of the project's Alembic environment.
    """

    task_queue: str = "stepwell"
    workflows: Sequence[type] = ()
    steps: Sequence[AnyDefinition | Bundle] = ()
    states: Sequence[type[BaseModel]] = ()
    resources: Sequence[object] = ()
    activities: Sequence[Callable[..., Any]] = ()
    handlers: Sequence[Handler] = ()
    sessions: SessionMaker | Sequence[SessionMaker] = ()
    routes: Sequence[Route] = ()
    migrations: Path | str | None = None
    samples: Samples | None = None

    def plugin(self, database: DatabaseSource) -> Stepwell:
        return Stepwell(
            database,
            steps=self.steps,
            states=self.states,
            resources=self.resources,
            handlers=self.handlers,
            sessions=self.sessions,
        )

    def relay(self, plugin: Stepwell, temporal: Client | Connect, routes: Sequence[Route] | None = None) -> Relay:
        """A relay for this app's handlers and routes, or for `routes` in their place.

        `temporal` wakes sagas and serves `temporal:` sinks. It is a client, or a function that gives one when needed.
        """

        async def connect() -> Client:
            client = temporal if isinstance(temporal, Client) else await temporal()
            if self.workflows:
                # Another cluster would say that a saga's workflow is gone, and its wake-up would be dropped.
                await plugin.namespace_guard.require(client)
            return client

        runtime, routes = plugin.runtime, self.routes if routes is None else routes
        return Relay(
            runtime.database, open_routes(routes, runtime, self.task_queue, connect, wakes=bool(self.workflows))
        )

    def worker(self, client: Client, **options: Any) -> Worker:
        """A worker for this app. `client` must have `plugin(...)`; `options` go to Temporal's `Worker`."""
        defaults: dict[str, Any] = {
            "task_queue": self.task_queue,
            "workflows": self.workflows,
            "activities": self.activities,
            # A local attempt that queues for a connection would spend its short time there.
            "max_concurrent_local_activities": POOL_SIZE // 2,
            # How long a workflow waits for a worker that has died before it moves to another.
            "sticky_queue_schedule_to_start_timeout": timedelta(seconds=2),
            "graceful_shutdown_timeout": timedelta(seconds=25),
        }
        return Worker(client, **defaults | options)


def starter_folder() -> Path:
    """Where the shop's three folders are: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parent
    return package / "starter" if (package / "starter").is_dir() else package.parent


def load_app(name: str | None = None) -> App:
    """By import string, else the current folder's `workers.main:app`, else the bundled shop."""
    is_project = name is not None or Path("workers/main.py").is_file()
    folder = str(Path.cwd() if is_project else starter_folder())
    if folder not in sys.path:
        sys.path.insert(0, folder)
    module_name, _, attribute = (name or DEFAULT_APP).partition(":")
    module_name = module_name.removesuffix(".py").removeprefix("./").replace("/", ".")
    if not all(part.isidentifier() for part in module_name.split(".")):
        raise SetupError(f"{name!r} does not name an app. Write it as {DEFAULT_APP}.")
    try:
        app = getattr(import_module(module_name), attribute or "app", None)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise
        raise SetupError(f"There is no module {module_name} in {Path.cwd()}.") from None
    except ValidationError as error:
        raise SetupError(f"Invalid {error.title}: {problems(error)}") from None
    if not isinstance(app, App):
        raise SetupError(f"{module_name}:{attribute or 'app'} is not a stepwell.App.")
    return app
