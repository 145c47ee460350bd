"""A TCP proxy on loopback that can cut connections, swallow traffic, or lose the answer to a COMMIT."""

import socket
import threading
from contextlib import suppress

from stepwell.local.process import LOOPBACK


class Proxy:
    def __init__(self, target_port):
        self.target_port = target_port
        self._listener = socket.create_server((LOOPBACK, 0))
        self.port = self._listener.getsockname()[1]
        self.turned_away = 0
        self.acknowledgements_lost = 0
        self.lose_acknowledgements = 0
        self._sockets = set()
        self._is_cut = False
        self._flowing = threading.Event()
        self._flowing.set()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.cut()
        self._flowing.set()
        _close(self._listener)

    def cut(self):
        """Reset every connection, and each new one."""
        self._is_cut = True
        for connection in list(self._sockets):
            _close(connection)

    def go_silent(self):
        """Keep connections open, and pass nothing on."""
        self._flowing.clear()

    def restore(self):
        self._is_cut = False
        self._flowing.set()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                try:
                    if self._is_cut:
                        raise ConnectionError
                    server = socket.create_connection((LOOPBACK, self.target_port))
                except OSError:
                    self.turned_away += 1
                    _close(client)
                    continue
                self._sockets |= {client, server}
                for source, sink in ((client, server), (server, client)):
                    threading.Thread(target=self._pump, args=(source, sink), daemon=True).start()

    def _pump(self, source, sink):
        with suppress(OSError):  # a cut may close the socket at any moment
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65536):
                self._flowing.wait()
                # Postgres's "command complete" message for a commit.
                if self.lose_acknowledgements and b"C\0\0\0\x0bCOMMIT\0" in data:
                    self.lose_acknowledgements -= 1
                    self.acknowledgements_lost += 1
                    break
                sink.sendall(data)
        self._flowing.wait()
        for connection in (source, sink):
            _close(connection)
            self._sockets.discard(connection)


def _close(connection):
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)
    connection.close()
