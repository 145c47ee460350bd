"""A real Postgres primary with a real asynchronous standby, and failovers between them."""

import asyncio
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg

from stepwell.local.postgres import Postgres, unprivileged_account
from stepwell.local.process import LOOPBACK, free_port
from stepwell.local.programs import bundled_postgres, postgres_on_path
from stepwell.store.migrate import migrate
from stepwell.testing import eventually
from stepwell.testing.database import Database

_SETTINGS = {"fsync": "off", "max_connections": 300, "wal_keep_size": "512MB", "wal_retrieve_retry_interval": "100ms"}
_PASSWORD = "replicated"


class ReplicatedPostgres:
    """For `async with`. Each server keeps its port, so `url` holds across any number of failovers.

    A failover that loses commits is `stop_replication`, some work, `promote`, and then `rebuild_standby`.
    """

    def __init__(self, **settings):
        self._settings = _SETTINGS | settings
        self._folder = Path(tempfile.mkdtemp(prefix="stepwell-test-"))
        self._folder.chmod(0o711)
        self._folders = {}
        self.primary, self.standby = self._server("one"), self._server("two")

    def _server(self, name):
        folder = self._folder / name
        folder.mkdir(0o711)
        (folder / "postgres.json").write_text(json.dumps({"port": free_port(), "password": _PASSWORD}))
        server = Postgres(folder, **self._settings)
        self._folders[server] = folder
        return server

    async def __aenter__(self):
        try:
            self.primary.start()
            await self.rebuild_standby()
        except BaseException:
            await self.__aexit__()
            raise
        return self

    async def __aexit__(self, *_):
        for server in self._folders:
            server.discard()
        shutil.rmtree(self._folder, ignore_errors=True)

    def url(self, database="postgres", driver=None):
        """It names both servers, the first primary first, and does not say which to choose."""
        hosts = "&".join(f"host={LOOPBACK}:{server.port}" for server in self._folders)
        return f"postgresql{f'+{driver}' if driver else ''}://postgres:{_PASSWORD}@/{database}?{hosts}"

    def create_database(self, name, app):
        """A migrated database, for the test's own queries on whichever server is the primary."""
        _run(self.primary, f"CREATE DATABASE {name}")
        migrate(self.primary.url(name), app.migrations)
        hosts = ",".join(f"{LOOPBACK}:{server.port}" for server in self._folders)
        return Database(f"postgresql://postgres:{_PASSWORD}@{hosts}/{name}?target_session_attrs=read-write", app)

    async def caught_up(self):
        """Wait until the standby has all that is committed."""
        position = _run(self.primary, "SELECT pg_current_wal_flush_lsn()")
        await eventually(lambda: _run(self.standby, f"SELECT pg_last_wal_replay_lsn() >= '{position}'"))

    async def stop_replication(self):
        """The standby keeps what is committed by now. What the primary commits once this returns will be lost."""
        await self.caught_up()
        await _set(self.standby, "primary_conninfo", "")
        await eventually(lambda: not _run(self.standby, "SELECT count(*) FROM pg_stat_wal_receiver"))

    async def promote(self, *, demote=False):
        """Swap the roles. The old primary is killed, or with `demote` it turns read-only and keeps its connections."""
        if demote:
            await _set(self.primary, "default_transaction_read_only", "on")
        else:
            await asyncio.to_thread(self.primary.discard)
        assert await asyncio.to_thread(_run, self.standby, "SELECT pg_promote()")
        self.primary, self.standby = self.standby, self.primary

    async def rebuild_standby(self):
        """Throw away the server that is not the primary, and make it again as a copy that follows the primary."""
        await asyncio.to_thread(self._copy_primary)
        self.standby.start()  # on this thread, since a server ends with the thread that started it
        await eventually(lambda: _run(self.primary, "SELECT count(*) FROM pg_stat_replication"))

    def _copy_primary(self):
        self.standby.discard()
        home, account = self._folders[self.standby] / "postgres", unprivileged_account()
        home.mkdir(0o711)
        program = (postgres_on_path() or bundled_postgres()) / "pg_basebackup"
        options = ["--checkpoint=fast", "--no-sync", "--no-manifest", "--write-recovery-conf"]
        subprocess.run([program, *options, "--dbname", self.primary.url(), "--pgdata", home / "data"], check=True)
        if account:
            subprocess.run(["chown", "-R", f"{account['user']}:{account['group']}", home / "data"], check=True)


def _run(server, statement):
    with psycopg.connect(server.url(), autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchone()[0] if cursor.description else None


async def _set(server, name, value):
    _run(server, f"ALTER SYSTEM SET {name} = '{value}'")
    _run(server, "SELECT pg_reload_conf()")
    await eventually(lambda: _run(server, f"SHOW {name}") == value)
