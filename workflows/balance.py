"""One credit or debit."""

from temporalio import workflow

from activities.balances import change_balance
from activities.models import BalanceChange, BalanceResult
from stepwell import Saga


@workflow.defn
class BalanceWorkflow:
    @workflow.run
    async def run(self, change: BalanceChange) -> BalanceResult:
        async with Saga(change) as saga:
            return await saga.run(change_balance, change)
