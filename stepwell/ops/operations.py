"""The Python API behind the operator's commands."""

from collections.abc import AsyncGenerator, Callable, Mapping
from contextlib import aclosing, suppress
from datetime import timedelta
from functools import partial
from typing import TypeVar
from uuid import uuid4

from sqlalchemy import Connection
from temporalio import client as temporal
from temporalio.client import Client
from temporalio.service import RPCError

from stepwell.errors import SetupError
from stepwell.execution.commit import retired_message
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.execution.workflow_status import is_gone, workflow_status
from stepwell.ops import audit, deciding, forking, history, resolving, retention, stranded
from stepwell.ops.audit import Audit
from stepwell.ops.following import DEFAULT_WAIT, Follower
from stepwell.ops.forking import ForkPlan
from stepwell.ops.history import Difference, SagaHistory
from stepwell.ops.messages import (
    Action,
    PruneRequest,
    ReconcileRequest,
    Reconciliation,
    Recovery,
    RecoveryRequest,
    SweepRequest,
)
from stepwell.ops.namespace import require_namespace
from stepwell.ops.resolving import Resolution, author_of
from stepwell.ops.schedules import set_schedule
from stepwell.ops.starting import run_recovery, start_fork
from stepwell.ops.workflows import PruneWorkflow, ReconcileWorkflow, SweepWorkflow
from stepwell.protocol.messages import Decision
from stepwell.protocol.names import ANSWERED_SIGNAL
from stepwell.protocol.values import SIZE_LIMIT, Json
from stepwell.store import queries
from stepwell.store.queries import Origin, SagaSummary
from stepwell.store.streams import Chunk
from stepwell.text.escaping import printable

Result = TypeVar("Result")

SWEEP_ID = "stepwell-sweep"
PRUNE_ID = "stepwell-prune"
RECONCILE_SINCE = timedelta(days=1)
_MAX_ID_LENGTH = 255


