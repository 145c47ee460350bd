"""`App`, which describes a project to the `stepwell` commands and the test kit, and how they load one."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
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
from stepwell.errors import SetupError, describe_validation_error
from stepwell.plugin import Stepwell
from stepwell.relay.brokers.temporal import Connect
from stepwell.relay.engine import Relay
from stepwell.relay.routes import Route, open_routes
from stepwell.store.database import POOL_SIZE, DatabaseSource
from stepwell.store.sessions import SessionMaker

DEFAULT_APP = "workers.main:app"


@dataclass(frozen=True)
class Sample:
    """A sample workflow for `stepwell dev` to start.

    Attributes:
        workflow: The name of the workflow type.
        id: The workflow id.
        input: The workflow's argument, as JSON data.
    """

    workflow: str
    id: str
    input: Any


@dataclass(frozen=True)
class Samples:
    """Sample data for the first start of `stepwell dev`. No other command uses it.

    Attributes:
        seed: Inserts sample rows through the connection that it is given.
        first: The workflows to start on the first start.
        example: Builds the example that `stepwell dev` prints. It is called with 1, 2, 3 and so on, until it returns
            a sample whose workflow id has not been used.
    """

    seed: Callable[[Connection], None]
    first: Sequence[Sample]
    example: Callable[[int], Sample]


@dataclass(frozen=True, kw_only=True)
class App:
    """The one place where a project is wired together, for the `stepwell` commands and the test kit.

    If you run a worker of your own, you need only the `Stepwell` plugin.

    Attributes:
        task_queue: The Temporal task queue that the worker polls.
        workflows: The workflow classes.
        steps: Every step, effect, agent and graph that the workflows run, or that an open saga may have to undo.
        states: The Pydantic models that workflows pass as `state`.
        resources: Objects that steps and effects ask for by type. Context managers are opened and closed, as for
            `Stepwell`.
        activities: Ordinary Temporal activities.
        handlers: The event handlers, which a relay runs.
        sessions: A `sessionmaker`, an `async_sessionmaker` or both, as for `Stepwell`.
        routes: Which events a relay sends to which sinks.
        migrations: The folder of the project's Alembic environment.
        samples: Sample data for `stepwell dev`.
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
        """Create the `Stepwell` plugin for this app.

        Args:
            database: A Postgres URL, or your own engine or `sessionmaker`, as for `Stepwell`.

        Returns:
            A plugin to pass to `Client.connect(..., plugins=[...])`.

        Raises:
            SetupError: If the app is wired wrongly, or `database` lacks a kind of engine that a step needs.
        """
        return Stepwell(
            database,
            steps=self.steps,
            states=self.states,
            resources=self.resources,
            handlers=self.handlers,
            sessions=self.sessions,
        )

    def relay(self, plugin: Stepwell, temporal: Client | Connect, routes: Sequence[Route] | None = None) -> Relay:
        """Create a relay for this app's handlers and routes.

        Args:
            plugin: The result of `App.plugin`.
            temporal: A Temporal client, or an async function that returns one when it is needed. The relay uses it
                to wake sagas and to deliver to `temporal:` sinks.
            routes: Routes to use instead of the app's own.

        Returns:
            A relay that has not been started.

        Raises:
            SetupError: If two routes have the same name.
        """

        async def connect() -> Client:
            client = temporal if isinstance(temporal, Client) else await temporal()
            if self.workflows:
                # Another cluster would say that a saga's workflow is gone, and its wake-up would be dropped.
                await plugin.namespace_guard.require(client)
            return client

        runtime, routes = plugin.runtime, self.routes if routes is None else routes
        subscriptions = open_routes(routes, runtime, self.task_queue, connect, wakes=bool(self.workflows))
        # Only handlers ask for resources, so a relay without any must not depend on them.
        open_resources = runtime.open_resources if runtime.registry.handlers else nullcontext
        return Relay(runtime.database, subscriptions, open_resources)

    def worker(self, client: Client, **options: Any) -> Worker:
        """Create a Temporal worker for this app.

        Args:
            client: A client that was connected with the result of `App.plugin`.
            **options: Arguments for Temporal's `Worker`, which override the app's defaults.

        Returns:
            A worker that has not been started.
        """
        defaults: dict[str, Any] = {
            "task_queue": self.task_queue,
            "workflows": self.workflows,
            "activities": self.activities,
            # Stay below the pool's size, or a local activity could use up its short timeout waiting for a connection.
            "max_concurrent_local_activities": POOL_SIZE // 2,
            # How long a workflow waits for a worker that has died before it moves to another.
            "sticky_queue_schedule_to_start_timeout": timedelta(seconds=2),
            "graceful_shutdown_timeout": timedelta(seconds=25),
        }
        return Worker(client, **defaults | options)


def starter_folder() -> Path:
    """Return the parent of the shop's three folders: in the installed package, or the root of a checkout."""
    package = Path(__file__).parent
    return package / "starter" if (package / "starter").is_dir() else package.parent


def load_app(name: str | None = None) -> App:
    """Import the app that `name` names, or else the current folder's `workers.main:app`, or else the bundled shop.

    Raises:
        SetupError: If there is no such app, or its settings are invalid.
    """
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
        raise SetupError(f"Invalid {error.title}: {describe_validation_error(error)}") from None
    if not isinstance(app, App):
        raise SetupError(f"{module_name}:{attribute or 'app'} is not a stepwell.App.")
    return app
