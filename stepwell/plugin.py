"""The Temporal plugin, which adds Stepwell to a client and its workers."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any, TypeVar

from langgraph.checkpoint.serde.base import SerializerProtocol
from pydantic import BaseModel
from sqlalchemy import Connection
from temporalio import workflow
from temporalio.client import Client, ClientConfig
from temporalio.common import HeaderCodecBehavior
from temporalio.converter import (
    DataConverter,
    DefaultFailureConverter,
    DefaultFailureConverterWithEncodedAttributes,
    DefaultPayloadConverter,
)
from temporalio.plugin import SimplePlugin
from temporalio.worker import ReplayerConfig, Worker, WorkerConfig, WorkerDeploymentConfig
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner

from stepwell.definitions.definition import AnyDefinition, Bundle
from stepwell.definitions.handler import Handler
from stepwell.definitions.registry import Registry
from stepwell.errors import SetupError
from stepwell.execution.activities import activities
from stepwell.execution.heartbeats import ThreadSafeHeartbeats
from stepwell.execution.mirror_writer import MirrorWriter
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.sessions import Sessions
from stepwell.execution.transactions import logger, require_engine
from stepwell.ops import recovery
from stepwell.ops.namespace import require_namespace, require_same
from stepwell.ops.namespace_guard import NamespaceGuard
from stepwell.ops.workflows import VERSIONED_WORKFLOWS, WORKFLOWS
from stepwell.payloads.codecs import Codec, Serializer
from stepwell.payloads.failures import FailureConverter
from stepwell.payloads.packing import Vault
from stepwell.saga.converter import PayloadConverter
from stepwell.saga.detection import imports_saga, opens_saga
from stepwell.saga.inputs import FailsOnBadInput, with_input_checks
from stepwell.saga.interceptor import SagaInterceptor, SagaWorkflows
from stepwell.saga.sandbox import with_passthrough_modules
from stepwell.saga.sandbox_listeners import ignore_listeners_in_sandboxes
from stepwell.store import keys, readiness
from stepwell.store import namespace as stored
from stepwell.store.database import Database, DatabaseSource
from stepwell.store.errors import describe, is_from_database, is_starting_up
from stepwell.store.key_store import DatabaseKeyStore, load_packed, unpack
from stepwell.store.namespace import Namespace
from stepwell.store.sessions import SessionMaker, sessionmakers_in
from stepwell.telemetry import gauges
from stepwell.timing.retry import STARTUP, retry

Config = TypeVar("Config", WorkerConfig, ReplayerConfig)
Result = TypeVar("Result")

STARTUP_TIMEOUT_SECONDS = 60
_FLUSH_TIMEOUT_SECONDS = 5


class Stepwell(SimplePlugin):
    """The plugin that lets a Temporal client, and each worker made from it, run sagas.

    ```python
    client = await Client.connect(address, plugins=[Stepwell(database_url, steps=[charge, ship])])
    ```

    Args:
        database: A Postgres URL, or your own engine or `sessionmaker`. `async def` steps need an async one, on psycopg
            or asyncpg, and plain `def` steps need a synchronous one. Pass a list to give both.
        steps: Every step, effect, agent and graph that the workflows run, or that an open saga may have to undo.
        states: The Pydantic models that workflows pass as `state`.
        resources: Objects that steps and effects ask for by type, with `tx.resource` or `attempt.resource`. A context
            manager is opened when a worker starts and closed when it stops, unless you have opened it yourself.
        handlers: The handlers that use this same database. A relay runs them. A request to one of them is withdrawn
            atomically.
        sessions: A `sessionmaker`, an `async_sessionmaker` or both. Each transaction gets its class, options,
            listeners and `info`. The connection still comes from `database`.
        master_keys: Turns encryption on. By default the keys are read from `STEPWELL_MASTER_KEYS`.
        storage: Turns object storage on. By default its location is read from `STEPWELL_STORAGE`.

    Raises:
        SetupError: If two definitions share a name, a step's types cannot be stored, a state's field has no default,
            or `database` lacks a kind of engine that a step needs.
    """

    def __init__(
        self,
        database: DatabaseSource,
        *,
        steps: Iterable[AnyDefinition | Bundle] = (),
        states: Iterable[type[BaseModel]] = (),
        resources: Iterable[object] = (),
        handlers: Iterable[Handler] = (),
        sessions: SessionMaker | Sequence[SessionMaker] = (),
        master_keys: str | Sequence[str] | None = None,
        storage: str | None = None,
    ) -> None:
        vault = Vault.configured(master_keys, storage)
        registry = Registry(steps, states, resources, handlers)
        self.runtime = WorkerRuntime(
            Database(database, vault), registry, Sessions(sessionmakers_in(database, sessions))
        )
        """Internal: the database, registry and sessions that Stepwell's other parts share."""
        for step in registry.steps.values():
            for function in step.transactional:
                require_engine(self.runtime, function, blocking=self.runtime.sessions.is_blocking(function))
        self.namespace_guard = NamespaceGuard(self.runtime)
        """Internal: checks that the database and a client belong to the same Temporal namespace."""
        self._mirror_writer = MirrorWriter(self.runtime)
        self._activities = [*activities(self.runtime, self._mirror_writer), *recovery.activities(self.runtime)]
        super().__init__(
            "stepwell",
            version=version("stepwell"),
            data_converter=partial(_data_converter, database=self.runtime.database),
            activities=self._activities,
        )

    def serializer(self) -> SerializerProtocol:
        """Create a serializer with which LangGraph reads checkpoints that are encrypted or in object storage.

        Returns:
            The value for `PostgresSaver(..., serde=...)`.

        Raises:
            SetupError: If the plugin has no synchronous engine.
        """
        engine = self.runtime.database.blocking_engine("The serializer")
        return Serializer(partial(load_packed, engine), partial(unpack, engine))

    def observe(self) -> None:
        """Register Stepwell's gauges, which are read from the database, with OpenTelemetry.

        Call this once in a process.

        Raises:
            SetupError: If the plugin has no synchronous engine.
        """
        gauges.register_gauges(self.runtime.database.blocking_engine("Reading the gauges"))

    def configure_client(self, config: ClientConfig) -> ClientConfig:
        """Add Stepwell's data converter to a client. Temporal calls this."""
        config = super().configure_client(config)
        if self.runtime.database.vault.master_keys:
            # A saga carries its data across continue-as-new in a header, so headers must be encrypted too.
            config["header_codec_behavior"] = HeaderCodecBehavior.CODEC
        return config

    def configure_worker(self, config: WorkerConfig) -> WorkerConfig:
        """Add Stepwell's activities, workflows and interceptors to a worker. Temporal calls this."""
        return self._with_sagas(super().configure_worker(config))

    def configure_replayer(self, config: ReplayerConfig) -> ReplayerConfig:
        """Set up a replayer to run workflow code as a worker does. Temporal calls this."""
        if self.runtime.database.vault.master_keys:
            config["header_codec_behavior"] = HeaderCodecBehavior.CODEC
        return self._with_sagas(super().configure_replayer(config))

    def _with_sagas(self, config: Config) -> Config:
        """Add the interceptors, the sandbox settings and the built-in workflows that sagas need."""
        registry = self.runtime.registry
        workflows: list[type] = [
            cls for cls in config.get("workflows", []) if cls not in (*WORKFLOWS, *VERSIONED_WORKFLOWS)
        ]
        saga_classes: list[type] = [cls for cls in workflows if opens_saga(cls)]
        saga_workflows = SagaWorkflows(
            {_workflow_type_name(cls) for cls in (*saga_classes, *WORKFLOWS)},
            {_workflow_type_name(cls) for cls in saga_classes if imports_saga(cls)},
        )
        ignore_listeners_in_sandboxes()
        user_interceptors: Any = config.get("interceptors", [])
        config["interceptors"] = [
            *user_interceptors,
            self.namespace_guard.interceptor(self._activities),
            ThreadSafeHeartbeats(),
            SagaInterceptor(registry, saga_workflows, self.runtime.database.vault.max_value_bytes),
        ]
        runner = config.get("workflow_runner") or SandboxedWorkflowRunner()
        config["workflow_runner"] = with_passthrough_modules(runner, registry, workflows)
        # A worker that only runs activities gets no workflows, or it would take workflow tasks that it cannot run.
        config["workflows"] = [*workflows, *_builtin_workflows(config)] if workflows else []
        return config

    async def run_worker(self, worker: Worker, next: Callable[[Worker], Awaitable[None]]) -> None:
        """Check the database, open the resources, run the worker, and then clean up. Temporal calls this."""
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self.runtime.database.close)
            try:
                await self.admit(worker.client)
                await self._open_resources(stack, worker.client.namespace)
            except Exception:
                # `async with Worker(...)` waits for a shutdown, and only a worker that has run can finish one.
                await asyncio.gather(worker.shutdown(), next(worker))
                raise
            try:
                await next(worker)
            finally:
                await self._mirror_writer.flush(None, _FLUSH_TIMEOUT_SECONDS)

    async def _open_resources(self, stack: AsyncExitStack, namespace: str) -> None:
        try:
            await stack.enter_async_context(self.runtime.open_resources())
        except SetupError as error:
            # `async with Worker(...)` drops this error if its block has ended by now.
            logger.error("%s", error)
            # The worker polls for a moment as it shuts down, and must not run a step without its resources.
            if not self.runtime.resource_users:
                self.runtime.admitted_namespaces.discard(namespace)
            raise
        self.runtime.admitted_namespaces.add(namespace)  # Another worker may have failed meanwhile.

    async def admit(self, namespace: Client | str) -> None:
        """Check that the database is migrated and serves this namespace. Each worker does this when it starts.

        A database that serves no namespace yet is bound to this one.

        Args:
            namespace: A client of the namespace, or the namespace's name. Prefer a client, because a name does not
                distinguish this namespace from one with the same name on another cluster.

        Raises:
            SetupError: If the database is unreachable, is not migrated, needs a master key that is missing, or
                serves another namespace.
        """
        name = namespace if isinstance(namespace, str) else namespace.namespace
        if name not in self.runtime.admitted_namespaces:
            await self.wait_for_database(readiness.require_migrated)
            await self.wait_for_database(keys.require_master_key)
        if isinstance(namespace, str):
            named = Namespace(name)
            require_same(await self.wait_for_database(partial(stored.bind, namespace=named)), named)
        else:
            found = await require_namespace(self.wait_for_database, namespace, bind=True)
            self.namespace_guard.accept(namespace, found)
            if not found.id:
                logger.warning("The id of the namespace %r cannot be read, so only its name is checked.", name)
        self.runtime.admitted_namespaces.add(name)

    async def wait_for_database(self, check: Callable[[Connection], Result]) -> Result:
        """Run a function on a database connection, retrying for up to a minute while the database starts.

        Args:
            check: The function to run. It is given a synchronous connection.

        Returns:
            What `check` returns.

        Raises:
            SetupError: If the database is still unavailable after a minute, or reports any other error.
        """
        try:
            return await retry(
                lambda: self.runtime.database.run(check),
                STARTUP,
                when=lambda error: is_from_database(error) and is_starting_up(error),
                within=STARTUP_TIMEOUT_SECONDS,
                on_retry=lambda error: logger.warning("Waiting for the database: %s", describe(error)),
            )
        except Exception as error:
            if not is_from_database(error):
                raise
            raise SetupError(f"Cannot use the database: {describe(error)}") from None


