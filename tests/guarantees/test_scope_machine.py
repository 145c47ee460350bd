"""Nested and concurrent scopes against a model of them. Any call may come at any moment, and come again."""

import asyncio
import itertools
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule, run_state_machine_as_test

from stepwell.execution.transactions import run_transaction
from stepwell.ops.audit import audit
from tests.apps.ledger import add, lines, seal, switch
from tests.guarantees.chain import whole_chain
from tests.guarantees.scope_calls import ScopeCalls


@dataclass(eq=False)
class Scope:
    key: str
    parent: "Scope | None" = None
    final: bool = False
    status: str = "running"
    sealed: bool = False
    reason: str | None = None
    calls: int = 0

    def outwards(self):
        return [self, *self.parent.outwards()] if self.parent else [self]

    def is_undone_with(self, other):
        for scope in self.outwards():
            if scope is other:
                return True
            if scope.final and (scope.status == "completed" or scope.sealed):
                return False
        return False

    def stops(self, *, is_repeat):
        """Whether a call in this scope gets no outcome."""
        goes_forward = False
        for scope in self.outwards():
            if scope.status == "undone" or (scope.status == "undoing" and not goes_forward):
                return True
            if scope.status == "completed" and not is_repeat:
                return True
            goes_forward |= scope.final and scope.sealed and scope.status == "running"
        return False


