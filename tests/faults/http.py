"""An HTTP server on loopback whose answers a test decides."""

import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from stepwell.local.process import LOOPBACK


@contextmanager
def http_server(answer):
    """`answer(body, headers)` gives a status, perhaps with headers and a body, or `None` to hang up. Gives the port."""

    class Receiver(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def do_GET(self):
            self.do_POST()

        def do_POST(self):
            headers = dict(self.headers) | {":method": self.command, ":path": self.path}
            given = answer(self.rfile.read(int(self.headers.get("content-length", 0))), headers)
            if given is None:
                self.close_connection = True
                return
            status, headers, body = (*given, {}, b"")[:3] if len(given) == 1 else (*given, b"")[:3]
            self.send_response(status)
            for name, value in (headers | {"content-length": len(body)}).items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

        def handle_error(self, *_):
            if not isinstance(sys.exception(), OSError):  # a relay that was killed in mid-request
                super().handle_error(*_)

    with Server((LOOPBACK, 0), Receiver) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield server.server_port
        server.shutdown()
