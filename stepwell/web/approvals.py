"""What the page and the API both do. None of it needs Temporal or a worker."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, TypeVar
from urllib.parse import quote

from fastapi import Depends, HTTPException, Query, Request
from sqlalchemy import Connection

from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import attempt
from stepwell.ops import deciding, history
from stepwell.ops.history import Story
from stepwell.protocol.messages import Decision
from stepwell.store import approvals, queries
from stepwell.store.approvals import ApprovalRow
from stepwell.store.queries import SagaSummary
from stepwell.web.access import Access

Result = TypeVar("Result")

LONGEST_REASON = 2000

Offset = Annotated[int, Query(ge=0, le=10**9)]


@dataclass(frozen=True)
class Desk:
    runtime: WorkerRuntime
    access: Access
    temporal_ui: str | None

    async def run(self, work: Callable[[Connection], Result]) -> Result:
        return await attempt(self.runtime.database, work)

    async def waiting(self, limit: int, offset: int) -> list[ApprovalRow]:
        return await self.run(partial(approvals.waiting, limit=limit, offset=offset))

    async def sagas(self, status: str | None, limit: int) -> list[SagaSummary]:
        return await self.run(partial(queries.summaries, status=status and history.storable(status), limit=limit))

    async def story(self, saga_id: str) -> Story:
        return await self.run(partial(history.story_of, saga_id=saga_id))

    async def decide(self, saga_id: str, approval_id: str, approved: bool, by: str, reason: str | None) -> Decision:
        return await self.run(lambda c: deciding.decide(c, self.runtime, saga_id, approval_id, approved, by, reason))

    async def history_link(self, saga_id: str) -> str | None:
        if not self.temporal_ui:
            return None
        bound = await self.run(queries.namespace)
        namespace = quote(bound or "default", safe="")
        return f"{self.temporal_ui.rstrip('/')}/namespaces/{namespace}/workflows/{quote(saga_id, safe='')}"


async def _desk(request: Request) -> Desk:
    desk: Desk = request.app.state.desk
    return desk


async def _decider(request: Request) -> str:
    person = request.state.person
    if not person.may_decide:
        raise HTTPException(403, f"{person.name} may read, and may not decide.")
    return str(person.name)


AtDesk = Annotated[Desk, Depends(_desk)]
Decider = Annotated[str, Depends(_decider)]
