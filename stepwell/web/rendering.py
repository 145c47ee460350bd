"""Render pages and error responses. Every value is escaped as it goes into a template."""

import base64
import hashlib
import json
import logging
import secrets
from datetime import UTC, datetime
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup, escape
from sqlalchemy.exc import SQLAlchemyError
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response

from stepwell.errors import InvalidValue, NotFound, Outage, SetupError
from stepwell.ops import formatting
from stepwell.ops.approval_report import describe_progress
from stepwell.ops.scope_report import scopes_in_words
from stepwell.store.errors import describe
from stepwell.text.escaping import printable
from stepwell.web.decision_form import form_for

CSRF_COOKIE = "stepwell_form"
OUTAGE_ERRORS = (SQLAlchemyError, Outage, TimeoutError)

logger = logging.getLogger("stepwell")

_TEMPLATES = Path(__file__).parent / "templates"
_STYLE = (_TEMPLATES / "style.css").read_text(encoding="utf-8")
STYLE_HASH = f"sha256-{base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()}"


def _escape_invisible(value: object) -> object:
    """Escape invisible and bidirectional characters, which could make one subject look like another."""
    if type(value) is not str:
        return value
    return "\n".join(printable(line, limit=len(line) * 10 + 1) for line in value.split("\n"))


def _format_utc(at: datetime) -> str:
    return f"{at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _table_columns(rows: list[object]) -> list[str]:
    """Return the column names if the rows are flat objects with the same keys, which read best as a table."""
    names = list(rows[0]) if isinstance(rows[0], dict) else []
    for row in rows:
        if not isinstance(row, dict) or list(row) != names:
            return []
        if any(isinstance(value, dict | list) for value in row.values()):
            return []
    return names


_environment = Environment(
    loader=FileSystemLoader(_TEMPLATES),
    autoescape=True,
    undefined=StrictUndefined,
    finalize=_escape_invisible,
    trim_blocks=True,
)
_environment.filters |= {"utc": _format_utc, "parsed": json.loads, "json": json.dumps, "columns": _table_columns}
# A control's text is posted back, so its invisible characters must stay as they are.
_environment.filters["verbatim"] = escape
_environment.globals |= {
    "describe_status": formatting.why,
    "describe_entry": formatting.what_happened,
    "describe_node": formatting.node_of,
    "describe_queues": formatting.describe_queues,
    "describe_outcome": formatting.outcome_of,
    "describe_progress": describe_progress,
    "describe_scopes": scopes_in_words,
    "form_for": form_for,
    "style": Markup(_STYLE),
}


def render_page(request: Request, name: str, status: int = 200, **values: object) -> Response:
    """Render a template, and set the cookie that its forms' CSRF token is checked against."""
    csrf_token = request.cookies.get(CSRF_COOKIE) or secrets.token_hex(16)
    text = _environment.get_template(f"{name}.html").render(
        person=request.state.person, has_session=request.state.has_session, csrf_token=csrf_token, **values
    )
    response = HTMLResponse(text, status)
    set_cookie(request, response, CSRF_COOKIE, csrf_token)
    return response


def set_cookie(request: Request, response: Response, name: str, value: str, seconds: int | None = None) -> None:
    """Set a cookie that scripts cannot read. It is marked secure if the request came over HTTPS."""
    is_https = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
    response.set_cookie(name, value, seconds, secure=is_https, httponly=True, samesite="lax")


def outage_response(request: Request, error: Exception) -> Response:
    """Log an outage, and return a 503 that reveals nothing about it."""
    logger.warning("%s cannot be served: %s", request.scope["path"], describe(error))
    return error_response(request, 503, "The data cannot be reached just now. It is safe to try again.")


def status_of(error: SetupError) -> int:
    """Return the HTTP status for a request that was turned down."""
    if isinstance(error, NotFound):
        return 404
    return 422 if isinstance(error, InvalidValue) else 409


def error_response(request: Request, status: int, reason: str) -> Response:
    """Return an error as a page for a browser, and as JSON for any other client."""
    if "text/html" in request.headers.get("accept", ""):
        response = render_page(request, "login" if status == 401 else "error", status, reason=reason)
    else:
        response = JSONResponse({"detail": printable(reason)}, status)
    if status == 401:
        response.headers["www-authenticate"] = "Bearer"
    return response
