"""The HTTP API, and the codec that Temporal's web UI and CLI call."""

import json
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, Field, StrictBool

from stepwell.ops.history import Story
from stepwell.protocol.messages import Decision
from stepwell.store.queries import SagaSummary
from stepwell.web import codec
from stepwell.web.approvals import LONGEST_REASON, AtDesk, Decider, Offset

Limit = Annotated[int, Query(ge=1, le=1000)]

# The gate does the checking. This only puts the token in the OpenAPI description.
router = APIRouter(
    dependencies=[Depends(HTTPBearer(auto_error=False))],
    responses={401: {"description": "No valid credential"}, 403: {"description": "The credential lacks the right"}},
)


class Waiting(BaseModel):
    saga_id: str
    id: str
    name: str
    subject: Any
    requested_at: datetime
    expires_at: datetime | None


class Ruling(BaseModel):
    model_config = ConfigDict(extra="forbid")

    saga_id: str
    id: str = Field(description="The approval's id, which is a hash of its subject.")
    approved: StrictBool
    reason: str | None = Field(None, max_length=LONGEST_REASON)


@router.get("/api/approvals")
async def list_approvals(desk: AtDesk, limit: Limit = 100, offset: Offset = 0) -> list[Waiting]:
    """What waits for a person, oldest first."""
    return [Waiting(**vars(row) | {"subject": json.loads(row.subject)}) for row in await desk.waiting(limit, offset)]


@router.post(
    "/api/decisions",
    responses={404: {"description": "No such approval"}, 409: {"description": "It was decided, or has expired"}},
)
async def decide(desk: AtDesk, by: Decider, ruling: Ruling) -> Decision:
    """Approve or reject, in the credential's name. The same request again gives the same answer."""
    return await desk.decide(ruling.saga_id, ruling.id, ruling.approved, by, ruling.reason)


@router.get("/api/sagas")
async def list_sagas(desk: AtDesk, status: str | None = None, limit: Limit = 100) -> list[SagaSummary]:
    """Newest first."""
    return await desk.sagas(status, limit)


@router.get("/api/sagas/{saga_id:path}", responses={404: {"description": "No such saga"}})
async def show_saga(desk: AtDesk, saga_id: str) -> Story:
    """Its steps, undos, events, decisions and checkpoints."""
    return await desk.story(saga_id)


@router.post(
    "/codec/{action}",
    responses={413: {"description": "Too much for one request"}, 503: {"description": "Too many requests are waiting"}},
)
async def run_codec(desk: AtDesk, request: Request, action: Literal["encode", "decode"]) -> Response:
    """Temporal's protocol for codec servers: `{"payloads": [...]}` in and out."""
    limited = codec.RequestCodec(desk.runtime.database, may_write=request.state.person.may_decide)
    return StreamingResponse(await codec.run(limited, action, await request.body()), media_type="application/json")
