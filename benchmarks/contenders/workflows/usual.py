from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from benchmarks.business import STAGES, TIMEOUT, Order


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
