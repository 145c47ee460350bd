"""What a step's session does that the differential test cannot show."""

import asyncio
from contextlib import suppress
from datetime import datetime

import pytest
import sqlmodel
from sqlalchemy import Column, DateTime, create_engine, event, func, text
from sqlalchemy.exc import InvalidRequestError
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import Session, scoped_session, sessionmaker
from sqlmodel.ext.asyncio.session import AsyncSession as SQLModelSession

from stepwell import Refused, SetupError, Stepwell, StepwellError, SyncTransaction, Transaction, step
from stepwell.relay import emit
from tests.apps.ledger import Written, lines, write
from tests.apps.wiring import on, with_app
from tests.conftest import failure_of
from tests.faults.temporal import worker_of


def url_for(database, driver):
    return database.url.replace("postgresql", f"postgresql+{driver}")


@pytest.fixture(params=["psycopg", "asyncpg"])
async def engine(database, request):
    engine = create_async_engine(url_for(database, request.param), pool_size=2, max_overflow=0)
    yield engine
    await engine.dispose()


class Hero(sqlmodel.SQLModel, table=True):
    id: int | None = sqlmodel.Field(None, primary_key=True)
    name: str
    changed: datetime | None = sqlmodel.Field(None, sa_column=Column(DateTime(timezone=True), onupdate=func.now()))


async def test_a_sqlmodel_row_is_recorded_with_what_the_database_gave_it(database, engine):
    database.sql("CREATE TABLE hero (id serial PRIMARY KEY, name text, changed timestamptz)")

    @step
    async def enrol(tx: Transaction, name: str) -> Hero:
        tx.add(hero := Hero(name=name))
        return hero

    @step
    async def rename(tx: Transaction, hero: Hero) -> Hero:
        row = (await tx.exec(sqlmodel.select(Hero).where(Hero.id == hero.id))).one()
        row.name = "Anna"
        return row

    ours = on(async_sessionmaker(engine, class_=SQLModelSession), database)
    hero = await ours.run(rename, await ours.run(enrol, "Ann"))

    assert [(hero.id, hero.name, hero.changed)] == database.sql("SELECT * FROM hero WHERE changed IS NOT NULL")


async def test_an_app_names_its_session_factory_and_the_command_its_database(database):
    @step
    async def service(tx: Transaction) -> str:
        return tx.info["service"]

    assert await with_app(database, sessions=async_sessionmaker(info={"service": "ours"})).run(service) == "ours"


async def test_a_whole_saga_runs_on_an_asyncpg_engine(empty_stage, world):
    engine = create_async_engine(url_for(empty_stage.database, "asyncpg"))
    async with worker_of(empty_stage, database=engine):
        script = ["add a", "pay b", "lease room 60 - add_c", "mirror d", "ask x", "refuse"]
        handle = await empty_stage.start("Play", script, start_signal="approve")
        assert (await failure_of(handle)).message == "scripted"
    await engine.dispose()

    assert [line for line in lines(empty_stage.database) if line[1:] in "ac"] == ["+a", "+c", "-c", "-a"]
    assert empty_stage.database.status("test") == "undone"


@pytest.mark.parametrize("sql", ["COMMIT", "ROLLBACK"])
async def test_sql_that_ends_the_transaction_lets_nothing_commit_on_either_driver(database, engine, sql):
    @step
    async def hasty(tx: Transaction) -> None:
        await asyncio.gather(tx.execute(text(sql)), return_exceptions=True)
        await write(tx, "+after")

    with pytest.raises(StepwellError, match="a step cannot"):
        await on(engine, database).run(hasty)
    assert lines(database) == []


