"""The handler that moves money between accounts."""

from sqlalchemy import select
from sqlalchemy.dialects.postgresql import insert

from activities.events import TransferCompleted, TransferRequested
from activities.tables import Account, TransferRow
from stepwell import Refused, Transaction, handler


@handler
async def move_money(tx: Transaction, request: TransferRequested) -> TransferCompleted:
    record = insert(TransferRow).values(request.model_dump()).on_conflict_do_nothing()
    transfer_id = await tx.scalar(record.returning(TransferRow.id))
    if transfer_id is None:
        return await _earlier(tx, request)

    # Lock in id order, or two transfers in opposite directions deadlock.
    both = select(Account).where(Account.id.in_([request.from_account, request.to_account]))
    accounts = {account.id: account for account in await tx.scalars(both.order_by(Account.id).with_for_update())}
    if len(accounts) < 2:
        raise Refused("unknown_account")
    if accounts[request.from_account].balance < request.amount:
        raise Refused("insufficient_funds")
    accounts[request.from_account].balance -= request.amount
    accounts[request.to_account].balance += request.amount
    return TransferCompleted(reference=request.reference, transfer_id=str(transfer_id))


async def _earlier(tx: Transaction, request: TransferRequested) -> TransferCompleted:
    done = await tx.get_one(TransferRow, request.reference)
    if (done.from_account, done.to_account, done.amount) != (request.from_account, request.to_account, request.amount):
        raise Refused("reference_conflict")
    return TransferCompleted(reference=done.reference, transfer_id=str(done.id))
