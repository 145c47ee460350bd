"""Pages and refusals. Every value is escaped as it goes into a template."""

import base64
import hashlib
import json
import secrets
from datetime import UTC, datetime
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup
from sqlalchemy.exc import SQLAlchemyError
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response

from stepwell.errors import Outage
from stepwell.execution.transactions import logger
from stepwell.ops import formatting
from stepwell.store.errors import describe
from stepwell.text.escaping import printable

FORM_COOKIE = "stepwell_form"
OUTAGES = (SQLAlchemyError, Outage, TimeoutError)

_TEMPLATES = Path(__file__).parent / "templates"
_STYLE = (_TEMPLATES / "style.css").read_text(encoding="utf-8")
STYLE_HASH = f"sha256-{base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()}"


def _as_text(value: object) -> object:
    """A character that is invisible, or turns text around, could make a subject look like another."""
    if type(value) is not str:
        return value
    return "\n".join(printable(line, limit=len(line) * 10 + 1) for line in value.split("\n"))


def _in_utc(at: datetime) -> str:
    return f"{at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC"


def _columns(rows: list[object]) -> list[str]:
    """Those of a list of flat objects that are all alike, which reads best as a table."""
    names = list(rows[0]) if isinstance(rows[0], dict) else []
    is_flat = all(
        isinstance(row, dict) and list(row) == names and not any(isinstance(one, dict | list) for one in row.values())
        for row in rows
    )
    return names if is_flat else []


_environment = Environment(
    loader=FileSystemLoader(_TEMPLATES), autoescape=True, undefined=StrictUndefined, finalize=_as_text, trim_blocks=True
)
_environment.filters |= {"utc": _in_utc, "parsed": json.loads, "json": json.dumps, "columns": _columns}
_environment.globals |= {"formatting": formatting, "style": Markup(_STYLE)}


def page(request: Request, name: str, status: int = 200, **values: object) -> Response:
    form_token = request.cookies.get(FORM_COOKIE) or secrets.token_hex(16)
    text = _environment.get_template(f"{name}.html").render(
        person=request.state.person, has_session=request.state.has_session, form_token=form_token, **values
    )
    response = HTMLResponse(text, status)
    set_cookie(request, response, FORM_COOKIE, form_token)
    return response


def set_cookie(request: Request, response: Response, name: str, value: str, seconds: int | None = None) -> None:
    is_https = "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))
    response.set_cookie(name, value, seconds, secure=is_https, httponly=True, samesite="lax")


def unavailable(request: Request, error: Exception) -> Response:
    logger.warning("%s cannot be served: %s", request.scope["path"], describe(error))
    return refusal(request, 503, "The data cannot be reached just now. It is safe to try again.")


def refusal(request: Request, status: int, why: str) -> Response:
    if "text/html" in request.headers.get("accept", ""):
        response = page(request, "login" if status == 401 else "refusal", status, why=why)
    else:
        response = JSONResponse({"detail": printable(why)}, status)
    if status == 401:
        response.headers["www-authenticate"] = "Bearer"
    return response
