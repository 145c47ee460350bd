"""The reads and the decisions that the pages and the API share. They go to the database, and never to Temporal."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, TypeVar
from urllib.parse import quote

from fastapi import Depends, HTTPException, Query, Request
from sqlalchemy import Connection

from stepwell.errors import Forgotten
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.ops import approval_report, deciding, history
from stepwell.ops.approval_report import ApprovalReport
from stepwell.ops.deciding import Decided
from stepwell.ops.history import SagaHistory
from stepwell.store import approval_progress, queries
from stepwell.store.queries import SagaSummary
from stepwell.web.access import Access

Result = TypeVar("Result")

MAX_REASON_LENGTH = 2000

Offset = Annotated[int, Query(ge=0, le=10**9)]


@dataclass(frozen=True)
class ApprovalService:
    """The web app's access to sagas and approvals, with its settings."""

    runtime: WorkerRuntime
    access: Access
    temporal_ui: str | None
    """The URL of Temporal's web UI, which the pages link to and which may call the codec."""

    async def run(self, work: Callable[[Connection], Result]) -> Result:
        """Call `work` with a database connection."""
        return await run_transaction(self.runtime.database, work)

    async def waiting(self, limit: int, offset: int) -> list[ApprovalReport]:
        """Return the approvals that wait for a decision, oldest first."""
        return await self.run(partial(approval_report.waiting, limit=limit, offset=offset))

    async def sagas(self, status: str | None, limit: int) -> list[SagaSummary]:
        """Return the newest sagas, of any status unless one is given."""
        return await self.run(partial(queries.summaries, status=status and history.storable_id(status), limit=limit))

    async def saga_history(self, saga_id: str) -> SagaHistory:
        """Return a saga's history, or raise `NotFound`."""
        return await self.run(partial(history.read_history, saga_id=saga_id))

    async def answer_schema(self, saga_id: str, approval_id: str) -> dict[str, Any] | None:
        """Return the JSON Schema of an approval's answer, or `None` if there is no such approval or it takes none."""
        saga_id, approval_id = history.storable_id(saga_id), history.storable_id(approval_id)
        try:
            progress = await self.run(partial(approval_progress.read, saga_id=saga_id, approval_id=approval_id))
        except Forgotten:
            return None
        return progress.terms.answer if progress else None

    async def decide(
        self, saga_id: str, approval_id: str, approved: bool, by: str, reason: str | None, value: object = None
    ) -> Decided:
        """Record a person's decision on an approval."""
        return await deciding.decide(
            self.runtime, saga_id, approval_id, approved=approved, by=by, reason=reason, value=value
        )

    async def temporal_ui_link(self, saga_id: str) -> str | None:
        """Return the URL of a saga's workflow in Temporal's web UI, if that is configured."""
        if not self.temporal_ui:
            return None
        stored_namespace = await self.run(queries.namespace)
        namespace = quote(stored_namespace or "default", safe="")
        return f"{self.temporal_ui.rstrip('/')}/namespaces/{namespace}/workflows/{quote(saga_id, safe='')}"


async def _service(request: Request) -> ApprovalService:
    service: ApprovalService = request.app.state.service
    return service


async def _decider(request: Request) -> str:
    person = request.state.person
    if not person.may_decide:
        raise HTTPException(403, f"{person.name} may read, and may not decide.")
    return str(person.name)


Service = Annotated[ApprovalService, Depends(_service)]
"""A route's parameter that receives the app's service."""
Decider = Annotated[str, Depends(_decider)]
"""A route's parameter that receives the user's name. A user who may not decide gets a 403."""
