from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from benchmarks.business import STAGES, TIMEOUT, Order


@workflow.defn(name="floor")
class Floor:
    @workflow.run
    async def run(self, order: Order) -> None:
        for _ in STAGES:
            await workflow.execute_local_activity("nothing", order, start_to_close_timeout=TIMEOUT)
