"""The effect that sends an email.

SMTP has no idempotency keys and no way to look a message up, so a person has to resolve an unknown outcome.
"""

from dataclasses import dataclass, field
from email.errors import MessageError
from email.headerregistry import Address
from email.message import EmailMessage
from email.utils import formatdate

from pydantic import BaseModel

from activities.events import RecipientsRefused
from activities.smtp_gateway import RefusedRecipient, SmtpUrl, submit
from stepwell import Attempt, Refused, Transaction, effect


@dataclass(frozen=True)
class MailServer:
    """The worker's mail settings, as a resource."""

    url: str | None = field(repr=False)
    sender: str


class Email(BaseModel):
    """A plain-text email."""

    to: list[str]
    subject: str
    body: str


@effect(irreversible=True)
def send_email(attempt: Attempt, email: Email) -> list[RefusedRecipient] | None:
    """Send an email.

    Return the recipients that the server refused while it accepted others, or `None` if it accepted them all.
    """
    server = attempt.resource(MailServer)
    if not server.url:
        raise Refused("mail_not_configured", "set SMTP_URL for the worker")
    return submit(attempt, SmtpUrl.parse(server.url), _compose(email, server.sender, attempt.key)) or None


@send_email.after
async def announce_refused(tx: Transaction, email: Email, refused: list[RefusedRecipient] | None) -> None:
    """Publish an event if the server refused some of the recipients."""
    if refused:
        tx.emit(RecipientsRefused(subject=email.subject.replace("\0", ""), recipients=refused))


def _compose(email: Email, sender: str, key: str) -> EmailMessage:
    message = EmailMessage()
    try:
        message["To"] = [Address(addr_spec=address) for address in dict.fromkeys(map(str.strip, email.to))]
        # A line break in the subject would begin a new header.
        message["Subject"] = " ".join(email.subject.replace("\0", "").split())
        message["From"], message["Date"] = sender, formatdate()
        message["Message-ID"] = f"<{key}@{message['From'].addresses[0].domain}>"
        message.set_content(email.body.replace("\0", ""), cte="quoted-printable")
    except (ValueError, IndexError, MessageError):
        raise Refused("undeliverable", "an address is not valid") from None
    if not email.to:
        raise Refused("undeliverable", "it has no recipient")
    return message
