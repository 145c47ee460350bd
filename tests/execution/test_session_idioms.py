"""Each idiom runs on a plain session and as a step. The tables, the result and the order of hooks must be the same."""

import psycopg
import pytest
from sqlalchemy import create_engine, event
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import Session, sessionmaker

from stepwell import Refused, step
from stepwell.execution.invoking import awaited
from tests.apps.wiring import on
from tests.execution.session_idioms import IDIOMS, ROWS, SCHEMA, TABLES

SESSION_HOOKS = """
    after_transaction_create after_begin before_flush after_flush after_flush_postexec before_commit after_commit
    after_rollback after_soft_rollback after_transaction_end do_orm_execute before_attach pending_to_persistent
    persistent_to_deleted persistent_to_transient
""".split()  # noqa: SIM905
ENGINE_HOOKS = ["begin", "commit", "rollback", "savepoint", "rollback_savepoint", "release_savepoint"]


class OurSession(Session):
    def greeting(self):
        return "hello"

    def commit(self):
        self.info["heard"].append("our commit begins")
        super().commit()
        self.info["heard"].append("our commit ends")


class Service:
    """A session factory whose every hook writes down that it fired."""

    def __init__(self, database, driver, observer):
        self.heard = []
        options = {"info": {"service": "teams", "heard": self.heard}}
        plain = sessionmaker(class_=OurSession)
        if driver == "plain":
            self.engine = engine = create_engine(database.url.replace("postgresql", "postgresql+psycopg"))
            self.maker = plain
            plain.configure(bind=engine, **options)
        else:
            self.engine = create_async_engine(database.url.replace("postgresql", f"postgresql+{driver}"))
            engine = self.engine.sync_engine
            self.maker = async_sessionmaker(self.engine, sync_session_class=plain, **options)
        for target, names in ((plain, SESSION_HOOKS), (engine, ENGINE_HOOKS)):
            for name in names:
                event.listen(target, name, lambda *_, name=name: self.heard.append(name))
        event.listen(engine, "before_cursor_execute", lambda _, __, statement, *___: self.heard.append(statement))
        # What another connection sees shows whether the commit was real.
        event.listen(plain, "after_commit", lambda _: self.heard.append(tables(observer)))

    def plainly(self, work):
        with self.maker() as session:
            try:
                result = work(session)
                session.commit()
            except Refused:
                session.rollback()
                raise
        return result

    async def without_stepwell(self, work):
        if isinstance(self.maker, sessionmaker):
            return self.plainly(work)
        async with self.maker() as session:
            try:
                result = await session.run_sync(work)
                await session.commit()
            except Refused:
                await session.rollback()
                raise
        return result

    async def as_a_step(self, work, database):
        heard = self.heard

        def last_attempt(session):
            heard.clear()  # one that asks for an isolation level is called again
            return work(session)

        async def on_the_loop(tx):
            return await tx.run_sync(last_attempt)

        function = last_attempt if isinstance(self.maker, sessionmaker) else on_the_loop
        return await on(self.maker, database).run(step(function), saga_id=work.__name__)


def tables(observer):
    return {name: observer.execute(f"SELECT * FROM {name} ORDER BY 1").fetchall() for name in TABLES}


@pytest.fixture
def observer(stepwell_database):
    with psycopg.connect(stepwell_database.url, autocommit=True) as connection:
        connection.execute(SCHEMA)
        yield connection


@pytest.mark.parametrize("driver", ["plain", "psycopg", "asyncpg"])
async def test_a_session_does_in_a_step_what_it_does_without_stepwell(stepwell_database, observer, driver):
    service = Service(stepwell_database, driver, observer)

    async def observed(running):
        observer.execute(ROWS)
        service.heard.clear()
        try:
            result = await running
        except Refused as refusal:
            result = refusal.reason
        return result, tables(observer), list(service.heard)

    for name, work in IDIOMS.items():
        expected = await observed(service.without_stepwell(work))
        assert await observed(service.as_a_step(work, stepwell_database)) == expected, name
    assert len(IDIOMS) >= 40
    await awaited(service.engine.dispose())
