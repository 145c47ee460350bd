"""The plugin: all that a client and its workers need."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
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
from stepwell.payloads.packing import Vault
from stepwell.saga.converter import PayloadConverter
from stepwell.saga.inputs import FailsOnBadInput, failing_on_bad_input
from stepwell.saga.interceptor import SagaInterceptor, SagaWorkflows
from stepwell.saga.sandbox import passing_through
from stepwell.saga.sandbox_listeners import ignore_listeners_in_sandboxes
from stepwell.saga.usage import imports_saga, opens_saga
from stepwell.store import keys, readiness
from stepwell.store import namespace as stored
from stepwell.store.database import Database, DatabaseSource
from stepwell.store.errors import describe, is_from_database, is_starting_up
from stepwell.store.key_store import DatabaseKeyStore, load_packed
from stepwell.store.namespace import Namespace
from stepwell.store.sessions import SessionMaker, makers_in
from stepwell.telemetry import gauges

Config = TypeVar("Config", WorkerConfig, ReplayerConfig)
Result = TypeVar("Result")

STARTUP_TIMEOUT_SECONDS = 60
_FLUSH_SECONDS = 5


class Stepwell(SimplePlugin):
    """Makes a Temporal client, and each worker made from it, run sagas: `Client.connect(..., plugins=[Stepwell(...)])`.

    - `database`: a Postgres URL, or your own engine or `sessionmaker`: an async one, on psycopg or asyncpg, for
      `async def` steps, a plain one for the others, or a list of both.
    - `sessions`: a `sessionmaker`, an `async_sessionmaker` or both, whose class, options, listeners and `info` each
      transaction gets. Its connection still comes from `database`.
    - `steps`: every step, effect and agent that the workflows run, or that a saga still open may have to undo.
    - `states`: the models that workflows pass as `state`.
    - `resources`: objects that steps ask for by type, with `tx.resource`.
    - `handlers`: those that work in this same database. A relay runs them; a request to one is withdrawn atomically.
    - `master_keys` turns encryption on, and `storage` object storage. By default they are read from
      `STEPWELL_MASTER_KEYS` and `STEPWELL_STORAGE`.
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
        self.runtime = WorkerRuntime(Database(database, vault), registry, Sessions(makers_in(database, sessions)))
        """For Stepwell's other parts, and no part of the public API."""
        for step in registry.steps.values():
            for function in step.transactional:
                require_engine(self.runtime, function, blocking=self.runtime.sessions.is_blocking(function))
        self.namespace_guard = NamespaceGuard(self.runtime)
        """Also no part of the public API."""
        self._mirrors = MirrorWriter(self.runtime)
        self._activities = [*activities(self.runtime, self._mirrors), *recovery.activities(self.runtime)]
        super().__init__(
            "stepwell",
            version=version("stepwell"),
            data_converter=partial(_converter, database=self.runtime.database),
            activities=self._activities,
        )

    def serializer(self) -> SerializerProtocol:
        """For `PostgresSaver(..., serde=...)`, which then reads checkpoints that are encrypted or in object storage."""
        return Serializer(partial(load_packed, self.runtime.database.blocking_engine("The serializer")))

    def observe(self) -> None:
        """Register the gauges, which are read from the database, with OpenTelemetry. Call it once in a process."""
        gauges.observe(self.runtime.database.blocking_engine("Reading the gauges"))

    def configure_client(self, config: ClientConfig) -> ClientConfig:
        config = super().configure_client(config)
        if self.runtime.database.vault.masters:
            # What a saga carries across continue-as-new is in a header.
            config["header_codec_behavior"] = HeaderCodecBehavior.CODEC
        return config

    def configure_worker(self, config: WorkerConfig) -> WorkerConfig:
        return self._with_sagas(super().configure_worker(config))

    def configure_replayer(self, config: ReplayerConfig) -> ReplayerConfig:
        if self.runtime.database.vault.masters:
            config["header_codec_behavior"] = HeaderCodecBehavior.CODEC
        return self._with_sagas(super().configure_replayer(config))

    def _with_sagas(self, config: Config) -> Config:
        registry = self.runtime.registry
        workflows: list[type] = [
            kind for kind in config.get("workflows", []) if kind not in (*WORKFLOWS, *VERSIONED_WORKFLOWS)
        ]
        opening: list[type] = [kind for kind in workflows if opens_saga(kind)]
        saga_workflows = SagaWorkflows(
            {_type_name(kind) for kind in (*opening, *WORKFLOWS)},
            {_type_name(kind) for kind in opening if imports_saga(kind)},
        )
        ignore_listeners_in_sandboxes()
        theirs: Any = config.get("interceptors", [])
        config["interceptors"] = [
            *theirs,
            self.namespace_guard.interceptor(self._activities),
            ThreadSafeHeartbeats(),
            SagaInterceptor(registry, saga_workflows, self.runtime.database.vault.most_bytes),
        ]
        runner = config.get("workflow_runner") or SandboxedWorkflowRunner()
        config["workflow_runner"] = passing_through(runner, registry, workflows)
        # Not on a worker that only runs activities, which would start taking workflow tasks that it cannot do.
        config["workflows"] = [*workflows, *_own_workflows(config)] if workflows else []
        return config

    async def run_worker(self, worker: Worker, next: Callable[[Worker], Awaitable[None]]) -> None:
        try:
            try:
                await self.admit(worker.client)
            except Exception:
                # `async with Worker(...)` waits for a shutdown, and only a worker that has run can finish one.
                await asyncio.gather(worker.shutdown(), next(worker))
                raise
            await next(worker)
        finally:
            await self._mirrors.flush(None, _FLUSH_SECONDS)
            await self.runtime.database.close()

    async def admit(self, namespace: Client | str) -> None:
        """Raise `SetupError` unless the database is migrated and serves this namespace. Each worker does this first.

        Pass a client. Given only a name, it cannot tell the namespace from one of that name on another cluster.
        """
        name = namespace if isinstance(namespace, str) else namespace.namespace
        if name not in self.runtime.admitted_namespaces:
            await self.wait_for_database(readiness.require_migrated)
            await self.wait_for_database(keys.require_master)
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
        """Run `check`, giving a database that is still starting up to a minute."""
        deadline = time.monotonic() + STARTUP_TIMEOUT_SECONDS
        while True:
            try:
                return await self.runtime.database.run(check)
            except Exception as error:
                if not is_from_database(error):
                    raise
                if not is_starting_up(error) or time.monotonic() > deadline:
                    raise SetupError(f"Cannot use the database: {describe(error)}") from None
                logger.warning("Waiting for the database: %s", describe(error))
                await asyncio.sleep(1)


