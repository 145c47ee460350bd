"""A transfer. The workflow touches no balance: it asks a handler, and waits for the reply."""

from datetime import timedelta

from temporalio import workflow

from activities.events import TransferCompleted, TransferRequested
from activities.models import Transfer, TransferResult
from stepwell import Refused, Saga


@workflow.defn
class TransferWorkflow:
    """Moves money between two accounts by a request to a handler."""

    @workflow.run
    async def run(self, transfer: Transfer) -> TransferResult:
        try:
            async with Saga(transfer) as saga:
                completed = await saga.request(
                    TransferRequested(**transfer.model_dump()),
                    reply=TransferCompleted,
                    timeout=timedelta(seconds=transfer.timeout_seconds),
                    point_of_no_return=True,
                )
        except Refused as refusal:
            return TransferResult(reference=transfer.reference, status="failed", reason=refusal.reason)
        return TransferResult(reference=transfer.reference, status="completed", transfer_id=completed.transfer_id)
