"""What every request passes before any route sees it, so that no route can forget a check."""

from functools import partial
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stepwell.store import web_sessions
from stepwell.web import codec
from stepwell.web.approvals import Desk
from stepwell.web.rendering import OUTAGES, STYLE_HASH, refusal, unavailable

MOST_BYTES = 64 * 1024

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
    def __init__(self, app: ASGIApp, desk: Desk) -> None:
        self._app, self._desk = app, desk
        self._codec_turns = codec.Turns()
        ui = urlsplit(desk.temporal_ui or "")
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
        request = Request(scope, receive)
        try:
            await self._identify(request)
        except OUTAGES as error:
            return await unavailable(request, error)(scope, receive, send)
        person = request.state.person
        if scope["path"] not in _OPEN and not (person and person.may_read):
            denied = (403, f"{person.name} may not read this.") if person else (401, "This needs a valid token.")
            return await refusal(request, *denied)(scope, receive, send)
        if request.method not in ("GET", "HEAD") and self._is_from_another_site(request):
            return await refusal(request, 403, "Another site sent this, so nothing was done.")(scope, receive, send)
        if _is_codec(scope):
            return await self._pass_on_in_turn(request, send)
        return await self._pass_on(request, send, MOST_BYTES)

    async def _identify(self, request: Request) -> None:
        state, access = request.state, self._desk.access
        state.person, state.has_session = access.person(request), False
        if state.person or request.scope["path"] in _OPEN:
            return
        if session := access.session(request):
            state.has_session = await self._desk.run(partial(web_sessions.is_open, session_id=session.id))
            state.person = session.person if state.has_session else None

    async def _pass_on_in_turn(self, request: Request, send: Send) -> None:
        """A request that waits has not had its body read, and so takes little memory."""
        is_answering = False

        async def send_and_note(message: Message) -> None:
            nonlocal is_answering
            is_answering = True
            await send(message)

        if self._codec_turns.is_full:
            response = refusal(request, 503, "Too many requests are waiting for the codec. It is safe to try again.")
            response.headers["retry-after"] = "1"
            return await response(request.scope, request.receive, send)
        try:
            async with self._codec_turns.take():
                await self._pass_on(request, send_and_note, codec.MOST_BODY_BYTES)
        except TimeoutError:
            # The server closes the connection of an answer that is left unfinished.
            if not is_answering:
                response = refusal(request, 408, f"A request to the codec may take {codec.TURN_SECONDS} seconds.")
                await response(request.scope, request.receive, send)
        return None

    async def _pass_on(self, request: Request, send: Send, limit: int) -> None:
        scope, receive, body = request.scope, request.receive, bytearray()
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
