"""A saga's stream as server-sent events."""

import json
import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing
from functools import partial

from fastapi import HTTPException, Request, Response
from fastapi.responses import StreamingResponse

from stepwell.errors import SetupError
from stepwell.ops.following import Follower, chunk_as_json
from stepwell.store import web_sessions
from stepwell.store.streams import Chunk
from stepwell.web.approvals import ApprovalService
from stepwell.web.rendering import OUTAGE_ERRORS

# Proxies close a response that has been silent for 30 or 60 seconds.
KEEP_ALIVE_SECONDS = 15.0


class EventStream:
    """One response, which lasts until the saga ends, the client leaves or the server stops."""

    def __init__(self, request: Request, service: ApprovalService, follower: Follower) -> None:
        self._request, self._service, self._follower = request, service, follower

    async def response(self, *, is_reconnect: bool) -> Response:
        """Return the response once the saga has begun, so that a stream that cannot be read gets an error status."""
        follower = self._follower
        polls = follower.polls()
        while not ((first := await anext(polls)) or follower.status):
            if self._is_stopping() or await self._request.is_disconnected():
                await polls.aclose()
                raise HTTPException(503, "The server is stopping. It is safe to try again.")
        if is_reconnect and follower.has_ended and not first:
            await polls.aclose()
            return Response(status_code=204)  # A browser reconnects until it gets this.
        # The header keeps nginx from holding tokens back.
        headers = {"x-accel-buffering": "no"}
        return StreamingResponse(self._events(first, polls), media_type="text/event-stream", headers=headers)

    async def _events(self, first: list[Chunk], polls: AsyncGenerator[list[Chunk], None]) -> AsyncIterator[str]:
        follower, checked_at = self._follower, time.monotonic()
        async with aclosing(polls):
            yield _as_events(first) or ": open\n\n"
            try:
                async for chunks in polls:
                    if time.monotonic() - checked_at >= KEEP_ALIVE_SECONDS:
                        if await self._has_signed_out():
                            return
                        checked_at = time.monotonic()
                        yield ": keep-alive\n\n"
                    if chunks:
                        yield _as_events(chunks)
                    if self._is_stopping():
                        return
            except SetupError as error:
                yield f"event: problem\ndata: {json.dumps({'detail': str(error)})}\n\n"
            except OUTAGE_ERRORS:
                return  # The client reconnects, and its request is then answered and logged as in any outage.
            else:
                yield f"id: {follower.position}\nevent: done\ndata: {json.dumps({'status': follower.status})}\n\n"

    def _is_stopping(self) -> bool:
        return bool(self._request.app.state.stopping.is_set())

    async def _has_signed_out(self) -> bool:
        session = self._service.access.session(self._request)
        if not (session and self._request.state.has_session):
            return False
        return not await self._service.run(partial(web_sessions.is_open, session_id=session.id))


def _as_events(chunks: list[Chunk]) -> str:
    """The events have no names: a browser would take one that is named `error` for a failed connection."""
    return "".join(f"id: {chunk.position}\ndata: {chunk_as_json(chunk)}\n\n" for chunk in chunks)
