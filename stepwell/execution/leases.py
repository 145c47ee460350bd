"""Acquire, renew and release a saga's leases."""

from datetime import timedelta

from sqlalchemy import Connection

from stepwell.execution.commit import SagaCommit
from stepwell.execution.runtime import CallingWorkflow
from stepwell.protocol.messages import LeaseCall, Reply
from stepwell.store import leases
from stepwell.store.journal import Entry


def lease(connection: Connection, caller: CallingWorkflow, call: LeaseCall) -> Reply:
    """Carry out the call's action. The reply's result says whether the saga holds the lease now."""
    if call.action == "acquire":
        return _acquire(connection, caller, call)
    # These two do not take the saga's lock, which a slow step may hold for longer than the lease lasts.
    if call.action == "release":
        leases.release(connection, caller.saga_id, call.key)
    is_held = call.action == "renew" and bool(leases.renew(connection, caller.saga_id, [call.key]))
    connection.commit()
    return Reply(is_held)


def _acquire(connection: Connection, caller: CallingWorkflow, call: LeaseCall) -> Reply:
    commit = SagaCommit(connection, caller, call.saga, call.key)
    if cause := commit.stop_cause():
        return Reply(cause=cause)
    # A later run does not take it anew: another saga may have held it since this one's earlier steps.
    if not commit.recorded:
        ttl = timedelta(seconds=call.ttl_seconds)
        if holder := leases.acquire(connection, call.name, caller.saga_id, call.key, ttl):
            return Reply(awaiting=call.key, why=holder)
        commit.finish(Entry("lease", call.name))
    return Reply(True)
