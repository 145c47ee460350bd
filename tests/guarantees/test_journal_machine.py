"""The journal against a model of it: run, repeat, refuse, undo and reset, in any order."""

import asyncio
import itertools
from functools import partial

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from stepwell.errors import Cause
from stepwell.execution import completion, run_step, undo
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction
from stepwell.protocol.messages import BeginUndoCall, CloseCall, SagaRef, StepCall, UndoCall
from tests.apps.ledger import add, lines, seal, switch
from tests.guarantees.chain import whole_chain

SAGA = SagaRef(opening="input", state="Tally")
NAMES = st.sampled_from("abc")


def machine_for(database, runtime, run):
    numbers = itertools.count()

    class Journal(RuleBasedStateMachine):
        """Plays a workflow that may forget everything at any moment, and whose old attempts may land at any time."""

        def __init__(self):
            super().__init__()
            database.sql("TRUNCATE ledger, switches")
            self.caller = CallingWorkflow(runtime, f"saga-{next(numbers)}", "Model", "run")
            self.count = 0
            self.decided = {}
            self.standing = []
            self.lines = []
            self.cause = None
            self.sealed = self.completed = False

        def commit(self, work, call):
            return run(run_transaction(self.caller.database, partial(work, caller=self.caller, call=call)))

        def call(self, key, name, refuse):
            switch(database, f"+{name}", "refuse" if refuse else None)
            reply = run(run_step.run_step(self.caller, add, StepCall(SAGA, key, [name])))
            if self.cause:
                assert reply.cause.reason == "SagaUndone"
            elif key not in self.decided and self.completed:
                assert reply.cause.reason == "SagaCompleted"
            else:
                if key not in self.decided:
                    self.decided[key] = (name, refuse)
                    if not refuse:
                        self.standing.append(key)
                        self.lines.append(f"+{name}")
                first_name, refused = self.decided[key]
                expected = "ArgumentMismatch" if name != first_name else "switched_off" if refused else name.upper()
                assert (reply.cause.reason if reply.cause else reply.result) == expected

        @rule(name=NAMES, refuse=st.booleans())
        def run_the_next_step(self, name, refuse):
            self.count += 1
            self.call(f"add#{self.count}", name, refuse)

        @precondition(lambda self: self.decided)
        @rule(data=st.data(), refuse=st.booleans())
        def repeat_an_old_attempt(self, data, refuse):
            key = data.draw(st.sampled_from(sorted(self.decided)))
            self.call(key, self.decided[key][0], refuse)

        @rule(data=st.data())
        def reset(self, data):
            self.count = data.draw(st.integers(0, self.count))

        @precondition(lambda self: len(self.decided) > 1 and not self.completed)
        @rule()
        def pass_the_point_of_no_return(self):
            reply = run(run_step.run_step(self.caller, seal, StepCall(SAGA, "seal#1", [])))
            assert bool(reply.cause) == bool(self.cause)
            if not (self.cause or self.sealed):
                self.sealed = True
                self.lines.append("sealed")

        @precondition(lambda self: self.decided)
        @rule(reason=NAMES, how_many=st.integers(0, 3), twice=st.booleans())
        def undo_some(self, reason, how_many, twice):
            plan = self.commit(undo.begin_undo, BeginUndoCall(SAGA, Cause("refused", reason), may_go_on=True))
            if self.sealed or self.completed:
                assert plan.standing == "too_late"
                return
            self.cause = self.cause or Cause("refused", reason)
            assert (plan.cause, [step.key for step in plan.steps]) == (self.cause, self.standing[::-1])
            for step in plan.steps[:how_many]:
                run(undo.run_undos(self.caller, UndoCall(SAGA, [step.key])))
                if twice:
                    run(undo.run_undos(self.caller, UndoCall(SAGA, [step.key])))
                self.lines.append(f"-{self.decided[self.standing.pop()][0]}")
            closed = self.commit(completion.close, CloseCall(SAGA, "undone"))
            assert (closed.cause is None) == (not self.standing)

        @precondition(lambda self: len(self.decided) > 2)
        @rule()
        def complete(self):
            assert bool(self.commit(completion.close, CloseCall(SAGA, "completed")).cause) == bool(self.cause)
            self.completed = not self.cause

        @invariant()
        def the_books_match_the_model(self):
            assert lines(database) == self.lines

        def teardown(self):
            chain = whole_chain(database, self.caller.saga_id)
            assert len(database.events(self.caller.saga_id)) == len(self.lines)
            assert (chain[-1].checkpoint["channel_values"]["lines"] if chain else 0) == len(self.lines)

    return Journal


@pytest.mark.slow
@pytest.mark.parametrize(("examples", "chosen_seed"), [(15, 1), pytest.param(400, 2, marks=pytest.mark.soak)])
def test_the_journal_agrees_with_its_model(database, examples, chosen_seed):
    runtime = database.app.plugin(database.url).runtime
    limits = settings(
        max_examples=examples,
        stateful_step_count=20,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    with asyncio.Runner() as runner:
        try:
            run_state_machine_as_test(seed(chosen_seed)(machine_for(database, runtime, runner.run)), settings=limits)
        finally:
            runner.run(runtime.database.close())
