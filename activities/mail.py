"""The effect that sends an email. SMTP has no idempotency keys and no way to ask, so a doubt goes to a person."""

import smtplib
import ssl
from contextlib import suppress
from dataclasses import dataclass, field
from email.errors import MessageError
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import formatdate
from urllib.parse import unquote, urlsplit

from pydantic import BaseModel

from stepwell import Attempt, NotDone, Refused, StepwellError, effect

PORTS = {"smtp": 587, "smtps": 465}
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


@dataclass(frozen=True)
class MailServer:
    url: str | None = field(repr=False)
    sender: str


class Email(BaseModel):
    to: list[str]
    subject: str
    body: str


@effect(irreversible=True)
def send_email(attempt: Attempt, email: Email) -> None:
    """Send an email."""
    server = attempt.resource(MailServer)
    if not server.url:
        raise Refused("mail_not_configured", "set SMTP_URL for the worker")
    message = _compose(email, server.sender, attempt.key)
    try:
        connection = _connect(server.url, attempt.seconds_left)
    except smtplib.SMTPAuthenticationError as error:
        raise _meaning_of(error.smtp_code, "the user name or password in SMTP_URL", final=StepwellError) from None
    except OSError as error:
        raise NotDone(f"cannot reach the mail server: {error}") from None
    try:
        # Any other error may have come after the server took the message.
        connection.send_message(message)
    except smtplib.SMTPRecipientsRefused as error:
        raise _meaning_of(min(code for code, _ in error.recipients.values()), "every recipient") from None
    except (smtplib.SMTPSenderRefused, smtplib.SMTPDataError) as error:
        raise _meaning_of(error.smtp_code, "the message") from None
    except smtplib.SMTPNotSupportedError:
        raise Refused("undeliverable", "the mail server takes only ASCII addresses") from None
    finally:
        with suppress(OSError):
            connection.quit()
        connection.close()


def _compose(email: Email, sender: str, key: str) -> EmailMessage:
    message = EmailMessage()
    try:
        message["To"] = [Address(addr_spec=address.strip()) for address in email.to]
        message["Subject"] = " ".join(email.subject.replace("\0", "").split())  # a line break would begin a new header
        message["From"], message["Date"] = sender, formatdate()
        message["Message-ID"] = f"<{key}@{message['From'].addresses[0].domain}>"
        message.set_content(email.body.replace("\0", ""), cte="quoted-printable")
    except (ValueError, IndexError, MessageError):
        raise Refused("undeliverable", "an address is not valid") from None
    if not email.to:
        raise Refused("undeliverable", "it has no recipient")
    return message


def _connect(url: str, timeout: float) -> smtplib.SMTP:
    parts = urlsplit(url)
    host, port = parts.hostname or "", parts.port or PORTS[parts.scheme]
    if parts.scheme == "smtps":
        connection: smtplib.SMTP = smtplib.SMTP_SSL(host, port, timeout=timeout, context=ssl.create_default_context())
    else:
        connection = smtplib.SMTP(host, port, timeout=timeout)
    try:
        connection.ehlo_or_helo_if_needed()
        # A password never crosses a network in clear.
        if parts.scheme == "smtp" and host not in _LOOPBACK and (parts.username or connection.has_extn("starttls")):
            connection.starttls(context=ssl.create_default_context())
        if parts.username:
            connection.login(unquote(parts.username), unquote(parts.password or ""))
    except OSError:
        connection.close()
        raise
    return connection


def _meaning_of(code: int, what: str, final: type[StepwellError] = Refused) -> Exception:
    why = f"the mail server refused {what} ({code})"
    if code // 100 == 5:
        return Refused("undeliverable", why) if final is Refused else StepwellError(why)
    # smtplib gives -1 for a reply that it cannot read, which may have been a yes.
    return NotDone(why) if code // 100 == 4 else ConnectionError(why)
