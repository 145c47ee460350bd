"""The servers that all contenders share, and each contender's process and database."""

import asyncio
import os
import subprocess
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from temporalio.client import Client
from temporalio.contrib.pydantic import pydantic_data_converter

from benchmarks import business
from benchmarks.contenders.placing import through_temporal
from benchmarks.timing import seconds_for
from stepwell import App
from stepwell.local.temporal import Temporal
from stepwell.testing.database import Database, Databases
from stepwell.testing.servers import new_namespace, running_postgres

_STORED = "SELECT sum(pg_total_relation_size(relid))::float FROM pg_stat_user_tables"
_MIGRATE = "import sys; from stepwell.store.migrate import migrate; migrate(sys.argv[1])"


@dataclass
class Arena:
    databases: Databases
    temporal: Temporal

    @contextmanager
    def database(self) -> Iterator[Database]:
        with self.databases.clone(App()) as database:
            database.sql(business.TABLES)
            assert database.sql("SELECT current_setting('fsync'), current_setting('synchronous_commit')") == [
                ("on", "on")
            ]
            yield database

    def cpu_seconds(self) -> list[float]:
        """Of Temporal and Postgres, so far."""
        return [_cpu_seconds(psutil.Process(one.process.pid)) for one in (self.temporal, self.databases.postgres)]

    @contextmanager
    def _database_of(self, checkout: Path) -> Iterator[Database]:
        database = Database(self.databases.postgres.url(self.databases.create()), App())
        subprocess.run([sys.executable, "-c", _MIGRATE, database.url], check=True, **_inside(checkout))
        database.sql(business.TABLES)
        yield database

    @asynccontextmanager
    async def contender(self, name: str, checkout: Path | None = None) -> AsyncIterator["Contender"]:
        """With `checkout`, it is that version's, on that version's tables."""
        address, pipe = self.temporal.address, asyncio.subprocess.PIPE
        namespace = await new_namespace(address)
        client = await Client.connect(address, namespace=namespace, data_converter=pydantic_data_converter)
        with self._database_of(checkout) if checkout else self.database() as database:
            words = ["-m", "benchmarks.host", name, database.url, address, namespace]
            process = await asyncio.create_subprocess_exec(
                sys.executable, *words, stdin=pipe, stdout=pipe, **_inside(checkout)
            )
            try:
                contender = Contender(name, self, database, client, process)
                assert await contender.answer() == "ready"
                yield contender
            finally:
                with suppress(ProcessLookupError):
                    process.kill()
                await process.wait()


def _inside(checkout: Path | None) -> dict[str, Any]:
    return {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}} if checkout else {}


@contextmanager
def arena() -> Iterator[Arena]:
    """Temporal is set up as `stepwell dev` has it."""
    with tempfile.TemporaryDirectory() as folder, running_postgres(fsync="on") as postgres:
        temporal = Temporal(Path(folder))
        try:
            temporal.start()
            yield Arena(Databases(postgres), temporal)
        finally:
            temporal.stop()


@dataclass
class Contender:
    name: str
    arena: Arena
    database: Database
    client: Client
    process: asyncio.subprocess.Process
    placed: int = 0

    async def place(self, count: int, at_once: int, *, from_inside: bool = False) -> float:
        """Gives the seconds that it took. From inside its own process, a Temporal workflow starts eagerly."""
        first, self.placed = self.placed, self.placed + count
        if from_inside:
            assert self.process.stdin
            self.process.stdin.write(f"{first} {count} {at_once}\n".encode())
            return float(await self.answer())
        start = through_temporal(self.client, self.name, eager=False)
        return await seconds_for(
            lambda number: start(business.order_number(number)), range(first, self.placed), at_once
        )

    @property
    def is_on_temporal(self) -> bool:
        return self.name in ("stepwell", "usual", "floor")

    async def history_size(self) -> tuple[int, str]:
        """The events of one order's history, and their bytes."""
        if not self.is_on_temporal:
            return 0, "0"
        history = await self.client.get_workflow_handle(business.order_number(0).order_id).fetch_history()
        return len(history.events), f"{sum(event.ByteSize() for event in history.events):,}"

    async def answer(self) -> str:
        assert self.process.stdout
        return (await self.process.stdout.readline()).decode().strip()

    def audit(self) -> None:
        count = 0 if self.name == "floor" else self.placed
        business.audit(self.database, count, checkpoints=self.name != "dbos")

    def cpu_seconds(self) -> list[float]:
        """Of the worker, Temporal and Postgres, so far."""
        return [_cpu_seconds(psutil.Process(self.process.pid)), *self.arena.cpu_seconds()]

    def bytes_stored(self) -> float:
        return float(self.database.value(_STORED))


def _cpu_seconds(process: psutil.Process) -> float:
    total = sum(process.cpu_times()[:4])  # with its children that have ended
    for child in process.children():
        with suppress(psutil.NoSuchProcess):
            total += sum(child.cpu_times()[:2])
    return total
