"""Things that go wrong with Postgres, and things that stand in front of it."""

import os
import shutil
import signal
import tempfile
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import psycopg

from stepwell.local.postgres import unprivileged_account
from stepwell.local.process import Process, free_port, is_free
from stepwell.testing import eventually

PGBOUNCER = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


def port_of(url):
    return urlsplit(url).port


def by_way_of(url, port):
    return url.replace(f":{port_of(url)}/", f":{port}/")


async def crash(postgres):
    """Kill a backend of our own, which makes Postgres drop every connection and replay its log."""
    with psycopg.connect(postgres.url(), autocommit=True) as victim:
        witness = psycopg.connect(postgres.url(), autocommit=True)
        os.kill(victim.info.backend_pid, signal.SIGKILL)

    def witness_was_dropped():
        try:
            witness.execute("SELECT 1")
        except psycopg.OperationalError:
            return True
        return False

    await eventually(witness_was_dropped)
    witness.close()
    await eventually(postgres.is_ready)


@contextmanager
def pgbouncer(url):
    """The same database through PgBouncer in transaction mode, which hands its connections round."""
    parts, port = urlsplit(url), free_port()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        (folder / "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={parts.port} user=postgres password={parts.password}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            "pool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\n"
        )
        process = Process("PgBouncer", folder, signal.SIGKILL)
        try:
            process.start([PGBOUNCER, folder / "pgbouncer.ini"], lambda: not is_free(port), **unprivileged_account())
            yield by_way_of(url, port)
        finally:
            process.stop()
