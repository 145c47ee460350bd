"""The routes of the HTML pages, which need no JavaScript."""

import hmac
from functools import partial
from typing import Annotated
from urllib.parse import parse_qsl, unquote, urlencode

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from stepwell.errors import NotFound, SetupError, Unconfigured
from stepwell.store import web_sessions
from stepwell.web.access import SESSION_COOKIE, SESSION_LIFETIME
from stepwell.web.answer_form import value_in
from stepwell.web.approvals import MAX_REASON_LENGTH, ApprovalService, Decider, Offset, Service
from stepwell.web.decision_form import RefusedForm
from stepwell.web.rendering import CSRF_COOKIE, render_page, set_cookie, status_of

_PAGE_SIZE = 20

router = APIRouter(include_in_schema=False)


async def _form(request: Request) -> dict[str, str]:
    """Parse a posted form, and check its CSRF token against the cookie."""
    form = dict(parse_qsl((await request.body()).decode(errors="replace"), keep_blank_values=True))
    expected = request.cookies.get(CSRF_COOKIE, "").encode(errors="replace")
    given = form.get(CSRF_COOKIE, "").encode(errors="replace")
    if not (expected and hmac.compare_digest(expected, given)):
        raise HTTPException(403, "This form is out of date, so nothing was done. Load the page again.")
    return form


Form = Annotated[dict[str, str], Depends(_form)]


@router.get("/")
async def home(request: Request, service: Service, offset: Offset = 0) -> Response:
    """Show the approvals that are waiting, and the newest sagas."""
    waiting = await service.waiting(_PAGE_SIZE + 1, offset)
    next_offset = offset + _PAGE_SIZE if len(waiting) > _PAGE_SIZE else None
    sagas = await service.sagas(None, _PAGE_SIZE)
    return render_page(request, "home", waiting=waiting[:_PAGE_SIZE], next_offset=next_offset, sagas=sagas)


@router.get("/saga")
async def saga(request: Request, service: Service, id: str) -> Response:
    """Show one saga's open approvals and its timeline."""
    return await _saga_page(request, service, id)


async def _saga_page(
    request: Request, service: ApprovalService, saga_id: str, status: int = 200, refused: RefusedForm | None = None
) -> Response:
    history = await service.saga_history(saga_id)
    if refused and not any(one.id == refused.approval_id and not one.outcome for one in history.approvals):
        raise HTTPException(status, refused.problem)
    link = await service.temporal_ui_link(history.saga.id)
    return render_page(request, "saga", status, history=history, temporal_ui_link=link, refused=refused)


@router.post("/decide")
async def decide(request: Request, service: Service, by: Decider, form: Form) -> Response:
    """Record the decision in an approval's form, or show the form again with why it did not count."""
    # The id is quoted in the form, so that an id with unusual characters comes back unchanged.
    saga_id = unquote(form.get("saga_id", ""))
    verdict = form.get("verdict")
    reason = " ".join(form.get("reason", "").split())
    if verdict not in ("approve", "reject") or len(reason) > MAX_REASON_LENGTH:
        raise HTTPException(422, f"Approve or reject, with a reason of at most {MAX_REASON_LENGTH:,} characters.")
    approval_id, approved = form.get("id", ""), verdict == "approve"
    schema = await service.answer_schema(saga_id, approval_id) if approved else None
    try:
        await service.decide(saga_id, approval_id, approved, by, reason, value_in(form, schema) if approved else None)
    except (NotFound, Unconfigured):
        raise
    except SetupError as error:
        if schema is None:
            raise
        return await _saga_page(request, service, saga_id, status_of(error), RefusedForm(approval_id, str(error), form))
    return RedirectResponse(f"/saga?{urlencode({'id': saga_id})}", 303)


@router.get("/login")
async def log_in_by_link(request: Request, service: Service, token: str = "") -> Response:
    """Start a session for the token in the URL."""
    known_token = service.access.token(token.strip())
    if not known_token:
        raise HTTPException(401, "That token is not valid.")
    # The browser is about to lose its old cookie, and could not sign that session out later.
    await _end_session(request, service)
    session = known_token.session()
    await service.run(partial(web_sessions.start, session_id=session.id, lifetime=SESSION_LIFETIME))
    response = RedirectResponse("/", 303)  # The redirect also takes the token out of the address bar.
    set_cookie(request, response, SESSION_COOKIE, session.cookie, int(SESSION_LIFETIME.total_seconds()))
    return response


@router.post("/login")
async def log_in(request: Request, service: Service, form: Form) -> Response:
    """Start a session for the token in the sign-in form."""
    return await log_in_by_link(request, service, form.get("token", ""))


@router.post("/logout")
async def log_out(request: Request, service: Service, _: Form) -> Response:
    """End the browser's session."""
    await _end_session(request, service)
    response = RedirectResponse("/", 303)
    response.delete_cookie(SESSION_COOKIE)
    return response


async def _end_session(request: Request, service: ApprovalService) -> None:
    if session := service.access.session(request):
        await service.run(partial(web_sessions.end, session_id=session.id))