def _builtin_workflows(config: WorkerConfig | ReplayerConfig) -> list[type]:
    """Return Stepwell's own workflows, in the variant that suits the worker's versioning settings."""
    deployment = config.get("deployment_config")
    if not (isinstance(deployment, WorkerDeploymentConfig) and deployment.use_worker_versioning):
        return WORKFLOWS
    return WORKFLOWS if deployment.default_versioning_behavior else VERSIONED_WORKFLOWS


def _data_converter(existing: DataConverter | None, database: Database) -> DataConverter:
    """Return the client's data converter with Stepwell's additions. A user's own converters and codec are kept."""
    converter = existing or DataConverter.default
    payload_converter = converter.payload_converter_class
    if not issubclass(payload_converter, FailsOnBadInput):
        base = PayloadConverter if payload_converter is DefaultPayloadConverter else payload_converter
        converter = replace(converter, payload_converter_class=with_input_checks(base))
    if database.vault.is_enabled and not isinstance(converter.payload_codec, Codec):
        converter = replace(converter, payload_codec=Codec(DatabaseKeyStore(database), converter.payload_codec))
    built_in = (DefaultFailureConverter, DefaultFailureConverterWithEncodedAttributes)
    if database.vault.master_keys and converter.failure_converter_class in built_in:
        converter = replace(converter, failure_converter_class=FailureConverter)
    return converter


def _workflow_type_name(workflow_class: type) -> str | None:
    return workflow._Definition.must_from_class(workflow_class).name
