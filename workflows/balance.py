"""A change to the balance of one account."""

from temporalio import workflow

from activities.balances import change_balance
from activities.models import BalanceChange, BalanceResult
from stepwell import Saga


@workflow.defn
class BalanceWorkflow:
    """Credits or debits an account, once."""

    @workflow.run
    async def run(self, change: BalanceChange) -> BalanceResult:
        async with Saga(change) as saga:
            return await saga.run(change_balance, change)
