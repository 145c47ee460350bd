"""Hand a message to the server that SMTP_URL names, and say what each reply means for whether it was sent."""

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
# RFC 3207 and RFC 4954: the server wants TLS or a login, or will not take this login.
_ABOUT_SETTINGS = (530, 534, 535, 538)
_LEAST_SECONDS_TO_SEND = 0.01
_SECONDS_TO_QUIT = 1


class RefusedRecipient(BaseModel):
    """One whom the server did not take a message for, with its reply."""

    address: str
    code: int
    reply: str

    @property
    def is_temporary(self) -> bool:
        return self.code // 100 != 5


@dataclass(frozen=True)
class SmtpUrl:
    host: str
    port: int
    is_smtps: bool
    starttls: Literal["required", "off"] | None
    user: str = field(repr=False)
    password: str = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Raises a `ValueError` that quotes nothing of the URL, which may hold a password."""
        try:
            parts = urlsplit(url)
            is_usable = parts.scheme in _PORTS and parts.hostname and parts.port != 0
        except ValueError:
            is_usable = False
        if not is_usable:
            raise ValueError("must be like smtp://user:password@host:587 or smtps://host")
        # An option that is misspelt and passed over would send in clear what was meant to be encrypted.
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
    """Send it to the recipients that the server takes, and give the others. If it takes none, this raises."""
    sender, recipients = message["From"].addresses[0].addr_spec, [one.addr_spec for one in message["To"].addresses]
    is_utf8 = not "".join([sender, *recipients]).isascii()
    content = message.as_bytes(policy=policy.SMTPUTF8 if is_utf8 else policy.SMTP)
    try:
        connection = _connect(url, attempt.seconds_left)
    except OSError as error:
        raise _unreachable(error) from None
    try:
        try:
            _secure(connection, url)
            _log_in(connection, url)
            _name_sender(connection, sender, len(content), is_utf8=is_utf8)
            refused = _name_recipients(connection, recipients)
        except OSError as error:
            raise _unreachable(error) from None
        # The socket's timeout is for each reply, so a slow server can use up the attempt before this point.
        if attempt.seconds_left < _LEAST_SECONDS_TO_SEND:
            raise NotDone("the mail server was too slow to take the message in time")
        _send_content(connection, content)
        return refused
    finally:
        with suppress(OSError):
            if connection.sock:
                connection.sock.settimeout(_SECONDS_TO_QUIT)
                connection.quit()
        connection.close()


def _connect(url: SmtpUrl, timeout: float) -> smtplib.SMTP:
    if url.is_smtps:
        # smtplib's own context checks no certificate.
        return smtplib.SMTP_SSL(url.host, url.port, timeout=timeout, context=ssl.create_default_context())
    return smtplib.SMTP(url.host, url.port, timeout=timeout)


def _secure(connection: smtplib.SMTP, url: SmtpUrl) -> None:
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
        # A relay on this machine seldom has a certificate that can be checked, so only for the sake of a login.
        return is_offered and bool(url.user) and not connection.has_extn("auth")
    return is_offered or bool(url.user)  # a password does not cross a network in clear unless the URL says so


def _log_in(connection: smtplib.SMTP, url: SmtpUrl) -> None:
    if not url.user:
        return
    if not connection.has_extn("auth"):
        raise NotDone("SMTP_URL has a user name, and the mail server offers no login on this connection")
    try:
        if (url.user + url.password).isascii():
            code, _ = connection.login(url.user, url.password)
        else:
            # smtplib sends only ASCII, where RFC 4616 has UTF-8.
            code, _ = connection.docmd("AUTH", "PLAIN " + b64encode(f"\0{url.user}\0{url.password}".encode()).decode())
    except smtplib.SMTPAuthenticationError as error:
        code = error.smtp_code
    if code != 235:
        why = f"the mail server refused the user name or password in SMTP_URL ({code})"
        raise StepwellError(why) if code // 100 == 5 else NotDone(why)


def _name_sender(connection: smtplib.SMTP, sender: str, size: int, *, is_utf8: bool) -> None:
    options = [f"SIZE={size}"] if connection.has_extn("size") else []
    if is_utf8:
        if not connection.has_extn("smtputf8"):
            raise Refused("undeliverable", "the mail server takes only ASCII addresses")
        options += ["SMTPUTF8", "BODY=8BITMIME"]
    code, _ = connection.mail(sender, options)
    if code // 100 != 2:
        raise _meaning_of(code, "the message")


def _name_recipients(connection: smtplib.SMTP, recipients: list[str]) -> list[RefusedRecipient]:
    refused = []
    for address in recipients:
        code, reply = connection.rcpt(address)
        # Neither is about this recipient: a 421 closes the connection.
        if code == 421 or code in _ABOUT_SETTINGS:
            raise _meaning_of(code, "the message")
        if code // 100 != 2:
            text = " ".join(reply.decode(errors="replace").replace("\0", "").split())
            refused.append(RefusedRecipient(address=address, code=code, reply=text[:200]))
    if len(refused) == len(recipients):
        raise _meaning_of(min(one.code for one in refused), "every recipient")
    return refused


def _send_content(connection: smtplib.SMTP, content: bytes) -> None:
    """Any error that is not caught here may have come after the server took the message."""
    try:
        code, _ = connection.data(content)
    except smtplib.SMTPDataError as error:  # the reply to DATA itself, before any content
        raise _meaning_of(error.smtp_code, "the message") from None
    if code // 100 in (4, 5):
        raise _meaning_of(code, "the message")
    if code // 100 != 2:
        raise ConnectionError("the mail server's reply to the message cannot be read")


def _unreachable(error: OSError) -> NotDone:
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = "For a private authority, set SSL_CERT_FILE"
        return NotDone(f"the mail server's certificate is not trusted: {error.verify_message.rstrip('.')}. {advice}")
    return NotDone(f"cannot reach the mail server: {error}")


def _meaning_of(code: int, what: str) -> Exception:
    why = f"the mail server refused {what} ({code})"
    if code in _ABOUT_SETTINGS:
        return StepwellError(f"{why}: it wants a login or TLS. Give SMTP_URL a user name, or ?starttls=required")
    return Refused("undeliverable", why) if code // 100 == 5 else NotDone(why)
