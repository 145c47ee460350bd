"""Serve /healthz, /readyz and /metrics for a long-running command."""

import asyncio
import os
import socket
import threading
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec

from stepwell.errors import MissingExtra, SetupError
from stepwell.plugin import Stepwell
from stepwell.store import queries
from stepwell.telemetry.exporters import start_exporting

ADDRESS_VARIABLE = "STEPWELL_STATUS_ADDRESS"

_CHECK_TIMEOUT_SECONDS = 5


def offset_port(address: str, offset: int) -> str:
    """Add `offset` to the port of an address that `listen` accepts. An empty address and port 0 are unchanged."""
    host, colon, port = address.strip().rpartition(":")
    return f"{host}{colon}{int(port) and int(port) + offset}" if port else ""


def listen(address: str, setting: str) -> socket.socket:
    """Open a listening socket on `host:port`, or on loopback for a bare port. Errors name `setting`."""
    host, colon, port = address.strip().rpartition(":")
    if not (port.isascii() and port.isdigit() and int(port) < 65536):
        raise SetupError(f"{setting} must be a port, or host:port.")
    host = host.strip("[]") if colon else "127.0.0.1"
    try:
        return socket.create_server((host, int(port)), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise SetupError(f"Cannot listen on {address} ({os.strerror(error.errno or 0)}). Change {setting}.") from None


class ProcessStatus:
    """The health of this process. It is ready while `is_working` is set and all its `checks` pass."""

    def __init__(self, plugin: Stepwell) -> None:
        self.is_working = False
        self.checks: dict[str, Callable[[], Awaitable[object]]] = {
            "the database": lambda: plugin.runtime.database.run(queries.namespace)
        }
        self._loop = asyncio.get_running_loop()

    def respond(self, path: str) -> tuple[int, str]:
        """Return the HTTP status and body for a path. This runs on a thread, so it can report a stuck event loop."""
        if path == "/metrics":
            if not find_spec("prometheus_client"):
                return 501, str(MissingExtra("otel"))
            from prometheus_client import generate_latest

            return 200, generate_latest().decode()
        if path not in ("/healthz", "/readyz"):
            return 404, "There are /healthz, /readyz and /metrics."
        if path == "/readyz" and not self.is_working:
            return 503, "starting or stopping"
        checks = self.checks if path == "/readyz" else {"its event loop": lambda: asyncio.sleep(0)}
        for name, check in checks.items():
            future = asyncio.run_coroutine_threadsafe(_as_coroutine(check), self._loop)
            try:
                future.result(_CHECK_TIMEOUT_SECONDS)
            except Exception:
                future.cancel()
                return 503, f"no answer from {name}"
        return 200, "ok"


async def _as_coroutine(check: Callable[[], Awaitable[object]]) -> None:
    await check()


@asynccontextmanager
async def observed(plugin: Stepwell) -> AsyncIterator[ProcessStatus]:
    """Export traces and metrics and serve health probes, if the environment configures them."""
    address, status = os.environ.get(ADDRESS_VARIABLE, "").strip(), ProcessStatus(plugin)
    if start_exporting(prometheus=bool(address and find_spec("prometheus_client"))):
        plugin.observe()
    if not address:
        yield status
        return

    class Probe(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            code, text = status.respond(self.path.partition("?")[0])
            self.send_response(code)
            self.send_header("content-type", "text/plain; version=0.0.4; charset=utf-8")
            self.end_headers()
            self.wfile.write(text.rstrip("\n").encode() + b"\n")

        def log_message(self, *_: object) -> None: ...

    with ThreadingHTTPServer(("", 0), Probe, bind_and_activate=False) as server:
        server.socket.close()
        server.socket = listen(address, ADDRESS_VARIABLE)
        threading.Thread(target=server.serve_forever, args=[0.1], daemon=True).start()
        try:
            yield status
        finally:
            server.shutdown()
