"""What one activity knows to have been committed, which a failover may take away again."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from pydantic import TypeAdapter
from temporalio import activity
from temporalio.client import AsyncActivityCancelledError
from temporalio.converter import WorkflowSerializationContext

from stepwell.protocol.messages import Receipt, SagaRef, SentAttempt
from stepwell.store.journal import SagaRow

RECEIPT = TypeAdapter(Receipt)


@dataclass
class KnownCommits:
    """Each transaction of the activity requires these commits, and the reply's receipt reports the latest."""

    from_workflow: list[str] = field(default_factory=list)
    sent: dict[str, SentAttempt] = field(default_factory=dict)
    """The latest attempt of each effect, by its journal key."""
    uncommitted: set[str | None] = field(default_factory=set)
    """Checkpoints that were written in a transaction which may yet roll back."""
    _latest: Receipt | None = None
    _keys: list[str] = field(default_factory=list)

    @classmethod
    def of_activity(cls, saga: SagaRef) -> Self:
        """From the call, and from the last heartbeat of an earlier attempt, whose worker may have died."""
        known = cls(list(saga.known), dict(saga.sent))
        for receipt in map(RECEIPT.validate_python, activity.info().heartbeat_details):
            known.from_workflow.append(receipt.checkpoint)
            known.sent |= receipt.sent
            known._latest = receipt
        return known

    @property
    def checkpoints(self) -> list[str]:
        return [*self.from_workflow, self._latest.checkpoint] if self._latest else self.from_workflow

    def observe(self, saga_row: SagaRow, committed: Sequence[str] = ()) -> None:
        """Note the saga's row as it is in the database, and the keys that this activity has just committed."""
        self._keys += committed
        if saga_row.checkpoint_id and saga_row.checkpoint_id not in self.uncommitted:
            installation = short_id(saga_row.installation)
            self._latest = Receipt(
                saga_row.checkpoint_id, saga_row.seq, installation, saga_row.no_return, self._keys, self.sent
            )

    def receipt(self) -> dict[str, Any] | None:
        """As JSON, without its empty fields."""
        return {name: value for name, value in asdict(self._latest).items() if value} if self._latest else None

    def heartbeat_details(self) -> list[Any]:
        return [self.receipt()] if self.sent and self._latest else []

    async def save_in_temporal(self) -> None:
        """Return once Temporal has the receipt, so that it outlasts this worker and the database together."""
        if not activity.in_activity():
            return
        info, details = activity.info(), self.heartbeat_details()
        # This replaces any heartbeat that the SDK is holding back, which would overwrite the one below.
        activity.heartbeat(*details)
        handle = activity.client().get_async_activity_handle(task_token=info.task_token)
        context = WorkflowSerializationContext(info.namespace, info.workflow_id or "")
        try:
            await handle.with_context(context).heartbeat(*details)
        except AsyncActivityCancelledError:
            return  # it was saved all the same


def short_id(installation: str | None) -> str | None:
    """Enough to tell apart the databases that share a namespace."""
    return installation[:8] if installation else None
