"""The routes of the HTTP API, and of the codec that Temporal's web UI and CLI call."""

import json
from datetime import datetime, timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Header, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict, Field, StrictBool

from stepwell.ops.approval_report import ApprovalReport
from stepwell.ops.following import DEFAULT_WAIT, Follower
from stepwell.ops.history import SagaHistory
from stepwell.protocol.answers import parse_json
from stepwell.protocol.approvals import as_response
from stepwell.protocol.messages import Decision
from stepwell.store.queries import SagaSummary
from stepwell.web import codec
from stepwell.web.approvals import MAX_REASON_LENGTH, Decider, Offset, Service
from stepwell.web.event_stream import EventStream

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
    answer: dict[str, Any] | None = Field(description="The JSON Schema of the value that it takes, if it takes one.")
    value: Any = Field(description="The value as the first approver sent it, which further approvers must send too.")
    validated_value: Any = Field(description="What the model made of `value`, and so what the workflow will get.")
    approved_by: list[str]
    needed: int = Field(description="How many more people must approve.")
    exclude: list[str]


class Ruling(BaseModel):
    """A request to approve or reject an approval."""

    model_config = ConfigDict(extra="forbid")

    saga_id: str
    id: str = Field(description="The approval's id, which is a hash of its subject.")
    approved: StrictBool
    reason: str | None = Field(None, max_length=MAX_REASON_LENGTH)
    value: Any = Field(None, description="The answer, if the approval takes one. A rejection needs none.")


@router.get("/api/approvals")
async def list_approvals(service: Service, limit: Limit = 100, offset: Offset = 0) -> list[Waiting]:
    """List the approvals that wait for a decision, oldest first."""
    return list(map(_as_waiting, await service.waiting(limit, offset)))


def _as_waiting(approval: ApprovalReport) -> Waiting:
    values = {"value": json.loads(approval.value_as_sent or "null"), "validated_value": approval.value}
    return Waiting(**vars(approval) | values | {"subject": json.loads(approval.subject), "needed": approval.needed})


@router.post(
    "/api/decisions",
    response_model=Decision,
    responses={
        202: {"description": "The value is stored, and the workflow has not yet validated it"},
        404: {"description": "No such approval"},
        409: {"description": "It was decided or has expired, the person is excluded, or another value was approved"},
        422: {"description": "The request or its value is not valid"},
    },
)
async def decide(service: Service, request: Request, by: Decider, ruling: Ruling) -> Response:
    """Approve or reject, in the credential's name. The same request again records nothing more."""
    # FastAPI has read the value's numbers as floats, which would round an amount.
    value = None if ruling.value is None else parse_json(await request.body())["value"]
    decided = await service.decide(ruling.saga_id, ruling.id, ruling.approved, by, ruling.reason, value)
    status = 202 if decided.decision.outcome == "submitted" else 200
    return JSONResponse(as_response(decided.decision, has_terms=decided.has_terms), status)


@router.get("/api/sagas")
async def list_sagas(service: Service, status: str | None = None, limit: Limit = 100) -> list[SagaSummary]:
    """List sagas, newest first."""
    return await service.sagas(status, limit)


@router.get("/api/sagas/{saga_id:path}", responses={404: {"description": "No such saga"}})
async def show_saga(service: Service, saga_id: str) -> SagaHistory:
    """Return a saga's steps, undos, events, decisions and checkpoints."""
    return await service.saga_history(saga_id)


@router.get(
    "/api/streams/{saga_id:path}",
    response_class=StreamingResponse,
    responses={
        200: {"description": "An event for each chunk", "content": {"text/event-stream": {}}},
        204: {"description": "The saga has ended, and there is no chunk after `Last-Event-ID`"},
        404: {"description": "No such saga has begun within `wait` seconds"},
        409: {"description": "The saga is archived, forgotten or stranded, or has no such position"},
    },
)
async def follow_saga(
    service: Service,
    request: Request,
    saga_id: str,
    after: Annotated[int, Query(ge=0)] = 0,
    wait: Annotated[int, Query(ge=0, le=60)] = DEFAULT_WAIT.seconds,
    last_event_id: Annotated[int | None, Header(ge=0)] = None,
) -> Response:
    """Follow a saga's stream as server-sent events. `Last-Event-ID` takes the place of `after`."""
    position = after if last_event_id is None else last_event_id
    follower = Follower(service.runtime.database, saga_id, position, timedelta(seconds=wait))
    return await EventStream(request, service, follower).response(is_reconnect=last_event_id is not None)


@router.post(
    "/codec/{action}",
    responses={413: {"description": "Too much for one request"}, 503: {"description": "Too many requests are waiting"}},
)
async def run_codec(service: Service, request: Request, action: Literal["encode", "decode"]) -> Response:
    """Encode or decode payloads by Temporal's protocol for codec servers: `{"payloads": [...]}` in and out."""
    request_codec = codec.RequestCodec(service.runtime.database, may_write=request.state.person.may_decide)
    chunks = await codec.transcode(request_codec, action, await request.body())
    return StreamingResponse(chunks, media_type="application/json")
