"""The HTTP API, and the codec that Temporal's web UI and CLI call."""

import json
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.security import HTTPBearer
from google.protobuf import json_format
from pydantic import BaseModel, ConfigDict, Field, StrictBool
from temporalio.api.common.v1 import Payloads

from stepwell.codecs import Codec
from stepwell.ops.past import Story
from stepwell.protocol import Decision
from stepwell.store.reading import SagaSummary
from stepwell.web.desk import LONGEST_REASON, AtDesk, Decider, Offset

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


@router.post("/codec/{action}")
async def run_codec(desk: AtDesk, request: Request, action: Literal["encode", "decode"]) -> Response:
    """Temporal's protocol for codec servers: `{"payloads": [...]}` in and out."""
    codec, body = Codec(desk.runtime.database), await request.body()
    try:
        given = json_format.Parse(body, Payloads(), ignore_unknown_fields=True).payloads
        answer = Payloads(payloads=await (codec.encode if action == "encode" else codec.decode)(given))
    except (json_format.ParseError, ValueError):
        raise HTTPException(400, "These are not Temporal's payloads as JSON, or they have been altered.") from None
    return Response(json_format.MessageToJson(answer), media_type="application/json")