def machine_for(database, runtime, run, reached):
    numbers = itertools.count()

    class Scopes(RuleBasedStateMachine):
        def __init__(self):
            super().__init__()
            database.sql("TRUNCATE ledger, switches")
            self.calls = ScopeCalls(runtime, f"saga-{next(numbers)}")
            self.scopes, self.decided, self.standing, self.lines = [Scope("")], {}, [], []
            # Each example begins with scopes beside and inside each other, since few would get that far by chance.
            for parent, final in [(0, False), (0, False), (1, False), (1, True)]:
                self.open_in(self.scopes[parent], final=final)
            self.complete(self.scopes[-1])

        def any_scope(self, data):
            # The saga itself is drawn rarely, or it would have ended before much had happened in it.
            return data.draw(st.sampled_from(self.scopes[1:] * 4 + self.scopes[:1]))

        def open_in(self, parent, *, final):
            scope = Scope(f"s{len(self.scopes)}", parent, final)
            reply = run(self.calls.open(parent.key, scope.key, final=final))
            assert bool(reply.cause) == parent.stops(is_repeat=False)
            if not reply.cause:
                self.scopes.append(scope)
                self.call(scope, 1, refuse=False)

        def call(self, scope, number, *, refuse):
            name, is_repeat = f"{scope.key}.{number}", (scope, number) in self.decided
            switch(database, f"+{name}", "refuse" if refuse else None)
            reply = run(self.calls.step(scope.key, add, number, name))
            if scope.stops(is_repeat=is_repeat):
                assert reply.cause.kind == "stopped"
                return
            if not is_repeat:
                self.decided[scope, number], scope.calls = refuse, number
                if not refuse:
                    self.standing.append((scope, number))
                    self.lines.append(f"+{name}")
            expected = "switched_off" if self.decided[scope, number] else name.upper()
            assert (reply.cause.reason if reply.cause else reply.result) == expected

        @rule(data=st.data(), final=st.booleans())
        def open_a_scope(self, data, final):
            self.open_in(data.draw(st.sampled_from(self.scopes)), final=final)

        @rule(data=st.data(), final=st.booleans())
        def open_a_scope_and_complete_it(self, data, final):
            self.open_in(self.any_scope(data), final=final)
            self.complete(self.scopes[-1])

        @rule(data=st.data(), refuse=st.booleans())
        def run_a_step(self, data, refuse):
            scope = self.any_scope(data)
            self.call(scope, scope.calls + 1, refuse=refuse)

        @rule(data=st.data(), refuse=st.booleans())
        def repeat_an_old_attempt(self, data, refuse):
            scope, number = data.draw(st.sampled_from(list(self.decided)))
            self.call(scope, number, refuse=refuse)

        @precondition(lambda self: len(self.scopes) > 2)
        @rule(data=st.data())
        def pass_a_point_of_no_return(self, data):
            scope = self.any_scope(data)
            reply = run(self.calls.step(scope.key, seal, len(self.lines)))
            assert bool(reply.cause) == scope.stops(is_repeat=False)
            if not reply.cause:
                self.lines.append("sealed")
                for bound in scope.outwards():
                    bound.sealed = True
                    if bound.final:
                        break

        @rule(data=st.data())
        def complete_any(self, data):
            self.complete(self.any_scope(data))

        def complete(self, scope):
            reply = run(self.calls.close(scope.key, "completed"))
            is_repeat = scope.status == "completed"
            assert bool(reply.cause) == (scope.stops(is_repeat=is_repeat) and not (is_repeat and scope.final))
            if reply.cause or scope.status == "completed":
                return
            unfinished = [
                one.key for one in self.scopes if one.parent is scope and one.status in ("running", "undoing")
            ]
            assert (reply.unfinished or []) == sorted(unfinished)
            scope.status = scope.status if unfinished else "completed"

        @rule(
            data=st.data(), reason=st.sampled_from("ab"), how_many=st.sampled_from([0, 1, 99, 99]), twice=st.booleans()
        )
        def undo_some(self, data, reason, how_many, twice):
            self.undo(self.any_scope(data), reason, how_many, twice)

        def undo(self, scope, reason, how_many, twice):
            plan = run(self.calls.begin_undo(scope.key, reason))
            if scope.sealed or scope.status == "completed":
                assert plan.standing == "too_late"
                return
            scope.status, scope.reason = (
                "undoing" if scope.status == "running" else scope.status,
                scope.reason or reason,
            )
            expected = [(one, number) for one, number in reversed(self.standing) if one.is_undone_with(scope)]
            keys = [f"{one.key}/add#{number}".removeprefix("/") for one, number in expected]
            assert (plan.cause.reason, [step.key for step in plan.steps]) == (scope.reason, keys)
            reached["nested undo"] += len({one for one, _ in expected}) > 1
            reached["final kept"] += any(
                scope in one.outwards() and (one, n) not in expected for one, n in self.standing
            )
            reached["others untouched"] += any(scope not in one.outwards() for one, _ in self.standing) and bool(keys)

            for (one, number), key in list(zip(expected, keys, strict=True))[:how_many]:
                for _ in range(1 + twice):
                    run(self.calls.undo(scope.key, key))
                self.standing.remove((one, number))
                self.lines.append(f"-{one.key}.{number}")
            going_forward = any(
                one.final and one.sealed and one.status == "running" and one.parent.is_undone_with(scope)
                for one in self.scopes
            )
            is_done = len(expected) <= how_many and not going_forward
            assert (run(self.calls.close(scope.key, "undone")).cause is None) == is_done
            scope.status = "undone" if is_done else scope.status

        @invariant()
        def the_books_match_the_model(self):
            assert lines(database) == self.lines

        def teardown(self):
            self.undo(self.scopes[1], "a", 99, twice=False)
            self.the_books_match_the_model()
            saga_id = self.calls.saga_id
            assert whole_chain(database, saga_id)[-1].checkpoint["channel_values"]["lines"] == len(self.lines)
            assert run(run_transaction(runtime.database, lambda connection: audit(connection, saga_id))).problem is None

    return Scopes


@pytest.mark.slow
@pytest.mark.parametrize(("examples", "chosen_seed"), [(20, 1), pytest.param(300, 2, marks=pytest.mark.soak)])
def test_scopes_agree_with_their_model(database, examples, chosen_seed):
    runtime = database.app.plugin(database.url).runtime
    reached = dict.fromkeys(["nested undo", "final kept", "others untouched"], 0)
    limits = settings(
        max_examples=examples,
        stateful_step_count=30,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    with asyncio.Runner() as runner:
        try:
            machine = machine_for(database, runtime, runner.run, reached)
            run_state_machine_as_test(seed(chosen_seed)(machine), settings=limits)
        finally:
            runner.run(runtime.database.close())

    assert all(reached.values()), reached
