"""Server processes that do not outlive whoever started them."""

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
_PATIENCE_SECONDS = 60


class Process:
    """One server, with its log and a note of its process id in `folder`."""

    def __init__(self, name: str, folder: Path, stop_signal: signal.Signals) -> None:
        self.name = name
        self.log = folder / f"{name.lower()}.log"
        self._note = folder / f"{name.lower()}.pid"
        self._stop_signal = stop_signal
        self._popen: subprocess.Popen[bytes] | None = None

    @property
    def pid(self) -> int:
        assert self._popen
        return self._popen.pid

    @property
    def running(self) -> bool:
        return self._popen is not None and self._popen.poll() is None

    def start(self, command: Sequence[object], is_ready: Callable[[], bool], **options: Any) -> None:
        """Call this from a thread that lives as long as the server should: Linux ties the two together."""
        with self.log.open("ab") as log:
            self._popen = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,  # so that Ctrl-C reaches only us, and we stop things in order
                preexec_fn=_stop_with_parent(self._stop_signal),
                **options,
            )
        self._note.write_text(json.dumps([self.pid, psutil.Process(self.pid).create_time()]))
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not is_ready():
            if not self.running or time.monotonic() > deadline:
                raise SetupError(f"{self.name} did not start. {self.last_words()}")
            time.sleep(0.05)

    def last_words(self) -> str:
        lines = self.log.read_text(errors="replace").strip().splitlines()
        return f"The end of {self.log}:\n" + "\n".join(lines[-5:])

    def stop(self, how: signal.Signals | None = None) -> None:
        """Stop this server, or the one that a killed parent left behind in the same folder."""
        with suppress(FileNotFoundError, ValueError, psutil.NoSuchProcess):
            pid, started = json.loads(self._note.read_text())
            process = psutil.Process(pid)
            # Process ids are reused, so the time of its start must match too.
            if abs(process.create_time() - started) < 1:
                process.send_signal(how or self._stop_signal)
                if not _ends(process, within=15):
                    process.kill()
                    _ends(process, within=5)
        if self._popen:
            self._popen.poll()
        self._note.unlink(missing_ok=True)


def _ends(process: psutil.Process, within: float) -> bool:
    deadline = time.monotonic() + within
    # A killed process shows as a zombie while its other threads are still ending, and those hold its ports.
    while process.is_running() and (process.status() != psutil.STATUS_ZOMBIE or process.num_threads() > 1):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def _stop_with_parent(how: signal.Signals) -> Callable[[], None] | None:
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(how))


def is_free(port: int) -> bool:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, port))
        except OSError:
            return False
        return True


def free_port() -> int:
    """One from below the range that the kernel hands out, where an outgoing connection cannot take it meanwhile."""
    while not is_free(port := random.SystemRandom().randrange(12_000, 32_000)):
        pass
    return port