def _own_workflows(config: WorkerConfig | ReplayerConfig) -> list[type]:
    deployment = config.get("deployment_config")
    if not (isinstance(deployment, WorkerDeploymentConfig) and deployment.use_worker_versioning):
        return WORKFLOWS
    return WORKFLOWS if deployment.default_versioning_behavior else VERSIONED_WORKFLOWS


def _converter(existing: DataConverter | None, database: Database) -> DataConverter:
    """Stepwell's conversion, unless the user has their own. Their codec and the rest are kept."""
    converter = existing or DataConverter.default
    theirs = converter.payload_converter_class
    if not issubclass(theirs, FailsOnBadInput):
        base = PayloadConverter if theirs is DefaultPayloadConverter else theirs
        converter = replace(converter, payload_converter_class=failing_on_bad_input(base))
    if database.vault.is_on and not isinstance(converter.payload_codec, Codec):
        converter = replace(converter, payload_codec=Codec(DatabaseKeyStore(database), converter.payload_codec))
    if database.vault.masters and converter.failure_converter_class is DefaultFailureConverter:
        converter = replace(converter, failure_converter_class=DefaultFailureConverterWithEncodedAttributes)
    return converter


def _type_name(kind: type) -> str | None:
    return workflow._Definition.must_from_class(kind).name
