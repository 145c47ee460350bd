"""A mail server on loopback that delivers nothing, and keeps each message as a file."""

import time
from pathlib import Path

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import SMTP, Envelope, Session

from stepwell.local.process import LOOPBACK, free_port


class Mailbox:
    """An SMTP server on a free port, at `url`, that writes each message to `folder` as an .eml file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._server = Controller(self, hostname=LOOPBACK, port=free_port(), server_hostname="localhost")
        self.url = f"smtp://{LOOPBACK}:{self._server.port}"

    def start(self) -> None:
        """Start the server on a thread of its own."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._server.start()

    def stop(self) -> None:
        """Stop the server."""
        self._server.stop()

    async def handle_DATA(self, _server: SMTP, _session: Session, envelope: Envelope) -> str:  # noqa: N802
        """Save a message. aiosmtpd calls this hook by name."""
        (self.folder / f"{time.time_ns()}.eml").write_bytes(envelope.original_content or b"")
        return "250 Kept in a folder"
