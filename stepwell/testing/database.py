"""A migrated database for one test, on which steps can run without Temporal."""

import asyncio
import itertools
import threading
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, cast

import psycopg

from stepwell.app import App
from stepwell.definitions.definition import Args, Definition, Result
from stepwell.definitions.effect import Effect
from stepwell.errors import Cause, StepwellError
from stepwell.execution import completion, undo
from stepwell.execution.activities import handler_for
from stepwell.execution.runtime import CallingWorkflow
from stepwell.execution.transactions import run_transaction
from stepwell.local.postgres import Postgres
from stepwell.protocol.keys import explicit_key, numbered_key
from stepwell.protocol.messages import BeginUndoCall, CloseCall, Reply, SagaRef, StepCall, UndoCall
from stepwell.protocol.values import SIZE_LIMIT
from stepwell.protocol.values.errors import with_error_notes
from stepwell.protocol.values.notes import Notes
from stepwell.store.migrate import migrate
from stepwell.store.urls import connection_parameters
from stepwell.testing.resources import open_until_test_ends


@dataclass
class Database:
    """One test's own migrated database. Get one from the `stepwell_database` fixture.

    Attributes:
        url: The database's URL.
        app: The app whose tables the database has.
    """

    url: str
    app: App
    _occurrences: Counter[tuple[str, str]] = field(default_factory=Counter)

    def sql(self, statement: str, *parameters: object) -> list[tuple[Any, ...]]:
        """Run and commit one SQL statement.

        Args:
            statement: The SQL, with `%s` for each parameter.
            *parameters: The parameters' values.

        Returns:
            The rows, or an empty list if the statement returns none.
        """
        with psycopg.connect(**connection_parameters(self.url), autocommit=True) as connection:
            cursor = connection.execute(statement, parameters or None)
            return cursor.fetchall() if cursor.description else []

    def value(self, statement: str, *parameters: object) -> Any:
        """Run and commit one SQL statement that returns a single value.

        Args:
            statement: The SQL, with `%s` for each parameter.
            *parameters: The parameters' values.

        Returns:
            The first column of the first row, or `None` if there is no row.
        """
        rows = self.sql(statement, *parameters)
        return rows[0][0] if rows else None

    def events(self, key: str | None = None) -> list[str]:
        """List the events in the outbox.

        Args:
            key: List only the events with this key. By default, all.

        Returns:
            The events' types, in order.
        """
        query = "SELECT type FROM stepwell.outbox WHERE aggregateid = coalesce(%s, aggregateid) ORDER BY position"
        return [name for (name,) in self.sql(query, key)]

    def journal(self, saga_id: str) -> list[str]:
        """List a saga's journal.

        Args:
            saga_id: The saga's workflow id.

        Returns:
            The journal keys in order, each followed by its outcome unless it committed: `charge#1 refused`.
        """
        query = "SELECT key, outcome FROM stepwell.journal WHERE saga_id = %s AND seq IS NOT NULL ORDER BY seq"
        rows = self.sql(query, saga_id)
        return [f"{key} {outcome}".removesuffix(" committed") for key, outcome in rows]

    def status(self, saga_id: str) -> str | None:
        """Read a saga's status.

        Args:
            saga_id: The saga's workflow id.

        Returns:
            The status as `stepwell list` shows it, or `None` if there is no such saga.
        """
        return cast(str | None, self.value("SELECT status FROM stepwell.saga_summaries WHERE id = %s", saga_id))

    async def run(
        self,
        step: Definition[*Args, Result],
        /,
        *args: *Args,
        saga_id: str = "test",
        key: str | None = None,
        state: type | None = None,
    ) -> Result:
        """Run one step or effect as a worker would, with its journal row, events and checkpoint.

        Args:
            step: The step or effect.
            *args: Its arguments, without the transaction or the attempt.
            saga_id: The saga to run it in.
            key: An idempotency key. By default each call is the step's next occurrence.
            state: The saga's state model, if it has one.

        Returns:
            The step's result, or the recorded result if the key has run before.

        Raises:
            Refused: The step refused.
            StepwellError: The step failed for good, or the effect needs an operator.
            Exception: An error in the step that a worker would retry, such as a bug.
        """
        self._occurrences[saga_id, step.name] += key is None
        name = (
            numbered_key(step.name, self._occurrences[saga_id, step.name])
            if key is None
            else explicit_key(step.name, key)
        )
        async with self._caller(saga_id) as caller:
            plain, notes = step.encode_arguments(args)
            call = StepCall(_saga_ref(state), name, plain, notes=notes)
            registered = caller.runtime.registry.steps.get(step.name) if isinstance(step, Effect) else None
            if registered:
                caller.runtime.registry.require_step(step)
            reply = await _await_outcome(partial(handler_for(registered or step), caller, call))
        _raise_if_failed(reply.cause, reply.notes)
        return cast(Result, step.read_result(reply.result, reply.notes))

    async def undo(self, saga_id: str = "test", *, reason: str = "test", state: type | None = None) -> None:
        """Undo every step that `run` has committed for a saga, newest first, and close the saga.

        Args:
            saga_id: The saga to undo.
            reason: The reason to record, as that of a refusal.
            state: The saga's state model, if it has one.

        Raises:
            StepwellError: The saga cannot be undone, or an undo failed for good.
        """
        ref, before = _saga_ref(state), None
        async with self._caller(saga_id) as caller:
            while True:
                begin = BeginUndoCall(ref, Cause("refused", reason), before=before)
                plan = await run_transaction(caller.database, partial(undo.begin_undo, caller=caller, call=begin))
                if plan.standing != "undoing":
                    _raise_if_failed(plan.cause)
                for step in plan.steps:
                    await _await_outcome(partial(undo.run_undos, caller, UndoCall(ref, [step.key])))
                if not plan.more:
                    break
                before = plan.steps[-1].seq
            closed = await run_transaction(
                caller.database, partial(completion.close, caller=caller, call=CloseCall(ref, "undone"))
            )
        _raise_if_failed(closed.cause)

    @asynccontextmanager
    async def _caller(self, saga_id: str) -> AsyncIterator[CallingWorkflow]:
        runtime = self.app.plugin(self.url).runtime
        await open_until_test_ends(runtime)
        limit = SIZE_LIMIT.set(runtime.database.vault.max_value_bytes)
        try:
            yield CallingWorkflow(runtime, saga_id, "test", "test")
        finally:
            SIZE_LIMIT.reset(limit)
            await runtime.database.close()


