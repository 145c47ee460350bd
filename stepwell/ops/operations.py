"""All that the operator's commands do, for programs."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import TypeVar
from uuid import uuid4

from sqlalchemy import Connection
from temporalio import client as temporal
from temporalio.client import Client
from temporalio.common import PinnedVersioningOverride
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode

from stepwell.errors import SetupError
from stepwell.execution.commit import retirement
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import attempt
from stepwell.execution.workflow_status import is_gone, pinned_version, workflow_status
from stepwell.ops import audit, deciding, forking, history, resolving, retention, stranded
from stepwell.ops.audit import Audit
from stepwell.ops.forking import ForkPlan
from stepwell.ops.history import Difference, Story
from stepwell.ops.namespace import require_namespace
from stepwell.ops.plans import (
    Action,
    PruneRequest,
    ReconcileRequest,
    Reconciliation,
    Recovery,
    RecoveryRequest,
    SweepRequest,
    recovery_id,
)
from stepwell.ops.resolving import Word
from stepwell.ops.workflows import PruneWorkflow, ReconcileWorkflow, RecoveryWorkflow, SweepWorkflow
from stepwell.protocol.messages import Decision
from stepwell.protocol.names import ANSWERED_SIGNAL
from stepwell.protocol.values import SIZE_LIMIT, Json
from stepwell.protocol.workflow_input import unpack_input
from stepwell.store import queries
from stepwell.store.queries import Origin, SagaSummary
from stepwell.text.escaping import printable

Result = TypeVar("Result")

SWEEP_ID = "stepwell-sweep"
PRUNE_ID = "stepwell-prune"
RECONCILE_SINCE = timedelta(days=1)
_LONGEST_ID = 255


class Operations:
    """Finds what is stuck, settles it, and goes back in time. `client` must have the `Stepwell` plugin.

    What cannot be done raises `SetupError`, which says why, and changes nothing.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._runtime = client, runtime_of(client)

    async def needing_attention(self) -> list[SagaSummary]:
        """The sagas that are marked, and those whose workflow has ended before they did. Newest first."""
        await self._require_namespace()
        return await stranded.needing_attention(self._runtime.database, self._client)

    async def story(self, saga_id: str) -> Story:
        """All that is recorded of one saga."""
        return await self._run(partial(history.story_of, saga_id=saga_id))

    async def state_at(self, saga_id: str, checkpoint: int) -> dict[str, Json]:
        """The channels as they were. Checkpoints count from 1."""
        return await self._run(partial(history.state_at, saga_id=saga_id, seq=checkpoint))

    async def differences(self, saga_id: str) -> list[Difference]:
        """What each checkpoint changed."""
        return await self._run(partial(history.differences, saga_id=saga_id))

    async def resolve(
        self,
        saga_id: str,
        word: Word,
        *,
        key: str | None = None,
        result: object = None,
        by: str | None = None,
        note: str | None = None,
    ) -> str:
        """Say what became of an effect, or that a failed undo is `"done"` by hand. Gives the key that was meant.

        `"done"`: it happened, with `result`. `"retry"` and `"give_up"`: it did not, and what to do about that.
        """
        if word not in ("done", "retry", "give_up"):
            raise SetupError(f'The word must be "done", "retry" or "give_up", and not {word!r}.')
        with suppress(RPCError):  # a person's word is recorded even while Temporal is away
            await self._require_namespace()
        caller = self._caller(saga_id, await self._recorded_origin(saga_id))
        key = await self._run(
            partial(resolving.resolve, caller=caller, key=key, word=word, result=result, who=_who(by, note))
        )
        try:
            await self._client.get_workflow_handle(saga_id).signal(ANSWERED_SIGNAL, key)
        except RPCError as error:
            if not is_gone(error):
                raise SetupError(
                    f"It is recorded. Temporal cannot be told, so the saga learns of it late: {error}"
                ) from None
        return key

    async def dismiss(self, saga_id: str, *, by: str | None = None, note: str | None = None) -> None:
        """Say that a person has dealt with the saga. Its marks are cleared, and if it is open it ends as it stands."""
        caller = self._caller(saga_id, await self._origin(saga_id))
        if await self.is_running(saga_id):
            raise SetupError(f"The workflow {saga_id} is running. To give it up, terminate it first.")
        await self._run(partial(resolving.dismiss, caller=caller, who=_who(by, note)))

    async def recover(
        self,
        saga_id: str,
        action: Action | None = None,
        *,
        dry_run: bool = False,
        force: bool = False,
        by: str | None = None,
        current_version: bool = False,
    ) -> Recovery:
        """Check the saga's effects, and `"resume"` it or `"undo"` it: by the rules, unless you say which.

        A worker does this, and it returns once the saga is resumed, undone or handed to a person. Under Worker
        Versioning it is a worker of the version that the saga is pinned to, unless you ask for the `current_version`.
        """
        if action not in (None, "resume", "undo"):
            raise SetupError(f'The action must be "resume" or "undo", and not {action!r}.')
        try:
            return await self._client.execute_workflow(
                RecoveryWorkflow.run,
                RecoveryRequest(saga_id, action, dry_run, force, _who(by, None)["by"]),
                id=f"recovery-plan:{uuid4()}:{saga_id}" if dry_run else recovery_id(saga_id),
                task_queue=await self.task_queue_of(saga_id),
                execution_timeout=timedelta(hours=1) if dry_run else None,
                versioning_override=None if current_version else await self._pinning_of(saga_id),
            )
        except WorkflowAlreadyStartedError:
            raise SetupError(f"A recovery of {saga_id} is under way, in the workflow {recovery_id(saga_id)}.") from None
        except RPCError as error:
            if error.status is not RPCStatusCode.FAILED_PRECONDITION:
                raise
            raise SetupError(
                f"Temporal refuses to recover {saga_id}: {error.message}. Try --current-version."
            ) from None

    async def fork(
        self, saga_id: str, at: int, *, new_id: str, changes: Mapping[str, object] | None = None, dry_run: bool = False
    ) -> ForkPlan:
        """Start the workflow `new_id` from the checkpoint `at`, with these channels changed."""
        if not new_id.strip() or new_id != printable(new_id, _LONGEST_ID):
            raise SetupError(f"The id of a fork must be 1 to {_LONGEST_ID} printable characters.")
        caller = self._caller(new_id, await self._origin(saga_id))
        if await self.is_running(saga_id):
            raise SetupError(f"{saga_id} is still open, and may yet be undone. Fork it once it has ended.")
        if await self.is_running(new_id):
            raise SetupError(f"There is a workflow {new_id} already. Give the fork a new id.")
        plan, origin = await self._run(
            partial(forking.fork, caller=caller, parent_id=saga_id, at=at, changes=changes or {}, dry_run=dry_run)
        )
        assert origin.input is not None and origin.task_queue
        if not dry_run:
            args = unpack_input(origin.input)
            await self._client.start_workflow(
                origin.workflow_type,
                args=args,
                id=new_id,
                task_queue=origin.task_queue,
                versioning_override=await self._pinning_of(saga_id),
            )
        return plan

    async def reconcile(self, task_queue: str, since: timedelta = RECONCILE_SINCE) -> Reconciliation:
        """After a failover or a restore, mark each saga that Temporal knows more of than the database does.

        A worker on `task_queue` reads the histories of the workflows that are open, or that closed within `since`.
        """
        await self._require_namespace()
        request = ReconcileRequest(since.total_seconds())
        return await self._client.execute_workflow(
            ReconcileWorkflow.run, request, id=f"{SWEEP_ID}-reconcile-{uuid4()}", task_queue=task_queue
        )

    async def _pinning_of(self, saga_id: str) -> PinnedVersioningOverride | None:
        version = await pinned_version(self._client, saga_id)
        return PinnedVersioningOverride(version) if version else None

    async def sweep(self, task_queue: str, *, recover: bool = False) -> int:
        """Mark each stranded saga, with an event, and with `recover` start its one automatic recovery.

        A worker on `task_queue` does this. Gives how many sagas need attention.
        """
        await self._require_namespace()
        request = SweepRequest(recover)
        return await self._client.execute_workflow(
            SweepWorkflow.run, request, id=f"{SWEEP_ID}-{uuid4()}", task_queue=task_queue
        )

    async def schedule_sweep(self, task_queue: str, every: timedelta | None, *, recover: bool = False) -> None:
        """Have a Temporal Schedule `sweep` this often, in place of any earlier one. `None` removes it."""
        action = temporal.ScheduleActionStartWorkflow(
            SweepWorkflow.run, SweepRequest(recover), id=SWEEP_ID, task_queue=task_queue
        )
        await self._schedule(action, every)

    async def decide(
        self, saga_id: str, approval_id: str, *, approved: bool, by: str, reason: str | None = None
    ) -> Decision:
        """Commit a decision, even while Temporal and the workers are down. A relay then wakes the workflow."""
        return await self._run(lambda c: deciding.decide(c, self._runtime, saga_id, approval_id, approved, by, reason))

    async def audit(self, saga_id: str) -> Audit:
        """Hold a saga's chain of checkpoints against what is stored."""
        return await audit.audit_in_background(self._runtime.database, saga_id)

    async def forget(self, saga_id: str, *, by: str | None = None) -> list[str]:
        """Destroy the keys of a finished saga and its subtasks, and give their ids. The record of their steps stays."""
        await self._require_namespace()
        if await self.is_running(saga_id):
            raise SetupError(f"The workflow {saga_id} is running, and needs its key.")
        return await self._run(
            partial(retention.forget, runtime=self._runtime, saga_id=saga_id, by=_who(by, None)["by"])
        )

    async def prune(self, keep: timedelta = retention.KEEP) -> int:
        """Move the sagas that finished longer ago than this to object storage. Gives how many."""
        return await retention.prune(self._runtime.database, keep)

    async def restore(self, saga_id: str) -> bool:
        """Bring an archived saga back into Postgres. False if it was not archived."""
        return await self._run(partial(retention.restore, saga_id=saga_id))

    async def schedule_prune(self, task_queue: str, every: timedelta | None, keep: timedelta = retention.KEEP) -> None:
        """Have a Temporal Schedule `prune` this often, in place of any earlier one. `None` removes it."""
        action = temporal.ScheduleActionStartWorkflow(
            PruneWorkflow.run, PruneRequest(keep.total_seconds()), id=PRUNE_ID, task_queue=task_queue
        )
        await self._schedule(action, every)

    async def _schedule(self, action: temporal.ScheduleActionStartWorkflow, every: timedelta | None) -> None:
        await self._require_namespace()
        if every is not None and every < timedelta(seconds=1):
            raise SetupError("A schedule can run at most once a second.")
        handle = self._client.get_schedule_handle(action.id)
        if every is None:
            try:
                return await handle.delete()
            except RPCError as error:
                if error.status is not RPCStatusCode.NOT_FOUND:
                    raise
                return None
        interval = temporal.ScheduleIntervalSpec(timedelta(seconds=round(every.total_seconds())))
        schedule = temporal.Schedule(action, temporal.ScheduleSpec(intervals=[interval]))
        with suppress(temporal.ScheduleAlreadyRunningError):
            await self._client.create_schedule(action.id, schedule)
            return None
        return await handle.update(lambda _: temporal.ScheduleUpdate(schedule))

    async def is_running(self, workflow_id: str) -> bool:
        return await workflow_status(self._client, workflow_id) == "running"

    async def task_queue_of(self, saga_id: str) -> str:
        if task_queue := (await self._origin(saga_id)).task_queue:
            return task_queue
        raise SetupError(f"{saga_id} only has checkpoints, and no saga to recover.")

    async def _origin(self, saga_id: str) -> Origin:
        await self._require_namespace()
        return await self._recorded_origin(saga_id)

    async def _recorded_origin(self, saga_id: str) -> Origin:
        origin = await self._run(partial(queries.origin, saga_id=history.storable(saga_id)))
        if origin is None:
            raise history.no_such_saga(saga_id)
        if origin.retired:
            raise SetupError(retirement(saga_id, origin.retired))
        return origin

    async def _require_namespace(self) -> None:
        await require_namespace(self._run, self._client)

    def _caller(self, saga_id: str, origin: Origin) -> CallingWorkflow:
        return CallingWorkflow(self._runtime, saga_id, origin.workflow_type, str(uuid4()))

    async def _run(self, work: Callable[[Connection], Result]) -> Result:
        limit = SIZE_LIMIT.set(self._runtime.database.vault.most_bytes)
        try:
            return await attempt(self._runtime.database, work, timeout=timedelta(minutes=2))
        finally:
            SIZE_LIMIT.reset(limit)


def runtime_of(client: Client) -> WorkerRuntime:
    for plugin in client.config()["plugins"]:
        if isinstance(runtime := getattr(plugin, "runtime", None), WorkerRuntime):
            return runtime
    raise SetupError("This needs a client with the plugin: Client.connect(..., plugins=[Stepwell(...)]).")


def _who(by: str | None, note: str | None) -> dict[str, str | None]:
    return {"by": by and printable(by, 200), "note": note and printable(note)}
