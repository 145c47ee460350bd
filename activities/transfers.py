"""The handler that moves money between accounts."""

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert

from activities.events import TransferCompleted, TransferRequested
from activities.tables import Account, TransferRow
from stepwell import Refused, Transaction, handler


@handler
async def move_money(tx: Transaction, request: TransferRequested) -> TransferCompleted:
    """Move the money, once for each reference, and reply with the transfer's id."""
    record = insert(TransferRow).values(request.model_dump()).on_conflict_do_nothing()
    transfer_id = await tx.scalar(record.returning(TransferRow.id))
    if transfer_id is None:
        return await _reply_to_duplicate(tx, request)

    # Lock in id order, or two transfers in opposite directions deadlock.
    query = select(Account).where(Account.id.in_([request.from_account, request.to_account]))
    accounts = {account.id: account for account in await tx.scalars(query.order_by(Account.id).with_for_update())}
    if len(accounts) < 2:
        raise Refused("unknown_account")
    if accounts[request.from_account].balance < request.amount:
        raise Refused("insufficient_funds")
    accounts[request.from_account].balance -= request.amount
    accounts[request.to_account].balance += request.amount
    return TransferCompleted(reference=request.reference, transfer_id=str(transfer_id))


async def _reply_to_duplicate(tx: Transaction, request: TransferRequested) -> TransferCompleted:
    """Reply with the transfer that already has this reference, or refuse if its details differ."""
    earlier = await tx.get_one(TransferRow, request.reference)
    if (earlier.from_account, earlier.to_account, earlier.amount) != (
        request.from_account,
        request.to_account,
        request.amount,
    ):
        raise Refused("reference_conflict")
    return TransferCompleted(reference=earlier.reference, transfer_id=str(earlier.id))
