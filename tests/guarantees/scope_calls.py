"""Make a workflow's calls about scopes straight to the activities' functions, with no Temporal in between."""

from functools import partial

from stepwell.errors import Cause
from stepwell.execution import completion, run_step, scopes, undo
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.keys import in_scope
from stepwell.protocol.messages import BeginUndoCall, CallsMade, CloseCall, OpenScopeCall, SagaRef, StepCall, UndoCall


class ScopeCalls:
    def __init__(self, runtime, saga_id):
        self.runtime, self.saga_id = runtime, saga_id

    def _in(self, scope):
        caller = CallingWorkflow(self.runtime, self.saga_id, "Model", "run", scope=scope)
        return caller, SagaRef(opening="input", state="Tally", scope=scope)

    async def _commit(self, work, scope, call_type, *args, **fields):
        caller, saga = self._in(scope)
        call = call_type(saga, *args, **fields)
        return await run_transaction(caller.database, partial(work, caller=caller, call=call))

    async def open(self, parent, scope, *, final):
        return await self._commit(scopes.open_scope, parent, OpenScopeCall, scope, final, 0)

    async def step(self, scope, step, number, *args):
        caller, saga = self._in(scope)
        return await run_step.run_step(caller, step, StepCall(saga, in_scope(scope, f"{step.name}#{number}"), [*args]))

    async def begin_undo(self, scope, reason):
        return await self._commit(undo.begin_undo, scope, BeginUndoCall, Cause("refused", reason), may_go_on=True)

    async def undo(self, scope, key):
        caller, saga = self._in(scope)
        return await undo.run_undos(caller, UndoCall(saga, [key]))

    async def close(self, scope, status, counts=None, number=None):
        path = None if counts is None else CallsMade(counts, [], number)
        return await self._commit(completion.close, scope, CloseCall, status, path, number)
