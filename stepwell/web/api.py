"""The routes of the HTTP API, and of the codec that Temporal's web UI and CLI call."""

import json
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from fastapi.responses import StreamingResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, Field, StrictBool

from stepwell.ops.history import SagaHistory
from stepwell.protocol.messages import Decision
from stepwell.store.queries import SagaSummary
from stepwell.web import codec
from stepwell.web.approvals import MAX_REASON_LENGTH, Decider, Offset, Service

Limit = Annotated[int, Query(ge=1, le=1000)]

# The middleware checks credentials. This dependency only puts the token in the OpenAPI description.
router = APIRouter(
    dependencies=[Depends(HTTPBearer(auto_error=False))],
    responses={401: {"description": "No valid credential"}, 403: {"description": "The credential lacks the right"}},
)


# The names of these models and of the routes' functions are public, as part of the OpenAPI description.
class Waiting(BaseModel):
    """An approval that waits for a decision."""

    saga_id: str
    id: str
    name: str
    subject: Any
    requested_at: datetime
    expires_at: datetime | None


class Ruling(BaseModel):
    """A request to approve or reject an approval."""

    model_config = ConfigDict(extra="forbid")

    saga_id: str
    id: str = Field(description="The approval's id, which is a hash of its subject.")
    approved: StrictBool
    reason: str | None = Field(None, max_length=MAX_REASON_LENGTH)


@router.get("/api/approvals")
async def list_approvals(service: Service, limit: Limit = 100, offset: Offset = 0) -> list[Waiting]:
    """List the approvals that wait for a decision, oldest first."""
    return [Waiting(**vars(row) | {"subject": json.loads(row.subject)}) for row in await service.waiting(limit, offset)]


@router.post(
    "/api/decisions",
    responses={404: {"description": "No such approval"}, 409: {"description": "It was decided, or has expired"}},
)
async def decide(service: Service, by: Decider, ruling: Ruling) -> Decision:
    """Approve or reject, in the credential's name. The same request again gives the same answer."""
    return await service.decide(ruling.saga_id, ruling.id, ruling.approved, by, ruling.reason)


@router.get("/api/sagas")
async def list_sagas(service: Service, status: str | None = None, limit: Limit = 100) -> list[SagaSummary]:
    """List sagas, newest first."""
    return await service.sagas(status, limit)


@router.get("/api/sagas/{saga_id:path}", responses={404: {"description": "No such saga"}})
async def show_saga(service: Service, saga_id: str) -> SagaHistory:
    """Return a saga's steps, undos, events, decisions and checkpoints."""
    return await service.saga_history(saga_id)


@router.post(
    "/codec/{action}",
    responses={413: {"description": "Too much for one request"}, 503: {"description": "Too many requests are waiting"}},
)
async def run_codec(service: Service, request: Request, action: Literal["encode", "decode"]) -> Response:
    """Encode or decode payloads by Temporal's protocol for codec servers: `{"payloads": [...]}` in and out."""
    request_codec = codec.RequestCodec(service.runtime.database, may_write=request.state.person.may_decide)
    chunks = await codec.transcode(request_codec, action, await request.body())
    return StreamingResponse(chunks, media_type="application/json")
