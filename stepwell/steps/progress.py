"""Checkpoints for progress that has no transaction of its own."""

from dataclasses import replace

from sqlalchemy import Connection

from stepwell.errors import Refused
from stepwell.protocol import Cause, CloseCall, MirrorCall, Reply, SagaRef
from stepwell.steps.approvals import withdraw_open
from stepwell.steps.changes import Update
from stepwell.steps.commit import Caller, Commit
from stepwell.store import journal
from stepwell.store.journal import Entry


def mirror(connection: Connection, caller: Caller, call: MirrorCall) -> Reply:
    saga = call.saga or SagaRef()
    commit = Commit(connection, caller, replace(saga, state=call.state or saga.state), f"checkpoint:{call.key}")
    if call.saga and (cause := commit.barrier()):
        return Reply(cause=cause)
    if not commit.recorded:
        commit.finish(Entry("checkpoint", "mirror_checkpoint", arguments=call.update), [Update(call.update)])
    return Reply()


def close(connection: Connection, caller: Caller, call: CloseCall) -> Reply:
    commit = Commit(connection, caller, call.saga, f"saga:{call.status}")
    head = commit.head
    if cause := commit.barrier() if call.status == "completed" else commit.foreign():
        return Reply(cause=cause)
    if commit.recorded:
        return Reply()
    if call.status == "completed":
        try:
            commit.may_be_refused()
        except Refused as refusal:
            return Reply(cause=Cause("refused", refusal.reason))
    undoable = caller.runtime.registry.undoable
    if call.status == "undone" and journal.standing_steps(connection, head.id, undoable, before=None, limit=1):
        problems = "; ".join(problem for key, problem in head.attention.items() if key.startswith("undo:"))
        message = f"{head.id} needs attention: it could not be fully undone after {head.cause}. {problems}"
        return Reply(cause=Cause("failed", "NeedsAttention", message))
    head.status, head.attention = call.status, {}
    commit.finish(Entry("saga", call.status), withdraw_open(commit))
    return Reply()
