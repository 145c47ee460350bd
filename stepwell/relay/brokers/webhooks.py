"""HTTP webhooks, signed as Standard Webhooks says: `https://example.com/events#secret=whsec_...`."""

import os
import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus

import httpx
from pydantic import TypeAdapter, ValidationError
from standardwebhooks.webhooks import EmptyWebhookSecretError, Webhook

from stepwell.errors import SetupError
from stepwell.relay.brokers import Address
from stepwell.relay.message import CONTENT_TYPE, Message
from stepwell.relay.sink import Gone, Sink, Unavailable, Undeliverable
from stepwell.timing.durations import Duration

_ABOUT_THE_EVENT = (400, 413, 415, 422)
# These say that the receiver is away or is set up wrongly, which is no reason to give up on an event.
_ABOUT_THE_SERVER = (401, 403, 404, 405, 503)
_OVERLOADED = (429, 502, 504)
_OVERLOADED_SECONDS = 1.0
# About three days in all. The first come soon, because the later events of the key wait meanwhile.
_RETRIES = "1s,5s,30s,5m,30m,2h,5h,10h,14h,20h,24h"


class WebhookSink(Sink):
    """One request for each event, since a signature covers one id. Keys go side by side."""

    timeout = 15.0
    longest_pause = 300.0

    def __init__(self, address: Address) -> None:
        self._signers = _signers(address)
        self.retry_delays = _retry_delays(address)
        try:
            self._url = httpx.URL(address.parts._replace(fragment="").geturl())
        except httpx.InvalidURL:
            raise address.wrong("https://example.com/events") from None
        if not self._url.host:
            raise address.wrong("https://example.com/events")
        self._client = httpx.AsyncClient(timeout=httpx.Timeout(None, connect=5))

    async def send(self, messages: Sequence[Message]) -> Mapping[str, Exception] | None:
        [message] = messages
        now = datetime.now(UTC)
        headers = {
            "content-type": CONTENT_TYPE,
            "webhook-id": message.id,
            "webhook-timestamp": str(int(now.timestamp())),
            "webhook-signature": " ".join(
                signer.sign(message.id, now, message.body.decode()) for signer in self._signers
            ),
        }
        headers |= {name: message.headers[name] for name in ("traceparent", "tracestate") if name in message.headers}
        response = await self._client.post(self._url, content=message.body, headers=headers)
        if response.is_success:
            return None
        status, retry_after = response.status_code, _seconds(response.headers.get("retry-after", ""))
        why = f"the receiver answered {status}"
        if status == HTTPStatus.GONE:
            raise Gone(why)
        if status in _OVERLOADED:
            raise Unavailable(why, retry_after=retry_after or _OVERLOADED_SECONDS)
        if status in _ABOUT_THE_SERVER:
            raise Unavailable(why, retry_after=retry_after)
        if status in _ABOUT_THE_EVENT:
            return {message.id: Undeliverable(why)}
        return {message.id: Unavailable(why, retry_after=retry_after)}

    async def close(self) -> None:
        await self._client.aclose()


def _signers(address: Address) -> list[Webhook]:
    """One for each secret. During a rotation there are two, and the receiver accepts either signature."""
    given = ",".join(address.secrets) or os.environ.get("STEPWELL_WEBHOOK_SECRET", "")
    # Not at every space, since a long secret in base64 may be wrapped over lines.
    secrets = re.split(r"\s*,\s*|\s+(?=whsec_)", given.strip())
    try:
        return [Webhook(secret) for secret in secrets]
    except (EmptyWebhookSecretError, ValueError):
        raise SetupError(
            f"{address.name} needs a secret to sign with: whsec_ and then base64, or several with commas between. "
            "Set STEPWELL_WEBHOOK_SECRET, or add #secret=... to its URL."
        ) from None


def _retry_delays(address: Address) -> list[float]:
    try:
        delays = TypeAdapter(list[Duration]).validate_python(address.notes.get("retries", _RETRIES).split(","))
    except ValidationError:
        raise address.wrong("https://example.com/events#retries=5s,5m,2h") from None
    return [delay.total_seconds() for delay in delays]


def _seconds(retry_after: str) -> float | None:
    """The header is a number of seconds, or a date."""
    try:
        if retry_after.replace(".", "", 1).isdigit():
            return float(retry_after)
        when = parsedate_to_datetime(retry_after)
        return max(0.0, (when.replace(tzinfo=when.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
    except (ValueError, OverflowError):
        return None


open_sink = WebhookSink