async def test_settings_for_the_whole_session_neither_reach_stepwell_nor_stay_in_the_pool(database, engine):
    @step
    async def careless(tx: Transaction) -> str:
        tx.emit(Written(line="a"))
        path = await tx.scalar(text("SHOW search_path"))
        for setting in ("search_path TO nowhere", "session_replication_role = replica", "ROLE pg_monitor"):
            await tx.execute(text(f"SET {setting}"))
        return path

    ours = on(engine, database)
    assert len({await ours.run(careless) for _ in range(3)}) == 1
    assert database.value("SELECT count(*) FROM stepwell.unrouted") == 3


async def test_serializable_steps_do_not_both_take_the_last_seat(database, engine):
    both_have_counted, attempts = asyncio.Barrier(2), []

    @step(isolation_level="serializable")
    async def take_seat(tx: Transaction) -> None:
        attempts.append(1)
        if await tx.scalar(text("SELECT count(*) FROM ledger")):
            raise Refused("full")
        if len(attempts) <= 2:
            await both_have_counted.wait()
        await write(tx, "seat")

    ours = on(engine, database)
    outcomes = await asyncio.gather(*(ours.run(take_seat, saga_id=name) for name in "ab"), return_exceptions=True)

    assert (lines(database), sorted(map(str, outcomes))) == (["seat"], ["None", "Refused: full"])


async def test_an_engine_in_autocommit_is_used_with_a_transaction_and_a_step_cannot_ask_for_it(database, engine):
    @step
    async def refuses(tx: Transaction, asks: bool) -> None:
        await tx.connection(execution_options={"isolation_level": "AUTOCOMMIT"} if asks else None)
        await write(tx, "+")
        raise Refused("no")

    ours = on(engine.execution_options(isolation_level="AUTOCOMMIT"), database)
    for asks, words in ((False, "no"), (True, "cannot be AUTOCOMMIT")):
        with pytest.raises(StepwellError, match=words):
            await ours.run(refuses, asks)
    assert lines(database) == []


async def test_commit_hooks_fire_only_for_work_that_was_committed_and_once(database):
    heard = []

    @step
    async def hooked(tx: Transaction, is_storable: bool) -> object:
        event.listen(tx.sync_session, "after_commit", lambda _: heard.append("commit") or 1 / 0)
        event.listen(tx.sync_session, "after_rollback", lambda _: heard.append("rollback"))
        await write(tx, "+")
        return 1 if is_storable else object()

    with pytest.raises(StepwellError, match="cannot be stored"):
        await database.run(hooked, False)
    assert [await database.run(hooked, True, key="once") for _ in range(2)] == [1, 1]
    assert (heard, lines(database)) == (["rollback", "commit"], ["+"])


async def test_any_use_after_the_step_has_ended_raises(database):
    kept = []

    @step
    def keeps(tx: SyncTransaction) -> None:
        kept.extend([tx, tx.connection()])

    await database.run(keeps)
    tx, connection = kept
    for use in (
        lambda: tx.add(Hero(name="late")),
        lambda: tx.execute(text("SELECT 1")),
        lambda: connection.execute(text("SELECT 1")),
        lambda: tx.emit(Written(line="late")),
        lambda: tx.update(last="late"),
        tx.rollback,
        tx.begin_nested,
    ):
        with pytest.raises(InvalidRequestError, match=r"has ended|closed"):
            use()


async def test_a_savepoint_on_the_connection_takes_its_events_with_it(database):
    @step
    def hesitant(tx: SyncTransaction) -> None:
        savepoint = tx.connection().begin_nested()
        tx.emit(Written(line="taken back"))
        savepoint.rollback()

    await database.run(hesitant)
    assert database.events() == []


async def test_a_session_that_routes_to_another_engine_fails_before_it_writes(database):
    ours, other = (create_engine(url_for(database, "psycopg")) for _ in range(2))

    class Routing(Session):
        def get_bind(self, *_, **__):
            return self.info["engine"]

    @step
    def routed(tx: SyncTransaction, to_other: bool) -> None:
        tx.info["engine"] = other if to_other else ours
        tx.execute(text("INSERT INTO ledger (line) VALUES ('+')"))
        raise Refused("no")

    for to_other, words in ((False, "no"), (True, "another engine")):
        with pytest.raises(StepwellError, match=words):
            await on(sessionmaker(ours, class_=Routing), database).run(routed, to_other)
    assert lines(database) == []
    ours.dispose()


