"""The checks that every request passes before it reaches a route, so that no route can forget one."""

from functools import partial
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stepwell.store import web_sessions
from stepwell.web import codec
from stepwell.web.approvals import ApprovalService
from stepwell.web.rendering import OUTAGE_ERRORS, STYLE_HASH, error_response, outage_response

MAX_BODY_BYTES = 64 * 1024

# The route /login is given a credential, and checks it itself.
_PUBLIC_PATHS = ("/healthz", "/readyz", "/login")
_SECURITY_HEADERS = {
    "content-security-policy": (
        f"default-src 'none'; style-src '{STYLE_HASH}'; img-src data:; form-action 'self'; frame-ancestors 'none'; "
        "base-uri 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cache-control": "no-store",
}


class SecurityMiddleware:
    """Authenticates requests, blocks cross-site writes, limits the size of bodies, and adds security headers."""

    def __init__(self, app: ASGIApp, service: ApprovalService) -> None:
        self._app = app
        self._service = service
        self._codec_limiter = codec.ConcurrencyLimiter()
        ui = urlsplit(service.temporal_ui or "")
        self._ui_origins = [f"{ui.scheme}://{ui.netloc}"] if ui.netloc else []
        self._check_with_cors = CORSMiddleware(
            self._check,
            allow_origins=self._ui_origins,
            allow_methods=["POST"],
            allow_headers=["authorization", "authorization-extras", "x-namespace"],
            allow_credentials=True,
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        if scope["type"] == "http":
            handle = self._check_with_cors if _is_codec(scope) else self._check
            await handle(scope, receive, send_with_headers)

    async def _check(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope, receive)
        try:
            await self._authenticate(request)
        except OUTAGE_ERRORS as error:
            return await outage_response(request, error)(scope, receive, send)
        person = request.state.person
        if scope["path"] not in _PUBLIC_PATHS:
            if not person:
                return await error_response(request, 401, "This needs a valid token.")(scope, receive, send)
            if not person.may_read:
                return await error_response(request, 403, f"{person.name} may not read this.")(scope, receive, send)
        if request.method not in ("GET", "HEAD") and self._is_cross_site(request):
            response = error_response(request, 403, "Another site sent this, so nothing was done.")
            return await response(scope, receive, send)
        if _is_codec(scope):
            return await self._forward_to_codec(request, send)
        return await self._forward(request, send, MAX_BODY_BYTES)

    async def _authenticate(self, request: Request) -> None:
        """Set `person` and `has_session` in the request's state."""
        state, access = request.state, self._service.access
        state.person, state.has_session = access.person(request), False
        if state.person or request.scope["path"] in _PUBLIC_PATHS:
            return
        if session := access.session(request):
            state.has_session = await self._service.run(partial(web_sessions.is_open, session_id=session.id))
            state.person = session.person if state.has_session else None

    async def _forward_to_codec(self, request: Request, send: Send) -> None:
        """Forward a codec request once it has a slot. Until then its body is unread, so it takes little memory."""
        has_started_response = False

        async def send_and_track(message: Message) -> None:
            nonlocal has_started_response
            has_started_response = True
            await send(message)

        if self._codec_limiter.is_full:
            response = error_response(
                request, 503, "Too many requests are waiting for the codec. It is safe to try again."
            )
            response.headers["retry-after"] = "1"
            return await response(request.scope, request.receive, send)
        try:
            async with self._codec_limiter.slot():
                await self._forward(request, send_and_track, codec.MAX_BODY_BYTES)
        except TimeoutError:
            # The server closes the connection of a response that is left unfinished.
            if not has_started_response:
                response = error_response(
                    request, 408, f"A request to the codec may take {codec.REQUEST_TIMEOUT_SECONDS} seconds."
                )
                await response(request.scope, request.receive, send)
        return None

    async def _forward(self, request: Request, send: Send, limit: int) -> None:
        """Read the whole body, and call the app unless the body is larger than `limit`."""
        scope, receive, body = request.scope, request.receive, bytearray()
        try:
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    return await error_response(request, 413, f"A body may have {limit:,} bytes.")(scope, receive, send)
        except ClientDisconnect:
            return None
        unread = [{"type": "http.request", "body": bytes(body)}]

        async def replay_body() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, replay_body, send)

    def _is_cross_site(self, request: Request) -> bool:
        """Return whether a browser sent the request on behalf of another site.

        Browsers say where a request comes from, and other programs carry no cookie that a site could borrow.
        """
        origin, site = request.headers.get("origin"), request.headers.get("sec-fetch-site")
        if _is_codec(request.scope) and origin in self._ui_origins:
            return False
        if site:
            return site not in ("same-origin", "none")
        return origin is not None and origin.partition("://")[2] != request.headers.get("host")


def _is_codec(scope: Scope) -> bool:
    return str(scope["path"]).startswith("/codec/")
