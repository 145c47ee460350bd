"""`python -m benchmarks [PART ...]` prints its figures as Markdown."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

from benchmarks import graphs, orders, relay, relay_latency, scale, steps, versions, writer
from benchmarks.arena import arena
from stepwell.cli.worker import run_tuned
from stepwell.local.programs import bundled_postgres, find_program, postgres_on_path

PARTS = {
    "orders": orders.run,
    "steps": steps.run,
    "writer": writer.run,
    "graphs": graphs.run,
    "relay": relay.run,
    "scale": scale.run,
    "versions": versions.run,
}
USUAL = ["orders", "steps", "writer", "graphs", "relay", "latency"]


def main(names: list[str]) -> None:
    if unknown := set(names) - {*PARTS, "latency"}:
        sys.exit(f"There is no part {unknown.pop()}. There are: {', '.join(USUAL)}, scale and versions.")
    libraries = ", ".join(f"{name} {version(name)}" for name in ("temporalio", "dbos", "langgraph"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {libraries}")
    for server in (find_program("temporal"), (postgres_on_path() or bundled_postgres()) / "postgres"):
        print(subprocess.check_output([server, "--version"], text=True))
    for name in names:
        print(f"## {name}\n", flush=True)
        if name == "latency":
            relay_latency.main()
        else:
            with arena() as servers:
                run_tuned(PARTS[name](servers))


main(sys.argv[1:] or USUAL)
