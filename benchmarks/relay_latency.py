"""From a commit to Redis Streams: latency at a steady rate, backlog at twice that, and the cost of an idle relay.

Each event is its own transaction, with `fsync` on, written by `pgbench` so that the load takes little of the machine.
"""

import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from pathlib import Path
from typing import Any

import psutil
from redis import Redis

from benchmarks.relay import BACKLOG, valkey
from stepwell import App
from stepwell.local.process import LOOPBACK, Process
from stepwell.local.programs import bundled_postgres
from stepwell.testing.database import Database, Databases
from stepwell.testing.servers import running_postgres

KEYS = 1000
RATE = 500
SECONDS = 30

EMIT = f"""
\\set key random(1, {KEYS})
INSERT INTO stepwell.outbox (aggregatetype, aggregateid, type, payload)
VALUES ('order', :key::text, 'OrderPlaced.v1', '{{"order_id": "1001", "customer_id": "ada", "total": "150.00"}}');
"""

app = App()


def under_load(database: Database, redis: Redis, script: Path, rate: int, seconds: int) -> str:
    pgbench = shutil.which("pgbench") or bundled_postgres() / "pgbench"
    redis.delete("events")
    first = database.value("SELECT coalesce(max(position), 0) FROM stepwell.outbox")
    options = f"--no-vacuum --client=8 --protocol=prepared --rate={rate} --time={seconds}".split()
    load = subprocess.Popen([pgbench, *options, "--file", script, database.url], stdout=subprocess.DEVNULL)
    backlogs = []
    while load.poll() is None:
        backlogs.append(database.value(BACKLOG))
        time.sleep(0.5)
    assert load.returncode == 0, "pgbench failed"
    deadline = time.monotonic() + 120
    while database.value(BACKLOG):
        assert time.monotonic() < deadline, "the relay did not catch up"
        time.sleep(0.1)

    # An entry's id is the millisecond in which Redis took it. An event's time is from before its commit.
    entries: Any = redis.xrange("events")
    delays = {}
    for entry_id, fields in reversed(entries):
        event = json.loads(fields[b"event"])
        delays[event["id"]] = (
            int(entry_id.split(b"-")[0]) + 1 - datetime.fromisoformat(event["time"]).timestamp() * 1000
        )
    assert len(delays) == database.value("SELECT count(*) FROM stepwell.outbox WHERE position > %s", first)
    cuts, third = statistics.quantiles(delays.values(), n=100), len(backlogs) // 3
    thirds = [round(statistics.median(backlogs[start : start + third])) for start in range(0, 3 * third, third)]
    return (
        f"{len(delays) / seconds:.0f} events a second: median {cuts[49]:.0f} ms, p99 {cuts[98]:.0f} ms; "
        f"median backlog in each third of the run {thirds}, most {max(backlogs)}"
    )


def idle_share(relay: Process, seconds: int) -> float:
    process = psutil.Process(relay.pid)
    time.sleep(5)  # until it polls at its slowest
    before = sum(process.cpu_times()[:2])
    time.sleep(seconds)
    return (sum(process.cpu_times()[:2]) - before) / seconds


def main() -> None:
    with (
        valkey() as port,
        tempfile.TemporaryDirectory() as name,
        running_postgres(fsync="on") as postgres,
        Databases(postgres).clone(app) as database,
        Redis(LOOPBACK, port) as redis,
    ):
        folder = Path(name)
        (script := folder / "emit.sql").write_text(EMIT)
        relay = Process("Relay", folder, signal.SIGTERM)
        try:
            words = [
                "relay",
                "--app",
                "benchmarks.relay_latency:app",
                "--sink",
                f"redis://{LOOPBACK}:{port}?stream=events",
            ]
            relay.start(
                [Path(sys.executable).with_name("stepwell"), *words],
                lambda: "Delivering" in relay.log.read_text(),
                env=os.environ | {"DATABASE_URL": database.url},
            )
            under_load(database, redis, script, RATE, 3)  # to warm up
            for rate in (RATE, 2 * RATE):
                print(under_load(database, redis, script, rate, SECONDS))
            print(f"idle: {idle_share(relay, 20):.1%} of a core")
        finally:
            relay.stop()
