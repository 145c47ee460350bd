"""DBOS, with a datasource's transaction steps. They run at READ COMMITTED, which beats its default."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from dbos import DBOS, SetWorkflowID, SQLAlchemyDatasource

from benchmarks.business import EMIT, STAGES, Order, Stage
from benchmarks.contenders.placing import POOL, Place, on_threads


@asynccontextmanager
async def serve(url: str, address: str, namespace: str) -> AsyncIterator[Place]:
    DBOS(config={"name": "orders", "system_database_url": url, "log_level": "WARNING"})
    source = SQLAlchemyDatasource.create(url, engine_kwargs=POOL)

    def step_for(name: str, stage: Stage) -> Callable[[Order], str]:
        @source.transaction(name=name, isolation_level="READ COMMITTED")
        def move(order: Order) -> str:
            source.sql_session().execute(stage.write, vars(order))
            source.sql_session().execute(EMIT, stage.event(order))
            return stage.status

        return move

    steps = [step_for(name, stage) for name, stage in STAGES.items()]

    @DBOS.workflow()
    def fulfil(order: Order) -> None:
        for step in steps:
            step(order)

    def place(order: Order) -> None:
        with SetWorkflowID(order.order_id):
            fulfil(order)

    DBOS.launch()
    try:
        yield on_threads(place)
    finally:
        DBOS.destroy()
