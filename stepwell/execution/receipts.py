"""The commits that one activity knows of, and the receipt that reports them. A failover may still lose them."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError
from temporalio import activity
from temporalio.client import AsyncActivityCancelledError
from temporalio.converter import WorkflowSerializationContext

from stepwell.protocol.messages import Receipt, SagaRef, SentAttempt
from stepwell.protocol.values import Json
from stepwell.protocol.watching import select_channels
from stepwell.store.journal import SagaRow

RECEIPT = TypeAdapter(Receipt)

MOST_REPORTED = 200
"""How many keys, and how many effects that have their outcomes, the receipt of a graph's round has at most."""


@dataclass
class KnownCommits:
    """The commits that each of an activity's transactions requires. The reply's receipt reports the latest."""

    from_workflow: list[str] = field(default_factory=list)
    sent: dict[str, SentAttempt] = field(default_factory=dict)
    """The latest attempt of each effect, by its journal key."""
    uncommitted: set[str | None] = field(default_factory=set)
    """Checkpoints that were written in a transaction which may yet roll back."""
    _latest: Receipt | None = None
    _keys: list[str] = field(default_factory=list)
    _settled: list[str] = field(default_factory=list)
    _saga: SagaRef = field(default_factory=SagaRef)
    _state: dict[str, Json] = field(default_factory=dict)
    """The saga's state at the latest commit, if the workflow may watch it."""

    @classmethod
    def of_activity(cls, saga: SagaRef) -> Self:
        """Collect the commits from the call, and from the last heartbeat of an earlier attempt that may have died."""
        known = cls(list(saga.known), dict(saga.sent), _saga=saga)
        for detail in activity.info().heartbeat_details:
            try:
                receipt = RECEIPT.validate_python(detail)
            except ValidationError:
                continue  # The user's own code heartbeated before anything was sent.
            known.from_workflow.append(receipt.checkpoint)
            known.sent |= receipt.sent
            known._latest = receipt
        return known

    @property
    def checkpoints(self) -> list[str]:
        """The ids of the checkpoints that the database must have."""
        return [*self.from_workflow, self._latest.checkpoint] if self._latest else self.from_workflow

    @property
    def latest(self) -> Receipt | None:
        """The receipt for the latest commit that the activity has seen."""
        return self._latest

    def observe(self, saga_row: SagaRow, committed: Sequence[str] = ()) -> None:
        """Record the saga's row as it is in the database, and the keys that this activity has just committed."""
        self._keys += committed
        # The steps of a graph commit in turn, but may be observed in another order.
        is_stale = self._latest is not None and saga_row.seq < self._latest.seq
        if saga_row.checkpoint_id and saga_row.checkpoint_id not in self.uncommitted and not is_stale:
            installation = short_id(saga_row.installation)
            self._latest = Receipt(
                saga_row.checkpoint_id,
                saga_row.seq,
                installation,
                saga_row.no_return,
                self._keys,
                self.sent,
                handler_scopes=dict(saga_row.handler_scopes),
                scope_no_return={key: scope.no_return for key, scope in saga_row.scopes.items() if scope.no_return},
            )
            # A workflow that reuses an id with other input must not show the first saga's state as its own.
            is_same_saga = self._saga.opening in (None, saga_row.input_digest)
            self._state = saga_row.state if is_same_saga else {}

    def keep_recent(self, settled: str) -> None:
        """Note that a call has its outcome. Of a graph's many calls, a receipt has room only for the latest."""
        if settled in self.sent:
            self._settled.append(settled)
        if len(self._settled) > MOST_REPORTED:
            self.sent.pop(self._settled.pop(0), None)
        del self._keys[:-MOST_REPORTED]

    def receipt(self) -> dict[str, Any] | None:
        """Return the reply's receipt as JSON, with the values of the channels that the workflow watches."""
        if self._latest is None:
            return None
        if not self._saga.watch:
            return _without_empty_fields(self._latest)
        channels, oversized = select_channels(self._state, self._saga.watch)
        return _without_empty_fields(replace(self._latest, channels=channels, oversized=oversized))

    def heartbeat_details(self) -> list[Any]:
        """Return the receipt for a heartbeat to carry, once an effect may have been sent. It has no channels."""
        return [_without_empty_fields(self._latest)] if self.sent and self._latest else []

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
            return  # The heartbeat was saved all the same.


def _without_empty_fields(receipt: Receipt) -> dict[str, Any]:
    # Not `asdict` of the whole, whose deep copy would be paid for by every step.
    sent = {key: asdict(attempt) for key, attempt in receipt.sent.items()}
    fields = vars(receipt) | {"keys": list(receipt.keys), "sent": sent}
    return {name: value for name, value in fields.items() if value}


def short_id(installation: str | None) -> str | None:
    """Return enough of an installation's id to tell apart the databases that share a namespace."""
    return installation[:8] if installation else None
