"""A real SMTP server on loopback, aiosmtpd, that fails as it is told."""

from contextlib import contextmanager
from email import message_from_bytes, policy

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from stepwell.local.process import LOOPBACK, free_port

HANG_UP = "takes the message, and hangs up before it says so"


class Postbox:
    def __init__(self, port):
        self.url = f"smtp://{LOOPBACK}:{port}"
        self.messages = []
        self.fates = []
        """For each of the next messages, a reply that refuses it, or `HANG_UP`."""
        self.recipient_fates = {}
        """By address, the replies that refuse it the next times that it is named. `HANG_UP` gives no reply."""
        self.deliveries = []
        """For each message, whom it was taken for, whether over TLS, and whether after a login."""

    async def handle_RCPT(self, server, _session, envelope, address, _options):  # noqa: N802
        if fates := self.recipient_fates.get(address):
            if fates[0] == HANG_UP:
                server.transport.abort()
            return fates.pop(0)
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        fate = self.fates.pop(0) if self.fates else None
        if fate in (None, HANG_UP):
            self.messages.append(message_from_bytes(envelope.original_content, policy=policy.default))
            is_encrypted = server.transport.get_extra_info("ssl_object") is not None
            self.deliveries.append((envelope.rcpt_tos, is_encrypted, bool(session.authenticated)))
        if fate == HANG_UP:
            server.transport.abort()
        return fate or "250 OK"


@contextmanager
def smtp_server(login=None, **options):
    """`login` is the user name and password that it takes. The options are aiosmtpd's, such as `tls_context`."""

    def authenticate(_server, _session, _envelope, _mechanism, given):
        return AuthResult(success=(given.login.decode(), given.password.decode()) == login, handled=False)

    port = free_port()
    postbox = Postbox(port)
    options |= {"server_hostname": "localhost", "ready_timeout": 60, "authenticator": authenticate}
    controller = Controller(postbox, hostname=LOOPBACK, port=port, **options)
    controller.start()
    try:
        yield postbox
    finally:
        controller.stop()
