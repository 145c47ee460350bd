"""The web app, and the server that runs it."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from importlib.metadata import version

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp

from stepwell.errors import SetupError, Unconfigured
from stepwell.store import keys, queries
from stepwell.store.errors import describe
from stepwell.web import api, pages
from stepwell.web.approvals import ApprovalService, Service
from stepwell.web.middleware import SecurityMiddleware
from stepwell.web.rendering import OUTAGE_ERRORS, error_response, outage_response, status_of

logger = logging.getLogger("stepwell")


def create_app(service: ApprovalService, stopping: asyncio.Event | None = None) -> ASGIApp:
    """Build the ASGI app: the API, the pages and the health checks, behind the security middleware.

    Open streams end once `stopping` is set.
    """
    app = FastAPI(title="Stepwell", version=version("stepwell"), docs_url=None, redoc_url=None)
    app.state.service, app.state.stopping = service, stopping or asyncio.Event()
    app.include_router(api.router)
    app.include_router(pages.router)

    @app.get("/healthz")
    async def is_alive() -> str:
        return "ok"

    @app.get("/readyz")
    async def is_ready(service: Service) -> str:
        await service.run(queries.namespace)
        return "ok"

    for error_class in (HTTPException, RequestValidationError, SetupError, *OUTAGE_ERRORS):
        app.add_exception_handler(error_class, _handle_error)
    return SecurityMiddleware(app, service)


async def _handle_error(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return error_response(request, error.status_code, error.detail)
    if isinstance(error, RequestValidationError):
        problems = (f"{problem['loc'][-1]}: {problem['msg']}" for problem in error.errors())
        return error_response(request, 422, "; ".join(problems))
    if isinstance(error, Unconfigured):
        return error_response(request, 503, f"The server lacks a setting. {error}")
    if isinstance(error, SetupError):
        return error_response(request, status_of(error), str(error))
    return outage_response(request, error)


class _Server(uvicorn.Server):
    """A uvicorn server that leaves signals alone, because the command decides when to stop."""

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


async def _make_shared_key(service: ApprovalService) -> None:
    """Create the key that a read-only token needs to encode a query's input, since such a token may create none."""
    try:
        await service.run(keys.create_shared_key)
    except (SetupError, *OUTAGE_ERRORS) as error:  # The pages work without the key.
        logger.warning("The codec's shared key cannot be made yet: %s", describe(error))


@asynccontextmanager
async def serving(service: ApprovalService, listener: socket.socket) -> AsyncIterator[None]:
    """Serve the app on a listening socket for the length of the block."""
    await _make_shared_key(service)
    stopping = asyncio.Event()
    # The access log is off because a link may hold a token. Proxy headers are off because trust goes by peer address.
    config = uvicorn.Config(
        create_app(service, stopping),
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
        stopping.set()
        server.should_exit = True
        await running
