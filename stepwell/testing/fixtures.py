"""The pytest plugin. It imports little until a fixture is used, since pytest loads it in every project."""

from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING, Any

import pytest

try:
    from pytest_asyncio import fixture as async_fixture
except ImportError:  # Without the `testing` extra, the project's other tests must still run.
    async_fixture: Any = pytest.fixture  # type: ignore[no-redef]

if TYPE_CHECKING:
    from temporalio.testing import WorkflowEnvironment

    from stepwell.app import App
    from stepwell.testing.crash import CrashTest
    from stepwell.testing.database import Database, Databases
    from stepwell.testing.harness import Harness


def pytest_addoption(parser: pytest.Parser) -> None:
    """Add the options that select a crash test's trials."""
    group = parser.getgroup("stepwell")
    group.addoption("--crash-point", help="In crash tests, run only the trial with this name.")
    group.addoption("--crash-all", action="store_true", help="In crash tests, ignore `sample` and run every trial.")


@pytest.fixture
def stepwell_app() -> "App":
    """Provide the app under test. Override this fixture to test another.

    Returns:
        `workers.main:app` in the current folder, or else the bundled shop.
    """
    from stepwell.app import load_app

    return load_app()


@pytest.fixture(scope="session")
def stepwell_postgres() -> "Iterator[Databases]":
    """Start one real Postgres server for the whole test run.

    Yields:
        The factory that creates each test's database on that server.
    """
    from stepwell.testing.database import Databases
    from stepwell.testing.servers import running_postgres

    with running_postgres() as postgres:
        yield Databases(postgres)


@pytest.fixture(scope="session")
def stepwell_temporal() -> Iterator[str]:
    """Start one real Temporal server for the whole test run.

    Yields:
        The server's address, as `host:port`.
    """
    from stepwell.testing.servers import running_temporal

    with running_temporal() as temporal:
        yield temporal.address


@pytest.fixture
def stepwell_database(stepwell_postgres: "Databases", stepwell_app: "App") -> "Iterator[Database]":
    """Create a migrated database for this test, cloned from a template, and drop it afterwards.

    Yields:
        The database, with the tables of `stepwell_app`.
    """
    with stepwell_postgres.clone(stepwell_app) as database:
        yield database


@async_fixture
async def stepwell_client(stepwell_app: "App", stepwell_database: "Database", stepwell_temporal: str) -> "Harness":
    """Connect to Temporal in a new namespace for this test, without starting a worker.

    Returns:
        A harness with the app, the test's database and the client.
    """
    from temporalio.client import Client

    from stepwell.testing.harness import Harness
    from stepwell.testing.servers import new_namespace

    namespace, plugin = await new_namespace(stepwell_temporal), stepwell_app.plugin(stepwell_database.url)
    client = await Client.connect(stepwell_temporal, namespace=namespace, plugins=[plugin])
    return Harness(stepwell_app, stepwell_database, client)


@async_fixture
async def stepwell_worker(stepwell_client: "Harness") -> "AsyncIterator[Harness]":
    """Run the app's worker in this process for the length of the test.

    Yields:
        The harness of `stepwell_client`.
    """
    async with stepwell_client.worker():
        yield stepwell_client


@async_fixture
async def stepwell_clock(stepwell_app: "App", stepwell_database: "Database") -> "AsyncIterator[WorkflowEnvironment]":
    """Start Temporal's time-skipping test server for this test.

    Yields:
        The server's environment. `await stepwell_clock.sleep(...)` advances its clock.
    """
    from temporalio.testing import WorkflowEnvironment

    from stepwell.local.programs import find_program

    async with await WorkflowEnvironment.start_time_skipping(
        test_server_existing_path=str(find_program("temporal-test-server")),
        plugins=[stepwell_app.plugin(stepwell_database.url)],
    ) as environment:
        yield environment


@async_fixture
async def stepwell_time_skipping(
    stepwell_app: "App", stepwell_database: "Database", stepwell_clock: "WorkflowEnvironment"
) -> "AsyncIterator[Harness]":
    """Run the app's worker against the time-skipping server, so that waiting for a result skips timers.

    Yields:
        A harness whose client is that of `stepwell_clock`.
    """
    from stepwell.testing.harness import Harness

    harness = Harness(stepwell_app, stepwell_database, stepwell_clock.client)
    async with harness.worker():
        yield harness


@pytest.fixture
def crash_test(request: pytest.FixtureRequest, stepwell_postgres: "Databases", stepwell_temporal: str) -> "CrashTest":
    """Provide a crash test, which kills a real worker at each commit point of a workflow.

    Returns:
        A `CrashTest` to call and await. It honours `--crash-point` and `--crash-all`.
    """
    from stepwell.testing.crash import CrashTest

    return CrashTest(
        stepwell_postgres,
        stepwell_temporal,
        test_id=request.node.nodeid,
        only=request.config.getoption("--crash-point"),
        ignore_sample=request.config.getoption("--crash-all"),
    )
