"""A real SMTP server on loopback, aiosmtpd, that fails as it is told."""

from contextlib import contextmanager
from email import message_from_bytes, policy

from aiosmtpd.controller import Controller

from stepwell.local.process import LOOPBACK, free_port

HANG_UP = "takes the message, and hangs up before it says so"


class Postbox:
    def __init__(self, port):
        self.url = f"smtp://{LOOPBACK}:{port}"
        self.messages = []
        self.fates = []
        """For each of the next messages, a reply that refuses it, or `HANG_UP`."""

    async def handle_DATA(self, server, _session, envelope):  # noqa: N802
        fate = self.fates.pop(0) if self.fates else None
        if fate in (None, HANG_UP):
            self.messages.append(message_from_bytes(envelope.original_content, policy=policy.default))
        if fate == HANG_UP:
            server.transport.abort()
        return fate or "250 OK"


@contextmanager
def smtp_server():
    port = free_port()
    postbox = Postbox(port)
    controller = Controller(postbox, hostname=LOOPBACK, port=port, server_hostname="localhost", ready_timeout=60)
    controller.start()
    try:
        yield postbox
    finally:
        controller.stop()
