"""Signal the waiters of a lease, and drop the waiters and holders whose workflows turn out to have ended.

A failure here is only logged. A waiter that misses its signal finds its turn at its next check, or is reminded.
"""

import asyncio
import random
from collections.abc import Sequence
from datetime import timedelta
from functools import partial

from sqlalchemy import Connection
from temporalio import activity
from temporalio.client import Client
from temporalio.service import RPCError

from stepwell.execution import lease_queue
from stepwell.execution.runtime import WorkerRuntime
from stepwell.execution.transactions import logger, run_transaction
from stepwell.execution.workflow_status import is_gone, workflow_status
from stepwell.protocol.keys import pending_lease
from stepwell.protocol.names import ANSWERED_SIGNAL
from stepwell.store import leases
from stepwell.store.database import Database
from stepwell.store.errors import describe
from stepwell.store.leases import Holder, LeaseId, Queue

# The caller may be a local activity, which has two seconds. What takes longer than this goes on in the background.
_WAIT_SECONDS = 1
# Each holder that is looked up costs a call to Temporal, so a check takes a few, and none that was just active.
_HOLDERS_LOOKED_UP = 4
_IDLE_AFTER = timedelta(seconds=1)


def idle_holders(queue: Queue) -> list[Holder]:
    """Pick the holders whose workflows are to be looked up in this check."""
    idle = [holder for holder in queue.holders if queue.now > holder.renewed_at + _IDLE_AFTER]
    return random.sample(idle, min(len(idle), _HOLDERS_LOOKED_UP))


async def wake(runtime: WorkerRuntime, name: str, waiters: Sequence[LeaseId], holders: Sequence[Holder] = ()) -> None:
    """Signal `waiters` and look up `holders`. In the place of any whose workflow has ended, wake the next waiter."""
    if waiters or holders:
        waking = runtime.in_background(_wake(activity.client(), runtime.database, name, waiters, holders))
        await asyncio.wait([waking], timeout=_WAIT_SECONDS)


async def wake_next(runtime: WorkerRuntime, name: str) -> None:
    """Wake those whose turn has come because holds or places were ended without the queue being advanced."""
    await wake(
        runtime, name, await run_transaction(runtime.database, partial(_drop, name=name, waiters=(), holders=()))
    )


async def _wake(
    client: Client, database: Database, name: str, waiters: Sequence[LeaseId], holders: Sequence[Holder]
) -> None:
    try:
        while waiters or holders:
            signalled = await asyncio.gather(*(_signal(client, waiter) for waiter in waiters))
            ended_waiters = [waiter for waiter, is_open in zip(waiters, signalled, strict=True) if not is_open]
            ended_holders = [holder for holder in holders if await _has_ended(client, holder)]
            if not (ended_waiters or ended_holders):
                return
            drop = partial(_drop, name=name, waiters=ended_waiters, holders=ended_holders)
            waiters, holders = await run_transaction(database, drop), ()
    except Exception as error:
        logger.warning("The next waiter for the lease %r may be woken late: %s", name, describe(error))


async def _signal(client: Client, waiter: LeaseId) -> bool:
    """Wake a waiter, and return false if its workflow has ended."""
    try:
        await client.get_workflow_handle(waiter.saga_id).signal(ANSWERED_SIGNAL, pending_lease(waiter.key))
    except RPCError as error:
        if is_gone(error):
            return False
        logger.warning("%r may be woken late for its lease: %s", waiter.saga_id, describe(error))
    return True


async def _has_ended(client: Client, holder: Holder) -> bool:
    # A workflow that Temporal does not know may be about to be started again, so its hold lasts for its ttl.
    return await workflow_status(client, holder.id.saga_id) not in ("running", "gone")


def _drop(connection: Connection, name: str, waiters: Sequence[LeaseId], holders: Sequence[Holder]) -> list[LeaseId]:
    """Remove waiters and holders, unless a recovery has brought them back meanwhile. Return whom to wake."""
    leases.begin(connection)
    now = leases.lock_queue(connection, name)
    for waiter in waiters:
        leases.remove_waiter(connection, waiter, only_unanswered=True)
    for holder in holders:
        leases.remove_idle_holder(connection, holder)
    to_wake = lease_queue.advance(connection, leases.read_queue(connection, name, now))
    connection.commit()
    return to_wake