async def test_a_commit_that_rolls_back_on_any_error_does_not_hide_the_cause(database):
    class Careful(Session):
        def commit(self):
            try:
                super().commit()
            except Exception:
                self.rollback()
                raise

    @step
    def opaque(tx: SyncTransaction) -> object:
        return object()

    with pytest.raises(StepwellError, match="Its result cannot be stored"):
        await with_app(database, sessions=sessionmaker(class_=Careful)).run(opaque)


async def test_a_listener_can_set_the_isolation_level_at_the_last_flush(database):
    database.sql("CREATE TABLE hero (id serial, name text, changed timestamptz, level text)")
    database.sql("ALTER TABLE hero ALTER level SET DEFAULT current_setting('transaction_isolation')")
    maker, statement = sessionmaker(), text("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE")
    event.listen(maker, "after_begin", lambda _, __, connection: connection.execute(statement))

    await with_app(database, sessions=maker).run(step(name="add")(lambda tx: tx.add(Hero(name="Ann"))))
    assert database.sql("SELECT level FROM hero") == [("serializable",)]


async def test_a_connections_own_timeouts_are_never_made_longer(database):
    database.sql(f"ALTER DATABASE {database.url.rpartition('/')[2]} SET statement_timeout = '5s'")
    query = text("SELECT current_setting('statement_timeout') || ' ' || current_setting('lock_timeout')")

    assert await database.run(step(name="show")(lambda tx: tx.scalar(query))) == "5s 8s"


async def test_a_step_that_goes_on_after_a_cancelled_statement_is_told_why_it_cannot(database, engine):
    @step
    async def impatient(tx: Transaction) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(0.05):
                await tx.execute(text("SELECT pg_sleep(2)"))
        await tx.rollback()
        await write(tx, "+")

    with pytest.raises(InvalidRequestError, match="a statement on it was cancelled"):
        await on(engine, database).run(impatient)


async def test_the_standalone_emit_works_in_a_listener_and_keeps_its_place_in_a_step(database):
    closed = []

    class Closing(Session):
        def close(self):
            closed.append(True)
            super().close()

    database.sql("CREATE TABLE hero (id serial, name text, changed timestamptz)")
    maker = sessionmaker(class_=Closing)
    event.listen(maker, "after_flush", lambda session, _: emit(session, Written(line="second"), key="test"))

    @step
    def mixing(tx: SyncTransaction) -> None:
        tx.emit(Written(line="first"))
        tx.add(Hero(name="Ann"))

    await with_app(database, sessions=maker).run(mixing)
    assert database.sql("SELECT payload->>'line' FROM stepwell.outbox ORDER BY position") == [("first",), ("second",)]
    assert closed == [True]


def test_a_step_never_gets_a_bare_session_for_want_of_its_kind_of_factory():
    with pytest.raises(SetupError, match="needs a sessionmaker"):
        Stepwell("postgresql://x", steps=[step(name="plain")(lambda tx: None)], sessions=async_sessionmaker())


def test_a_factory_that_cannot_make_one_commit_is_refused_at_once():
    engine, other = (create_engine("postgresql+psycopg://") for _ in range(2))

    class Repository(Session):
        def update(self, row): ...

    for source, words in [
        (sessionmaker(engine, twophase=True), "twophase"),
        (sessionmaker(engine, binds={Hero: other}), "other engines"),
        (sessionmaker(), "bound to one"),
        (scoped_session(sessionmaker(engine)), "session_factory"),
        (sessionmaker(engine, class_=Repository), "has `update`"),
        ([engine, other], "more than one Engine"),
    ]:
        with pytest.raises(SetupError, match=words):
            Stepwell(source)
