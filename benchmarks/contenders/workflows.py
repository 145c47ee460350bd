"""The three workflows. They are apart from their activities, as Temporal advises, since a sandbox reloads this file."""

from datetime import timedelta

from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from benchmarks.business import STAGES, Order
    from benchmarks.contenders.steps import STEPS, OrderState
    from stepwell import Saga

TIMEOUT = timedelta(seconds=30)


@workflow.defn(name="stepwell")
class WithStepwell:
    @workflow.run
    async def run(self, order: Order, waits: bool = False) -> None:
        async with Saga(order, state=OrderState) as saga:
            if waits:
                await saga.approval("order", about=order)
            for step in STEPS:
                await saga.run(step, order)


@workflow.defn(name="usual")
class Usual:
    @workflow.run
    async def run(self, order: Order) -> None:
        parent = None
        for number, name in enumerate(STAGES):
            status = await workflow.execute_activity("write", args=[name, order], start_to_close_timeout=TIMEOUT)
            parent = await workflow.execute_activity(
                "save_checkpoint", args=[number, status, parent], start_to_close_timeout=TIMEOUT
            )


@workflow.defn(name="floor")
class Floor:
    @workflow.run
    async def run(self, order: Order) -> None:
        for _ in STAGES:
            await workflow.execute_local_activity("nothing", order, start_to_close_timeout=TIMEOUT)
