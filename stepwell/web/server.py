"""The web app, and the server that runs it."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from importlib.metadata import version

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from stepwell.errors import NotFound, SetupError, Unconfigured
from stepwell.execution.transactions import logger
from stepwell.store import keys, queries
from stepwell.store.errors import describe
from stepwell.web import api, pages
from stepwell.web.approvals import AtDesk, Desk
from stepwell.web.middleware import Gate
from stepwell.web.rendering import OUTAGES, refusal, unavailable


def create_app(desk: Desk) -> ASGIApp:
    app = FastAPI(title="Stepwell", version=version("stepwell"), docs_url=None, redoc_url=None)
    app.state.desk = desk
    app.include_router(api.router)
    app.include_router(pages.router)

    @app.get("/healthz")
    async def is_alive() -> str:
        return "ok"

    @app.get("/readyz")
    async def is_ready(desk: AtDesk) -> str:
        await desk.run(queries.namespace)
        return "ok"

    for kind in (HTTPException, RequestValidationError, SetupError, *OUTAGES):
        app.add_exception_handler(kind, _explain)
    return Gate(app, desk)


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return refusal(request, error.status_code, error.detail)
    if isinstance(error, RequestValidationError):
        return refusal(request, 422, "; ".join(f"{one['loc'][-1]}: {one['msg']}" for one in error.errors()))
    if isinstance(error, Unconfigured):
        return refusal(request, 503, f"The server lacks a setting. {error}")
    if isinstance(error, SetupError):
        return refusal(request, 404 if isinstance(error, NotFound) else 409, str(error))
    return unavailable(request, error)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # the command decides when to stop


async def _make_shared_key(desk: Desk) -> None:
    """A token that may only read makes no key, and needs this one to send a query's input through the codec."""
    try:
        await desk.run(keys.make_shared)
    except (SetupError, *OUTAGES) as error:  # the pages are of use without it
        logger.warning("The codec's shared key cannot be made yet: %s", describe(error))


@asynccontextmanager
async def serving(desk: Desk, listener: socket.socket) -> AsyncIterator[None]:
    await _make_shared_key(desk)
    # No access log, since a link may hold a token. No proxy headers, since the peer's address is what is trusted.
    config = uvicorn.Config(
        create_app(desk),
        log_config=None,
        access_log=False,
        proxy_headers=False,
        lifespan="off",
        ws="none",
        timeout_graceful_shutdown=5,
    )
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await running