def _saga_ref(state: type | None) -> SagaRef:
    return SagaRef(opening="test", state=state.__name__ if state else None)


async def _await_outcome(call: Callable[[], Awaitable[Reply]]) -> Reply:
    """Repeat a call until its effect has an outcome, as a workflow would, but raise if it needs an operator."""
    while (reply := await call()).seconds_left is not None:
        if reply.stalled:
            raise StepwellError(f"{reply.awaiting} waits for a person: {reply.why}", type="NeedsAttention")
        await asyncio.sleep(reply.seconds_left)
    return reply


def _raise_if_failed(cause: Cause | None, notes: Notes | None = None) -> None:
    if cause:
        raise with_error_notes(cause.as_error(), notes)


class Databases:
    """Migrates one template for each app, and clones it for each test."""

    def __init__(self, postgres: Postgres) -> None:
        self.postgres = postgres
        self._templates: dict[Path | str | None, str] = {}
        self._numbers = itertools.count(1)
        self._lock = threading.Lock()

    def create(self, template: str = "template0") -> str:
        """Create a database, which is empty by default, and return its name."""
        name = f"test_{next(self._numbers)}"
        self._administer(f"CREATE DATABASE {name} TEMPLATE {template}")
        return name

    @contextmanager
    def clone(self, app: App) -> Iterator[Database]:
        """Yield a new database with the app's tables, and drop it afterwards."""
        with self._lock:
            if app.migrations not in self._templates:
                template = self.create()
                migrate(self.postgres.url(template), app.migrations)
                self._templates[app.migrations] = template
        name = self.create(self._templates[app.migrations])
        try:
            yield Database(self.postgres.url(name), app)
        finally:
            self._administer(f"DROP DATABASE {name} WITH (FORCE)")

    def _administer(self, statement: str) -> None:
        with psycopg.connect(self.postgres.url(), autocommit=True) as connection:
            connection.execute(statement)
