"""The pages, which need no script."""

import hmac
from functools import partial
from typing import Annotated
from urllib.parse import parse_qsl, unquote, urlencode

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi.responses import RedirectResponse

from stepwell.store import web_sessions
from stepwell.web.access import SESSION_COOKIE, SESSION_LIFETIME
from stepwell.web.approvals import LONGEST_REASON, AtDesk, Decider, Desk, Offset
from stepwell.web.rendering import FORM_COOKIE, page, set_cookie

_ON_A_PAGE = 20

router = APIRouter(include_in_schema=False)


async def _form(request: Request) -> dict[str, str]:
    form = dict(parse_qsl((await request.body()).decode(errors="replace")))
    expected, given = (one.get(FORM_COOKIE, "").encode(errors="replace") for one in (request.cookies, form))
    if not (expected and hmac.compare_digest(expected, given)):
        raise HTTPException(403, "This form is out of date, so nothing was done. Load the page again.")
    return form


Form = Annotated[dict[str, str], Depends(_form)]


@router.get("/")
async def home(request: Request, desk: AtDesk, offset: Offset = 0) -> Response:
    waiting = await desk.waiting(_ON_A_PAGE + 1, offset)
    following = offset + _ON_A_PAGE if len(waiting) > _ON_A_PAGE else None
    sagas = await desk.sagas(None, _ON_A_PAGE)
    return page(request, "home", waiting=waiting[:_ON_A_PAGE], following=following, sagas=sagas)


@router.get("/saga")
async def saga(request: Request, desk: AtDesk, id: str) -> Response:
    story = await desk.story(id)
    return page(request, "saga", story=story, history=await desk.history_link(story.saga.id))


@router.post("/decide")
async def decide(desk: AtDesk, by: Decider, form: Form) -> Response:
    # The id is quoted in the form, so that one with odd characters comes back as it was.
    saga_id, verdict, reason = (
        unquote(form.get("saga_id", "")),
        form.get("verdict"),
        " ".join(form.get("reason", "").split()),
    )
    if verdict not in ("approve", "reject") or len(reason) > LONGEST_REASON:
        raise HTTPException(422, f"Approve or reject, with a reason of at most {LONGEST_REASON:,} characters.")
    await desk.decide(saga_id, form.get("id", ""), verdict == "approve", by, reason)
    return RedirectResponse(f"/saga?{urlencode({'id': saga_id})}", 303)


@router.get("/login")
async def follow_link(request: Request, desk: AtDesk, token: str = "") -> Response:
    found = desk.access.token(token.strip())
    if not found:
        raise HTTPException(401, "That token is not valid.")
    await _end_session(request, desk)  # the browser is about to lose that cookie, and could not sign it out later
    session = found.session()
    await desk.run(partial(web_sessions.start, session_id=session.id, lifetime=SESSION_LIFETIME))
    response = RedirectResponse("/", 303)  # which also takes the token out of the address bar
    set_cookie(request, response, SESSION_COOKIE, session.cookie, int(SESSION_LIFETIME.total_seconds()))
    return response


@router.post("/login")
async def log_in(request: Request, desk: AtDesk, form: Form) -> Response:
    return await follow_link(request, desk, form.get("token", ""))


@router.post("/logout")
async def log_out(request: Request, desk: AtDesk, _: Form) -> Response:
    await _end_session(request, desk)
    response = RedirectResponse("/", 303)
    response.delete_cookie(SESSION_COOKIE)
    return response


async def _end_session(request: Request, desk: Desk) -> None:
    if session := desk.access.session(request):
        await desk.run(partial(web_sessions.end, session_id=session.id))
