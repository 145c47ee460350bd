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
    """A Temporal development server on loopback that keeps its data in `folder`. It has a web UI if given `ui_port`."""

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
        """Stop any server left over in this folder, and raise `SetupError` if a port is still in use."""
        self.process.stop()
        for port, flag in ((self.port, "--port"), (self.ui_port, "--ui-port")):
            if port and not is_free(port):
                raise SetupError(
                    f"Port {port} is in use. Stop what holds it, or choose another with {flag}. If it is a Temporal "
                    f"server that you want to use, set TEMPORAL_ADDRESS to its address."
                )

    def start(self) -> None:
        """Start the server, and wait until its namespace answers."""
        self.require_ports()
        ui = (
            ["--ui-port", str(self.ui_port), *_flag_if_supported("--ui-disable-news-fetch")]
            if self.ui_port
            else ["--headless"]
        )
        listen = ["--ip", LOOPBACK, "--port", str(self.port)]
        options = [*listen, "--namespace", self._namespace, "--db-filename", self._data, *ui, *self._flags]
        command = [find_program("temporal"), "server", "start-dev", "--log-level", "error", *options]
        self.process.start(command, self._is_ready, env=_environment())

    def stop(self) -> None:
        """Stop the server, and keep its data."""
        self.process.stop()

    def _is_ready(self) -> bool:
        if is_free(self.port) or (self.ui_port and is_free(self.ui_port)):
            return False
        where = ["--address", self.address, "--namespace", self._namespace, "--disable-config-file"]
        command = [str(find_program("temporal")), "workflow", "count", *where, "--command-timeout", "5s"]
        return subprocess.run(command, capture_output=True, env=_environment()).returncode == 0


def _flag_if_supported(flag: str) -> list[str]:
    """Return the flag in a list, or an empty list if the user's own CLI is too old to have it."""
    usage = subprocess.run([find_program("temporal"), "server", "start-dev", "--help"], capture_output=True)
    return [flag] if flag.encode() in usage.stdout else []


def _environment() -> dict[str, str]:
    """Return the environment without Temporal's settings, such as an API key, which are for another server."""
    return {name: value for name, value in os.environ.items() if not name.startswith("TEMPORAL_")}
