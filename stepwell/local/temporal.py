"""Temporal's own development server, with its web UI."""

import os
import signal
import subprocess
from collections.abc import Sequence
from pathlib import Path

from stepwell.errors import SetupError
from stepwell.local.process import LOOPBACK, Process, free_port, is_free
from stepwell.local.programs import find_program

# Together these double the rate at which the development server runs regular activities.
_TUNING = ["--sqlite-pragma", "journal_mode=wal", "--dynamic-config-value", "history.transferProcessorMaxPollRPS=1000"]


class Temporal:
    """Keeps its data in `folder`. Without `ui_port`, it has no web UI."""

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        ui_port: int | None = None,
        namespace: str = "default",
        flags: Sequence[str] = (),
    ) -> None:
        self.process = Process("Temporal", folder, signal.SIGTERM)
        self.port = port or free_port()
        self.ui_port = ui_port
        self.address = f"{LOOPBACK}:{self.port}"
        self._namespace = namespace
        self._flags = [*_TUNING, *flags]
        self._data = folder / "temporal.db"

    def require_ports(self) -> None:
        self.process.stop()
        for port, flag in ((self.port, "--port"), (self.ui_port, "--ui-port")):
            if port and not is_free(port):
                raise SetupError(
                    f"Port {port} is in use. Stop what holds it, or choose another with {flag}. If it is a Temporal "
                    f"server that you want to use, set TEMPORAL_ADDRESS to its address."
                )

    def start(self) -> None:
        self.require_ports()
        ui = ["--ui-port", str(self.ui_port), *_if_known("--ui-disable-news-fetch")] if self.ui_port else ["--headless"]
        where = [
            "--ip",
            LOOPBACK,
            "--port",
            str(self.port),
            "--namespace",
            self._namespace,
            "--db-filename",
            self._data,
        ]
        command = [find_program("temporal"), "server", "start-dev", "--log-level", "error", *where, *ui, *self._flags]
        self.process.start(command, self._is_ready, env=_environment())

    def stop(self) -> None:
        self.process.stop()

    def _is_ready(self) -> bool:
        if is_free(self.port) or (self.ui_port and is_free(self.ui_port)):
            return False
        where = ["--address", self.address, "--namespace", self._namespace, "--disable-config-file"]
        command = [str(find_program("temporal")), "workflow", "count", *where, "--command-timeout", "5s"]
        return subprocess.run(command, capture_output=True, env=_environment()).returncode == 0


def _if_known(flag: str) -> list[str]:
    """The user's own CLI may be older than the flag."""
    usage = subprocess.run([find_program("temporal"), "server", "start-dev", "--help"], capture_output=True)
    return [flag] if flag.encode() in usage.stdout else []


def _environment() -> dict[str, str]:
    """Without the settings, such as an API key, that are meant for some other server."""
    return {name: value for name, value in os.environ.items() if not name.startswith("TEMPORAL_")}
