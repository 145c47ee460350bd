"""What every request passes before any route sees it, so that no route can forget a check."""

from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stepwell.web.access import Access
from stepwell.web.rendering import STYLE_HASH, refusal

MOST_BYTES = 64 * 1024
MOST_CODEC_BYTES = 8 * 1024 * 1024

_OPEN = ("/healthz", "/readyz", "/login")  # the last is given a credential, and checks it
_HEADERS = {
    "content-security-policy": (
        f"default-src 'none'; style-src '{STYLE_HASH}'; img-src data:; form-action 'self'; frame-ancestors 'none'; "
        "base-uri 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


class Gate:
    def __init__(self, app: ASGIApp, access: Access, temporal_ui: str | None) -> None:
        self._app, self._access = app, access
        ui = urlsplit(temporal_ui or "")
        self._ui_origins = [f"{ui.scheme}://{ui.netloc}"] if ui.netloc else []
        self._for_the_ui = CORSMiddleware(
            self._admit,
            allow_origins=self._ui_origins,
            allow_methods=["POST"],
            allow_headers=["authorization", "authorization-extras", "x-namespace"],
            allow_credentials=True,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] == "http":
            await (self._for_the_ui if _is_codec(scope) else self._admit)(scope, receive, send_with_headers)

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, body = Request(scope, receive), bytearray()
        request.state.person = person = self._access.person(request)
        if scope["path"] not in _OPEN and not (person and person.may_read):
            denied = (403, f"{person.name} may not read this.") if person else (401, "This needs a valid token.")
            return await refusal(request, *denied)(scope, receive, send)
        if request.method not in ("GET", "HEAD") and self._is_from_another_site(request):
            return await refusal(request, 403, "Another site sent this, so nothing was done.")(scope, receive, send)
        limit = MOST_CODEC_BYTES if _is_codec(scope) else MOST_BYTES
        try:
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    return await refusal(request, 413, f"A body may have {limit:,} bytes.")(scope, receive, send)
        except ClientDisconnect:
            return None
        unread = [{"type": "http.request", "body": bytes(body)}]

        async def receive_again() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, receive_again, send)

    def _is_from_another_site(self, request: Request) -> bool:
        """Browsers say where a request comes from, and other programs carry no cookie that a site could borrow."""
        origin, site = request.headers.get("origin"), request.headers.get("sec-fetch-site")
        if _is_codec(request.scope) and origin in self._ui_origins:
            return False
        if site:
            return site not in ("same-origin", "none")
        return origin is not None and origin.partition("://")[2] != request.headers.get("host")


def _is_codec(scope: Scope) -> bool:
    return str(scope["path"]).startswith("/codec/")
