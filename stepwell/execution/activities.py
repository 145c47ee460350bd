"""The list of Stepwell's Temporal activities: one for each step and each undo, and a few of its own."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from temporalio import activity

from stepwell.definitions.definition import AnyDefinition
from stepwell.definitions.effect import Effect
from stepwell.definitions.step import Step
from stepwell.errors import Cause, SagaLost
from stepwell.execution import (
    approvals,
    approvers,
    completion,
    continuation,
    leases,
    losses,
    message_keys,
    mirror_writer,
    reads,
    requests,
    run_step,
    scopes,
    undo,
)
from stepwell.execution.activity_wrapper import define_activity, in_transaction
from stepwell.execution.commit import LOST
from stepwell.execution.mirror_writer import MirrorWriter
from stepwell.execution.run_effect import run_effect
from stepwell.execution.runtime import CallingWorkflow, WorkerRuntime
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.approvals import AskWithTermsCall, SubmitCall
from stepwell.protocol.messages import (
    AnswerCall,
    AskCall,
    BeginUndoCall,
    CloseCall,
    ConfirmCall,
    ContinuationCall,
    DecideCall,
    DispatchCall,
    DroppedSignalsCall,
    LeaseCall,
    MessageKeysCall,
    MirrorCall,
    OpenScopeCall,
    Reply,
    RequestCall,
    StateCall,
    StepCall,
    UndoCall,
)
from stepwell.protocol.names import (
    ADOPT_MESSAGE_KEYS,
    ANSWER,
    ASK,
    ASK_WITH_TERMS,
    BEGIN_UNDO,
    CLOSE,
    CONFIRM,
    DECIDE,
    DISPATCH,
    FIND_DROPPED_SIGNALS,
    LEASE,
    MIRROR,
    OPEN_SCOPE,
    QUEUED_LEASE,
    READ_STATE,
    REQUEST,
    SAVE_CONTINUATION,
    SUBMIT,
    SUBTASK_NOT_UNDONE,
    UNDO_GRAPH,
    UNDO_REQUEST,
    UNDO_UNKNOWN,
    undo_activity,
)
from stepwell.store import inbox, queries


def activities(runtime: WorkerRuntime, checkpoint_writer: MirrorWriter) -> list[Callable[..., Any]]:
    """Return the activities that a worker with this runtime registers for its sagas."""
    define = partial(define_activity, runtime, checkpoint_writer=checkpoint_writer)
    steps = runtime.registry.steps
    return [
        *(define(name, StepCall, handler_for(step)) for name, step in steps.items()),
        *(define(undo_activity(name), UndoCall, undo.run_undos) for name in steps),
        define(UNDO_UNKNOWN, UndoCall, undo.run_undos),
        define(UNDO_REQUEST, UndoCall, undo.run_undos),
        define(UNDO_GRAPH, UndoCall, undo.run_undos),
        *(own for bundle in runtime.registry.bundles for own in bundle.activities(define)),
        define(REQUEST, RequestCall, in_transaction(requests.advance)),
        define(BEGIN_UNDO, BeginUndoCall, in_transaction(undo.begin_undo)),
        define(ASK, AskCall, in_transaction(approvals.ask)),
        define(DECIDE, DecideCall, in_transaction(approvals.decide)),
        define(ASK_WITH_TERMS, AskWithTermsCall, in_transaction(approvers.ask)),
        define(SUBMIT, SubmitCall, in_transaction(approvers.submit)),
        define(CLOSE, CloseCall, in_transaction(completion.close)),
        define(OPEN_SCOPE, OpenScopeCall, in_transaction(scopes.open_scope)),
        define(ADOPT_MESSAGE_KEYS, MessageKeysCall, in_transaction(message_keys.adopt)),
        define(FIND_DROPPED_SIGNALS, DroppedSignalsCall, message_keys.were_signals_dropped),
        define(SAVE_CONTINUATION, ContinuationCall, in_transaction(continuation.save)),
        define(DISPATCH, DispatchCall, in_transaction(requests.dispatch)),
        define(ANSWER, AnswerCall, answer_for_subtask),
        define(CONFIRM, ConfirmCall, in_transaction(reads.confirm)),
        define(LEASE, LeaseCall, partial(leases.lease, is_polling=True)),
        define(QUEUED_LEASE, LeaseCall, leases.lease),
        leases.watch_activity(runtime),
        define(READ_STATE, StateCall, in_transaction(reads.read_state)),
        define(MIRROR, MirrorCall, partial(write_mirror, checkpoint_writer)),
    ]


def handler_for(definition: AnyDefinition) -> Callable[[CallingWorkflow, StepCall], Awaitable[Reply]]:
    """Return the handler of the activity that `saga.run` calls for this step or effect."""

    async def handle(caller: CallingWorkflow, call: StepCall) -> Reply:
        if isinstance(definition, Effect):
            run = partial(run_effect, caller, definition, call)
        else:
            assert isinstance(definition, Step)
            run = partial(run_step.run_step, caller, definition, call)
        reply = await leases.retaking_expired(caller, call.saga, run)
        if call.only is None or reply.result is None:
            return reply
        wanted = {name: reply.result[name] for name in call.only if name in reply.result}
        return replace(reply, result=wanted, notes=None)

    return handle


async def answer_for_subtask(caller: CallingWorkflow, call: AnswerCall) -> Reply:
    """Record a subtask's result as the answer to its request.

    The result came through Temporal, so it counts only if the database still has the end of the subtask's saga.
    """
    subtask_id = await run_transaction(caller.database, partial(inbox.unfinished_subtask, request_id=call.request_id))
    if subtask_id and call.outcome == "committed":
        loss = await losses.report_loss(replace(caller, saga_id=subtask_id), activity.client())
        saga = await run_transaction(caller.database, partial(queries.summary, saga_id=subtask_id))
        if loss or (saga and LOST in saga.attention):
            cause = Cause("failed", SUBTASK_NOT_UNDONE, SagaLost(subtask_id).message)
            call = replace(call, outcome="failed", result=asdict(cause))
    return await in_transaction(requests.record_subtask_reply)(caller, call)


async def write_mirror(checkpoint_writer: MirrorWriter, caller: CallingWorkflow, call: MirrorCall) -> Reply:
    """Write one `mirror_checkpoint`: in a batch with others if it can, and otherwise in a commit of its own."""
    if call.key is None:
        call = replace(call, key=f"{caller.run_id}:{activity.info().activity_id}")
    if call.buffered and not (call.saga or call.position):
        # The activity was called by its name, with no position, so nothing could tell if this checkpoint came late.
        call = replace(call, buffered=False)
    if await checkpoint_writer.take(caller, call):
        return Reply()
    return await in_transaction(mirror_writer.mirror)(caller, call)
