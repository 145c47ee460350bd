from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from benchmarks.business import Order
    from benchmarks.contenders.steps import STEPS, OrderState
    from stepwell import Saga


@workflow.defn(name="stepwell")
class WithStepwell:
    @workflow.run
    async def run(self, order: Order) -> None:
        async with Saga(order, state=OrderState) as saga:
            if order.needs_approval:
                await saga.approval("order", about=order)
            for step in STEPS:
                await saga.run(step, order, last=step is STEPS[-1])