class Operations:
    """Inspects, recovers, forks, audits and archives sagas, as the `stepwell` commands do.

    A method that cannot do what was asked raises `SetupError` with the reason, and changes nothing. Methods that use
    Temporal also raise it if the client is not in the namespace that the database serves.

    Args:
        client: A Temporal client that has the `Stepwell` plugin.

    Raises:
        SetupError: The client does not have the plugin.
    """

    def __init__(self, client: Client) -> None:
        self._client, self._runtime = client, runtime_of(client)

    async def needing_attention(self) -> list[SagaSummary]:
        """Find the sagas that are marked as needing attention, or whose workflow ended before they did.

        Returns:
            The sagas, newest first, each with its problems in `attention`.
        """
        await self._require_namespace()
        return await stranded.needing_attention(self._runtime.database, self._client)

    async def story(self, saga_id: str) -> SagaHistory:
        """Read a saga's recorded history, from Postgres or from its archive.

        Args:
            saga_id: The saga's workflow id.

        Returns:
            The saga's summary, state, journal, approvals and forks, from a single snapshot.

        Raises:
            SetupError: There is no such saga.
        """
        return await self._run(partial(history.read_history, saga_id=saga_id))

    async def stream(
        self, saga_id: str, after: int = 0, *, wait: timedelta = DEFAULT_WAIT
    ) -> AsyncGenerator[Chunk, None]:
        """Follow what a saga's runs report, until the saga has ended. No connection is held between polls.

        Args:
            saga_id: The saga's workflow id. The saga need not have committed anything yet.
            after: The `position` of the last chunk that the caller has, or 0 to read from the start.
            wait: How long to wait for a workflow with this id to be started.

        Yields:
            Each chunk once, in order.

        Raises:
            SetupError: There is no such workflow or position, the workflow has ended without ending a saga, or the
                saga is archived or forgotten.
        """
        async with aclosing(Follower(self._runtime.database, saga_id, after, wait, self._client).polls()) as polls:
            async for chunks in polls:
                for chunk in chunks:
                    yield chunk

    async def state_at(self, saga_id: str, checkpoint: int) -> dict[str, Json]:
        """Read a saga's state at one checkpoint.

        Args:
            saga_id: The saga's workflow id.
            checkpoint: The checkpoint's number, counted from 1.

        Returns:
            Each channel's value, as JSON data.

        Raises:
            SetupError: There is no such saga or checkpoint.
        """
        return await self._run(partial(history.state_at, saga_id=saga_id, seq=checkpoint))

    async def differences(self, saga_id: str) -> list[Difference]:
        """Read what each of a saga's checkpoints changed.

        Args:
            saga_id: The saga's workflow id.

        Returns:
            One difference for each checkpoint, oldest first.

        Raises:
            SetupError: There is no such saga.
        """
        return await self._run(partial(history.differences, saga_id=saga_id))

    async def resolve(
        self,
        saga_id: str,
        word: Resolution,
        *,
        key: str | None = None,
        result: object = None,
        by: str | None = None,
        note: str | None = None,
    ) -> str:
        """Record the outcome of an effect that is in doubt, or that a failed undo was done by hand.

        Args:
            saga_id: The saga's workflow id.
            word: `"done"` if the effect happened or the undo was done. If the effect did not happen, `"retry"`
                sends it again and `"give_up"` treats it as refused.
            key: The journal key of the effect or undo. It may be left out if only one can be resolved.
            result: With `"done"`, the result that the effect would have returned.
            by: The operator's name, for the journal.
            note: A comment, for the journal.

        Returns:
            The journal key that was resolved.

        Raises:
            SetupError: There is nothing to resolve, or `word`, `key` or `result` does not fit. It is also raised
                if the workflow cannot be signalled, in which case the resolution has been recorded.
        """
        if word not in ("done", "retry", "give_up"):
            raise SetupError(f'The word must be "done", "retry" or "give_up", and not {word!r}.')
        # The resolution is recorded even while Temporal is down.
        with suppress(RPCError):
            await self._require_namespace()
        caller = self._caller(saga_id, await self._read_origin(saga_id))
        key = await self._run(
            partial(
                resolving.resolve, caller=caller, key=key, resolution=word, result=result, author=author_of(by, note)
            )
        )
        try:
            await self._client.get_workflow_handle(saga_id).signal(ANSWERED_SIGNAL, key)
        except RPCError as error:
            if not is_gone(error):
                raise SetupError(
                    f"It is recorded, but the workflow cannot be signalled, so it will notice later: {error}"
                ) from None
        return key

    async def dismiss(self, saga_id: str, *, by: str | None = None, note: str | None = None) -> None:
        """Record that an operator has dealt with a saga, and clear its problems.

        An open saga ends with the status `dismissed`, and nothing is undone.

        Args:
            saga_id: The saga's workflow id.
            by: The operator's name, for the journal.
            note: A comment, for the journal.

        Raises:
            SetupError: The saga cannot be found, its workflow is running, or it has ended and needs no attention.
        """
        caller = self._caller(saga_id, await self._checked_origin(saga_id))
        if await self.is_running(saga_id):
            raise SetupError(f"The workflow {saga_id} is running. To give it up, terminate it first.")
        await self._run(partial(resolving.dismiss, caller=caller, author=author_of(by, note)))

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
        """Check a stranded saga's effects, then resume it or undo it. This waits for a worker to do so.

        Args:
            saga_id: The saga's workflow id.
            action: `"resume"` or `"undo"`. By default recovery's rules choose.
            dry_run: Only make the plan, and change nothing.
            force: Undo even after two rounds of undoing have failed.
            by: The operator's name, for the journal.
            current_version: Under Worker Versioning, use the current build and not the one the saga is pinned to.

        Returns:
            The plan and its outcome. An action that is not possible has the outcome `"handed_over"`.

        Raises:
            SetupError: The action is not valid, the saga cannot be found or has only checkpoints, another
                recovery of it is under way, or its pinned build is gone.
        """
        if action not in (None, "resume", "undo"):
            raise SetupError(f'The action must be "resume" or "undo", and not {action!r}.')
        request = RecoveryRequest(saga_id, action, dry_run, force, author_of(by)["by"])
        task_queue = await self.task_queue_of(saga_id)
        return await run_recovery(self._client, request, task_queue, current_version=current_version)

    async def fork(
        self, saga_id: str, at: int, *, new_id: str, changes: Mapping[str, object] | None = None, dry_run: bool = False
    ) -> ForkPlan:
        """Start a new workflow from a checkpoint of a saga whose workflow has ended.

        Args:
            saga_id: The workflow id of the saga to fork.
            at: The number of the checkpoint to begin at, counted from 1.
            new_id: The new workflow's id.
            changes: New values for channels of the state. They overwrite, and no reducer is called.
            dry_run: Only make the plan, and change nothing.

        Returns:
            The fork's initial state, the calls that it inherits and those that it may repeat.

        Raises:
            SetupError: `new_id` is not valid or is taken, the changed state is not valid, or the saga cannot be
                forked there: for example, it is still running, or a step that the fork would inherit was undone.
        """
        if not new_id.strip() or new_id != printable(new_id, _MAX_ID_LENGTH):
            raise SetupError(f"The id of a fork must be 1 to {_MAX_ID_LENGTH} printable characters.")
        caller = self._caller(new_id, await self._checked_origin(saga_id))
        if await self.is_running(saga_id):
            raise SetupError(f"{saga_id} is still open, and may yet be undone. Fork it once it has ended.")
        if await self.is_running(new_id):
            raise SetupError(f"There is a workflow {new_id} already. Give the fork a new id.")
        plan, origin = await self._run(
            partial(forking.fork, caller=caller, parent_id=saga_id, at=at, changes=changes or {}, dry_run=dry_run)
        )
        if not dry_run:
            await start_fork(self._client, origin, new_id)
        return plan

    async def reconcile(self, task_queue: str, since: timedelta = RECONCILE_SINCE) -> Reconciliation:
        """Mark the sagas whose commits the database lost in a failover or a restore. This waits for a worker.

        Args:
            task_queue: The task queue of the worker that reads the workflows' histories.
            since: Workflows that closed within this time are checked, as well as all open ones.

        Returns:
            How many workflows were checked, and how many sagas are ahead of the database.
        """
        await self._require_namespace()
        request = ReconcileRequest(since.total_seconds())
        return await self._client.execute_workflow(
            ReconcileWorkflow.run, request, id=f"{SWEEP_ID}-reconcile-{uuid4()}", task_queue=task_queue
        )

    async def sweep(self, task_queue: str, *, recover: bool = False) -> int:
        """Mark each saga whose workflow ended before it did, and emit an event for it. This waits for a worker.

        Args:
            task_queue: The task queue of the worker that runs the sweep.
            recover: Also start an automatic recovery of each such saga that has had no recovery yet.

        Returns:
            How many sagas need attention.
        """
        await self._require_namespace()
        request = SweepRequest(recover)
        return await self._client.execute_workflow(
            SweepWorkflow.run, request, id=f"{SWEEP_ID}-{uuid4()}", task_queue=task_queue
        )

    async def schedule_sweep(self, task_queue: str, every: timedelta | None, *, recover: bool = False) -> None:
        """Run `sweep` on a Temporal Schedule, replacing any earlier schedule.

        Args:
            task_queue: The task queue of the workers that run the sweep.
            every: The interval, or `None` to remove the schedule.
            recover: Also start automatic recoveries.

        Raises:
            SetupError: The interval is less than a second.
        """
        action = temporal.ScheduleActionStartWorkflow(
            SweepWorkflow.run, SweepRequest(recover), id=SWEEP_ID, task_queue=task_queue
        )
        await self._require_namespace()
        await set_schedule(self._client, action, every)

    async def decide(
        self,
        saga_id: str,
        approval_id: str,
        *,
        approved: bool,
        by: str,
        reason: str | None = None,
        value: object = None,
    ) -> Decision:
        """Approve or reject, even while Temporal and the workers are down. A relay then wakes the workflow.

        Args:
            saga_id: The saga's workflow id.
            approval_id: The approval's id.
            approved: `True` to approve, `False` to reject.
            by: Who decided.
            reason: Why they did.
            value: The answer, as JSON data or a model's instance, if the approval takes one. An instance is refused
                if validating its JSON would change it.

        Returns:
            The recorded decision. Repeating a decision returns the first record. Its `outcome` is `pending` if more
            people must approve, and `submitted` if the workflow has not validated the value within five seconds.

        Raises:
            SetupError: There is no such approval, it has expired, or it already has a different outcome. Or the value
                is not valid or differs from an earlier approver's, this person is excluded, or a recovery has cut off
                the handler that asked.
        """

        async def wake(workflow_id: str, key: str) -> None:
            with suppress(RPCError):  # A relay wakes it later.
                handle = self._client.get_workflow_handle(workflow_id)
                await handle.signal(ANSWERED_SIGNAL, key, rpc_timeout=timedelta(seconds=2))

        decided = await deciding.decide(
            self._runtime, saga_id, approval_id, approved=approved, by=by, reason=reason, value=value, wake=wake
        )
        return decided.decision

    async def audit(self, saga_id: str) -> Audit:
        """Verify a saga's hash chain of checkpoints against its stored rows.

        Args:
            saga_id: The saga's workflow id.

        Returns:
            The first problem found, if any, and the head of the chain. A missing saga is reported as a problem.

        Raises:
            SetupError: The master keys or the object storage that the saga needs are not configured.
        """
        return await audit.audit_in_background(self._runtime.database, saga_id)

    async def forget(self, saga_id: str, *, by: str | None = None) -> list[str]:
        """Destroy the encryption keys of a finished saga and its subtasks. The record of which steps ran remains.

        Args:
            saga_id: The saga's workflow id.
            by: The operator's name, for the journal.

        Returns:
            The ids of the saga and its subtasks.

        Raises:
            SetupError: There is no such saga, it was never encrypted, its workflow is running, or it or a related
                saga is open or needs attention.
        """
        await self._require_namespace()
        if await self.is_running(saga_id):
            raise SetupError(f"The workflow {saga_id} is running, and needs its key.")
        return await self._run(
            partial(retention.forget, runtime=self._runtime, saga_id=saga_id, by=author_of(by)["by"])
        )

    async def prune(self, keep: timedelta = retention.DEFAULT_KEEP) -> int:
        """Move finished sagas from Postgres to object storage, and the final and undone scopes of running ones.

        Args:
            keep: How long a finished saga or scope stays in Postgres.

        Returns:
            How many sagas were archived.

        Raises:
            SetupError: No object storage is configured.
        """
        archived = await retention.prune(self._runtime.database, keep)
        await retention.prune_scopes(self._runtime.database, keep)
        return archived

    async def restore(self, saga_id: str) -> bool:
        """Bring an archived saga, or the pruned scopes of a running one, back into Postgres.

        Args:
            saga_id: The saga's workflow id.

        Returns:
            Whether anything of the saga was archived.

        Raises:
            SetupError: There is no such saga.
        """
        return await self._run(partial(retention.restore, saga_id=saga_id))

    async def schedule_prune(
        self, task_queue: str, every: timedelta | None, keep: timedelta = retention.DEFAULT_KEEP
    ) -> None:
        """Run `prune` on a Temporal Schedule, replacing any earlier schedule.

        Args:
            task_queue: The task queue of the workers that prune.
            every: The interval, or `None` to remove the schedule.
            keep: How long a finished saga stays in Postgres.

        Raises:
            SetupError: The interval is less than a second.
        """
        action = temporal.ScheduleActionStartWorkflow(
            PruneWorkflow.run, PruneRequest(keep.total_seconds()), id=PRUNE_ID, task_queue=task_queue
        )
        await self._require_namespace()
        await set_schedule(self._client, action, every)

    async def is_running(self, workflow_id: str) -> bool:
        """Ask Temporal whether a workflow is running.

        Args:
            workflow_id: The workflow's id.

        Returns:
            `False` if the workflow has ended or Temporal does not know it.
        """
        return await workflow_status(self._client, workflow_id) == "running"

    async def task_queue_of(self, saga_id: str) -> str:
        """Look up the task queue that a saga was started on.

        Args:
            saga_id: The saga's workflow id.

        Returns:
            The task queue's name.

        Raises:
            SetupError: The saga cannot be found, is archived or forgotten, or has only checkpoints.
        """
        if task_queue := (await self._checked_origin(saga_id)).task_queue:
            return task_queue
        raise SetupError(f"{saga_id} only has checkpoints, and no saga to recover.")

    async def _checked_origin(self, saga_id: str) -> Origin:
        """Check the client's namespace, then read how the saga was started."""
        await self._require_namespace()
        return await self._read_origin(saga_id)

    async def _read_origin(self, saga_id: str) -> Origin:
        origin = await self._run(partial(queries.origin, saga_id=history.storable_id(saga_id)))
        if origin is None:
            raise history.no_such_saga(saga_id)
        if origin.retired:
            raise SetupError(retired_message(saga_id, origin.retired))
        return origin

    async def _require_namespace(self) -> None:
        await require_namespace(self._run, self._client)

    def _caller(self, saga_id: str, origin: Origin) -> CallingWorkflow:
        return CallingWorkflow(self._runtime, saga_id, origin.workflow_type, str(uuid4()))

    async def _run(self, work: Callable[[Connection], Result]) -> Result:
        limit = SIZE_LIMIT.set(self._runtime.database.vault.max_value_bytes)
        try:
            return await run_transaction(self._runtime.database, work, timeout=timedelta(minutes=2))
        finally:
            SIZE_LIMIT.reset(limit)


def runtime_of(client: Client) -> WorkerRuntime:
    """Return the runtime of the client's `Stepwell` plugin, or raise `SetupError` if it has none."""
    for plugin in client.config()["plugins"]:
        if isinstance(runtime := getattr(plugin, "runtime", None), WorkerRuntime):
            return runtime
    raise SetupError("This needs a client with the plugin: Client.connect(..., plugins=[Stepwell(...)]).")
