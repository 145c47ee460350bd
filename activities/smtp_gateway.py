"""Submit a message to the server that SMTP_URL names, and classify each reply by whether the message was sent."""

import smtplib
import ssl
from base64 import b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from email import policy
from email.message import EmailMessage
from typing import Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel

from stepwell import Attempt, NotDone, Refused, StepwellError

_PORTS = {"smtp": 587, "smtps": 465}
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_STARTTLS: dict[str, Literal["required", "off"] | None] = {
    "": None,
    "starttls=required": "required",
    "starttls=off": "off",
}
# RFC 3207 and RFC 4954: the server wants TLS or a login, or rejects this login.
_AUTH_OR_TLS_CODES = (530, 534, 535, 538)
_MIN_SECONDS_TO_SEND = 0.01
_QUIT_TIMEOUT_SECONDS = 1


class RefusedRecipient(BaseModel):
    """A recipient that the mail server refused, with the server's reply."""

    address: str
    code: int
    reply: str

    @property
    def is_temporary(self) -> bool:
        """Whether the server might accept this recipient later."""
        return self.code // 100 != 5


@dataclass(frozen=True)
class SmtpUrl:
    """The parts of SMTP_URL."""

    host: str
    port: int
    is_smtps: bool
    starttls: Literal["required", "off"] | None
    user: str = field(repr=False)
    password: str = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Parse a URL. The `ValueError` for an invalid one quotes none of it, because it may hold a password."""
        try:
            parts = urlsplit(url)
            is_usable = parts.scheme in _PORTS and parts.hostname and parts.port != 0
        except ValueError:
            is_usable = False
        if not is_usable:
            raise ValueError("must be like smtp://user:password@host:587 or smtps://host")
        # Ignoring a misspelt option could send mail unencrypted that was meant to be encrypted.
        if parts.query not in _STARTTLS or parts.fragment or (parts.query and parts.scheme == "smtps"):
            raise ValueError("takes only ?starttls=required or ?starttls=off, and only after smtp://")
        return cls(
            host=parts.hostname or "",
            port=parts.port or _PORTS[parts.scheme],
            is_smtps=parts.scheme == "smtps",
            starttls=_STARTTLS[parts.query],
            user=unquote(parts.username or ""),
            password=unquote(parts.password or ""),
        )


def submit(attempt: Attempt, url: SmtpUrl, message: EmailMessage) -> list[RefusedRecipient]:
    """Send a message to the recipients that the server accepts, and return the others. Raise if it accepts none."""
    sender = message["From"].addresses[0].addr_spec
    recipients = [address.addr_spec for address in message["To"].addresses]
    is_utf8 = not "".join([sender, *recipients]).isascii()
    content = message.as_bytes(policy=policy.SMTPUTF8 if is_utf8 else policy.SMTP)
    try:
        connection = _connect(url, attempt.seconds_left)
    except OSError as error:
        raise _unreachable(error) from None
    try:
        try:
            _start_tls(connection, url)
            _log_in(connection, url)
            _send_mail_from(connection, sender, len(content), is_utf8=is_utf8)
            refused = _send_rcpt_to(connection, recipients)
        except OSError as error:
            raise _unreachable(error) from None
        # The socket's timeout is for each reply, so a slow server can use up the attempt before this point.
        if attempt.seconds_left < _MIN_SECONDS_TO_SEND:
            raise NotDone("the mail server was too slow to take the message in time")
        _send_data(connection, content)
        return refused
    finally:
        with suppress(OSError):
            if connection.sock:
                connection.sock.settimeout(_QUIT_TIMEOUT_SECONDS)
                connection.quit()
        connection.close()


def _connect(url: SmtpUrl, timeout: float) -> smtplib.SMTP:
    if url.is_smtps:
        # smtplib's own context checks no certificate.
        return smtplib.SMTP_SSL(url.host, url.port, timeout=timeout, context=ssl.create_default_context())
    return smtplib.SMTP(url.host, url.port, timeout=timeout)


def _start_tls(connection: smtplib.SMTP, url: SmtpUrl) -> None:
    connection.ehlo_or_helo_if_needed()
    if url.is_smtps or not _needs_starttls(connection, url):
        return
    if not connection.has_extn("starttls"):
        raise NotDone("the mail server does not offer STARTTLS. To send in clear, end SMTP_URL with ?starttls=off")
    connection.starttls(context=ssl.create_default_context())
    connection.ehlo_or_helo_if_needed()


def _needs_starttls(connection: smtplib.SMTP, url: SmtpUrl) -> bool:
    if url.starttls:
        return url.starttls == "required"
    is_offered = connection.has_extn("starttls")
    if url.host in _LOOPBACK:
        # A local mail server seldom has a certificate that can be verified, so use TLS only if a login requires it.
        return is_offered and bool(url.user) and not connection.has_extn("auth")
    # A password never crosses a network unencrypted, unless the URL says so.
    return is_offered or bool(url.user)


def _log_in(connection: smtplib.SMTP, url: SmtpUrl) -> None:
    if not url.user:
        return
    if not connection.has_extn("auth"):
        raise NotDone("SMTP_URL has a user name, and the mail server offers no login on this connection")
    try:
        if (url.user + url.password).isascii():
            code, _ = connection.login(url.user, url.password)
        else:
            # smtplib's login sends only ASCII, although RFC 4616 allows UTF-8.
            code, _ = connection.docmd("AUTH", "PLAIN " + b64encode(f"\0{url.user}\0{url.password}".encode()).decode())
    except smtplib.SMTPAuthenticationError as error:
        code = error.smtp_code
    if code != 235:
        why = f"the mail server refused the user name or password in SMTP_URL ({code})"
        raise StepwellError(why) if code // 100 == 5 else NotDone(why)


def _send_mail_from(connection: smtplib.SMTP, sender: str, size: int, *, is_utf8: bool) -> None:
    options = [f"SIZE={size}"] if connection.has_extn("size") else []
    if is_utf8:
        if not connection.has_extn("smtputf8"):
            raise Refused("undeliverable", "the mail server takes only ASCII addresses")
        options += ["SMTPUTF8", "BODY=8BITMIME"]
    code, _ = connection.mail(sender, options)
    if code // 100 != 2:
        raise _classify_reply(code, "the message")


def _send_rcpt_to(connection: smtplib.SMTP, recipients: list[str]) -> list[RefusedRecipient]:
    refused = []
    for address in recipients:
        code, reply = connection.rcpt(address)
        # These codes concern the connection rather than this recipient. A 421 closes the connection.
        if code == 421 or code in _AUTH_OR_TLS_CODES:
            raise _classify_reply(code, "the message")
        if code // 100 != 2:
            text = " ".join(reply.decode(errors="replace").replace("\0", "").split())
            refused.append(RefusedRecipient(address=address, code=code, reply=text[:200]))
    if len(refused) == len(recipients):
        raise _classify_reply(min(recipient.code for recipient in refused), "every recipient")
    return refused


def _send_data(connection: smtplib.SMTP, content: bytes) -> None:
    """Send the content. An error that is not caught here has an unknown outcome: the server may have the message."""
    try:
        code, _ = connection.data(content)
    except smtplib.SMTPDataError as error:  # The server rejected the DATA command, before any content was sent.
        raise _classify_reply(error.smtp_code, "the message") from None
    if code // 100 in (4, 5):
        raise _classify_reply(code, "the message")
    if code // 100 != 2:
        raise ConnectionError("the mail server's reply to the message cannot be read")


def _unreachable(error: OSError) -> NotDone:
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = "For a private authority, set SSL_CERT_FILE"
        return NotDone(f"the mail server's certificate is not trusted: {error.verify_message.rstrip('.')}. {advice}")
    return NotDone(f"cannot reach the mail server: {error}")


def _classify_reply(code: int, what: str) -> Exception:
    """Return the exception for a rejection: a failure for wrong settings, `Refused` for a 5xx, or else `NotDone`."""
    why = f"the mail server refused {what} ({code})"
    if code in _AUTH_OR_TLS_CODES:
        return StepwellError(f"{why}: it wants a login or TLS. Give SMTP_URL a user name, or ?starttls=required")
    return Refused("undeliverable", why) if code // 100 == 5 else NotDone(why)
