"""Throwaway servers for a test run."""

import shutil
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from uuid import uuid4

from google.protobuf.duration_pb2 import Duration
from temporalio.api.workflowservice.v1 import RegisterNamespaceRequest
from temporalio.client import Client

from stepwell.local.postgres import Postgres
from stepwell.local.temporal import Temporal

# A test's Postgres may be killed, but its machine does not lose power, so nothing needs to reach the disk.
_QUICK_POSTGRES = {"fsync": "off", "max_connections": 300}
_QUICK_TEMPORAL = [
    *("--sqlite-pragma", "synchronous=off"),
    *("--dynamic-config-value", "matching.numTaskqueueReadPartitions=1"),
    *("--dynamic-config-value", "matching.numTaskqueueWritePartitions=1"),
    *("--dynamic-config-value", 'history.timerProcessorMaxTimeShift="50ms"'),
    *("--dynamic-config-value", 'history.workflowIdReuseMinimalInterval="0s"'),
    # A deleted history lingers until this has passed.
    *("--dynamic-config-value", 'history.transferProcessorUpdateAckInterval="1s"'),
    # Temporal's own background workers would start anew for every test's namespace.
    *("--dynamic-config-value", "worker.perNamespaceWorkerCount=0"),
]


@contextmanager
def _temporary_folder() -> Iterator[Path]:
    folder = Path(tempfile.mkdtemp(prefix="stepwell-test-"))
    folder.chmod(0o711)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def running_postgres(**settings: object) -> Iterator[Postgres]:
    """Run a Postgres server with these settings in a temporary folder."""
    with _temporary_folder() as folder:
        postgres = Postgres(folder, **_QUICK_POSTGRES | settings)
        try:
            postgres.start()
            yield postgres
        finally:
            postgres.discard()


@contextmanager
def running_temporal(*flags: str) -> Iterator[Temporal]:
    """Run a Temporal dev server with these extra flags in a temporary folder."""
    with _temporary_folder() as folder:
        temporal = Temporal(folder, flags=[*_QUICK_TEMPORAL, *flags])
        try:
            temporal.start()
            yield temporal
        finally:
            temporal.process.stop(signal.SIGKILL)


async def new_namespace(address: str) -> str:
    """Register a new namespace and return its name, so that a test shares no workflow id or task queue."""
    name = f"test-{uuid4().hex[:12]}"
    client = await Client.connect(address, namespace=name)
    request = RegisterNamespaceRequest(namespace=name, workflow_execution_retention_period=Duration(seconds=86400))
    await client.workflow_service.register_namespace(request)
    return name
