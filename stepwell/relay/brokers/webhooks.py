"""HTTP webhooks, signed as Standard Webhooks says: `https://example.com/events#secret=whsec_...`."""

import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import httpx
from standardwebhooks.webhooks import EmptyWebhookSecretError, Webhook

from stepwell.errors import SetupError
from stepwell.relay.brokers import Address
from stepwell.relay.message import CONTENT_TYPE, Message
from stepwell.relay.sink import Sink, Unavailable, Undeliverable

# Others, such as 401 and 404, say that the receiver is set up wrongly, which is no reason to give up on an event.
_ABOUT_THE_EVENT = (400, 413, 415, 422)
_ABOUT_THE_SERVER = (401, 403, 404, 405, 410, 429, 502, 503)


class WebhookSink(Sink):
    """One request for each event, since a signature covers one id. Keys go side by side."""

    timeout = 15.0

    def __init__(self, address: Address) -> None:
        secret = address.notes.get("secret") or os.environ.get("STEPWELL_WEBHOOK_SECRET", "").strip()
        try:
            self._signer = Webhook(secret)
            self._url = httpx.URL(address.parts._replace(fragment="").geturl())
        except (EmptyWebhookSecretError, ValueError):
            raise SetupError(
                f"{address.name} needs a secret to sign with: whsec_ and then base64. "
                "Set STEPWELL_WEBHOOK_SECRET, or add #secret=... to its URL."
            ) from None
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
            "webhook-signature": self._signer.sign(message.id, now, message.body.decode()),
        }
        headers |= {name: message.headers[name] for name in ("traceparent", "tracestate") if name in message.headers}
        response = await self._client.post(self._url, content=message.body, headers=headers)
        if response.is_success:
            return None
        why = f"the receiver answered {response.status_code}"
        if response.status_code in _ABOUT_THE_EVENT:
            return {message.id: Undeliverable(why)}
        error = Unavailable(why, retry_after=_seconds(response.headers.get("retry-after", "")))
        if response.status_code in _ABOUT_THE_SERVER:
            raise error
        return {message.id: error}

    async def close(self) -> None:
        await self._client.aclose()


def _seconds(retry_after: str) -> float | None:
    """The header is a number of seconds, or a date."""
    try:
        if retry_after.replace(".", "", 1).isdigit():
            return float(retry_after)
        when = parsedate_to_datetime(retry_after)
        return max(0.0, (when.replace(tzinfo=when.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
    except ValueError:
        return None


open_sink = WebhookSink
