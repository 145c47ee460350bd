"""The sink for HTTP webhooks, signed as Standard Webhooks specifies: `https://example.com/events#secret=whsec_...`."""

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
from stepwell.relay.brokers.address import Address
from stepwell.relay.message import CONTENT_TYPE, Message
from stepwell.relay.sink import Gone, Sink, Unavailable, Undeliverable
from stepwell.timing.durations import Duration

_BAD_EVENT_STATUSES = (400, 413, 415, 422)
# These statuses say that the receiver is down or misconfigured, which is no reason to give up on an event.
_OUTAGE_STATUSES = (401, 403, 404, 405, 503)
_OVERLOAD_STATUSES = (429, 502, 504)
_OVERLOAD_PAUSE_SECONDS = 1.0
# The schedule lasts about three days. The first retries come soon, because the key's later events wait meanwhile.
_DEFAULT_RETRY_SCHEDULE = "1s,5s,30s,5m,30m,2h,5h,10h,14h,20h,24h"


class WebhookSink(Sink):
    """Posts one request for each event, since a signature covers one id. Different keys are sent concurrently."""

    timeout = 15.0
    max_outage_delay = 300.0

    def __init__(self, address: Address) -> None:
        self._signers = _signers(address)
        self.retry_delays = _retry_delays(address)
        try:
            self._url = httpx.URL(address.parts._replace(fragment="").geturl())
        except httpx.InvalidURL:
            raise address.malformed_error("https://example.com/events") from None
        if not self._url.host:
            raise address.malformed_error("https://example.com/events")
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
        status, retry_after = response.status_code, _parse_retry_after(response.headers.get("retry-after", ""))
        reason = f"the receiver answered {status}"
        if status == HTTPStatus.GONE:
            raise Gone(reason)
        if status in _OVERLOAD_STATUSES:
            raise Unavailable(reason, retry_after=retry_after or _OVERLOAD_PAUSE_SECONDS)
        if status in _OUTAGE_STATUSES:
            raise Unavailable(reason, retry_after=retry_after)
        if status in _BAD_EVENT_STATUSES:
            return {message.id: Undeliverable(reason)}
        return {message.id: Unavailable(reason, retry_after=retry_after)}

    async def close(self) -> None:
        await self._client.aclose()


def _signers(address: Address) -> list[Webhook]:
    """Return a signer for each secret. During a rotation there are two, and the receiver accepts either signature."""
    configured = ",".join(address.secrets) or os.environ.get("STEPWELL_WEBHOOK_SECRET", "")
    # A space separates secrets only before `whsec_`, since a long secret in base64 may be wrapped over lines.
    secrets = re.split(r"\s*,\s*|\s+(?=whsec_)", configured.strip())
    try:
        return [Webhook(secret) for secret in secrets]
    except (EmptyWebhookSecretError, ValueError):
        raise SetupError(
            f"{address.name} needs a secret to sign with: whsec_ and then base64, or several with commas between. "
            "Set STEPWELL_WEBHOOK_SECRET, or add #secret=... to its URL."
        ) from None


def _retry_delays(address: Address) -> list[float]:
    try:
        delays = TypeAdapter(list[Duration]).validate_python(
            address.settings.get("retries", _DEFAULT_RETRY_SCHEDULE).split(",")
        )
    except ValidationError:
        raise address.malformed_error("https://example.com/events#retries=5s,5m,2h") from None
    return [delay.total_seconds() for delay in delays]


def _parse_retry_after(retry_after: str) -> float | None:
    """Return the seconds that a Retry-After header asks for, as a number or a date, or `None` if it is neither."""
    try:
        if retry_after.replace(".", "", 1).isdigit():
            return float(retry_after)
        when = parsedate_to_datetime(retry_after)
        return max(0.0, (when.replace(tzinfo=when.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
    except (ValueError, OverflowError):
        return None


open_sink = WebhookSink
