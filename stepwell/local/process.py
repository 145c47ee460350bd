"""Start and stop server processes, which do not outlive their parent, and find free ports for them."""

import ctypes
import json
import random
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from stepwell.errors import SetupError

LOOPBACK = "127.0.0.1"
_PR_SET_PDEATHSIG = 1
_START_TIMEOUT_SECONDS = 60


class Process:
    """One server process, with its log file and its pid file in `folder`."""

    def __init__(self, name: str, folder: Path, stop_signal: signal.Signals) -> None:
        self.name = name
        self.log = folder / f"{name.lower()}.log"
        self._pid_file = folder / f"{name.lower()}.pid"
        self._stop_signal = stop_signal
        self._popen: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        """The process id of the started server."""
        assert self._popen
        return self._popen.pid

    @property
    def running(self) -> bool:
        """Whether the server was started by this object and has not exited."""
        return self._popen is not None and self._popen.poll() is None

    def start(self, command: Sequence[object], is_ready: Callable[[], bool], **options: Any) -> None:
        """Start the server and wait until it is ready, or raise `SetupError`. `options` go to `Popen`.

        Call this from a thread that lives as long as the server should, since on Linux the server stops with it.
        """
        with self.log.open("ab") as log:
            self._popen = subprocess.Popen(
                [str(argument) for argument in command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # Ctrl-C then reaches only the parent, which stops the servers in order.
                preexec_fn=_stop_with_parent(self._stop_signal),
                **options,
            )
        self._pid_file.write_text(json.dumps([self.pid, psutil.Process(self.pid).create_time()]))

        def has_started() -> bool:
            if is_ready():
                return True
            if not self.running:
                raise self._start_failure()
            return False

        if not _wait_until(has_started, timeout=_START_TIMEOUT_SECONDS, interval=0.05):
            raise self._start_failure()

    def _start_failure(self) -> SetupError:
        return SetupError(f"{self.name} did not start. {self.log_tail()}")

    def log_tail(self) -> str:
        """Return the last lines of the server's log, for an error message."""
        lines = self.log.read_text(errors="replace").strip().splitlines()
        return f"The end of {self.log}:\n" + "\n".join(lines[-5:])

    def stop(self, stop_signal: signal.Signals | None = None) -> None:
        """Stop this server, or the one that a killed parent left behind in the same folder."""
        with suppress(FileNotFoundError, ValueError, psutil.NoSuchProcess):
            pid, started = json.loads(self._pid_file.read_text())
            process = psutil.Process(pid)
            # Process ids are reused, so the time of its start must match too.
            if abs(process.create_time() - started) < 1:
                process.send_signal(stop_signal or self._stop_signal)
                if not _wait_for_exit(process, timeout=15):
                    process.kill()
                    _wait_for_exit(process, timeout=5)
        if self._popen:
            self._popen.poll()
        self._pid_file.unlink(missing_ok=True)


def _wait_for_exit(process: psutil.Process, timeout: float) -> bool:
    def has_exited() -> bool:
        # A killed process shows as a zombie while its other threads are still ending, and those hold its ports.
        return not process.is_running() or (process.status() == psutil.STATUS_ZOMBIE and process.num_threads() <= 1)

    return _wait_until(has_exited, timeout=timeout, interval=0.02)


def _wait_until(condition: Callable[[], bool], *, timeout: float, interval: float) -> bool:
    """Poll a condition, and return whether it became true within `timeout` seconds."""
    deadline = time.monotonic() + timeout
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(interval)
    return True


def _stop_with_parent(stop_signal: signal.Signals) -> Callable[[], None] | None:
    """Return a `preexec_fn` that has Linux signal the child when the thread that started it ends."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(stop_signal))


def is_free(port: int) -> bool:
    """Return whether a port on loopback can be bound."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
        return True


def free_port() -> int:
    """Return a free port below the kernel's ephemeral range, so that no outgoing connection takes it meanwhile."""
    while not is_free(port := random.SystemRandom().randrange(12_000, 32_000)):
        pass
    return port
