"""A step that changes a balance under optimistic locking, with the ORM."""

from decimal import Decimal

from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.orm.exc import StaleDataError

from activities.events import BalanceChanged
from activities.models import BalanceChange, BalanceResult
from activities.tables import Account
from stepwell import Transaction, step


@step(point_of_no_return=True)
async def change_balance(tx: Transaction, change: BalanceChange) -> BalanceResult:
    """Credit or debit the account."""
    account = await tx.get(Account, change.account_id)
    balance, version = (account.balance, account.version) if account else (Decimal("0.00"), 0)
    result = BalanceResult(account_id=change.account_id, status="applied", balance=balance, version=version)
    if change.expected_version not in (None, version):
        result.status = "version_conflict"
    elif change.amount < 0 and balance + change.amount < 0:
        result.status = "insufficient_funds"
    else:
        if account:
            account.balance += change.amount
            await tx.flush()  # If another writer came first, this raises StaleDataError and the step runs again.
        else:
            account = await _open_account(tx, change)
        result.balance, result.version = account.balance, account.version
        event = BalanceChanged(
            account_id=account.id, amount=change.amount, balance=account.balance, version=account.version
        )
        tx.emit(event, key=account.id)
    tx.update(status=result.status, balance=result.balance)
    return result


async def _open_account(tx: Transaction, change: BalanceChange) -> Account:
    statement = insert(Account).values(id=change.account_id, balance=change.amount).on_conflict_do_nothing()
    account: Account | None = await tx.scalar(statement.returning(Account))
    if account is None:
        raise StaleDataError(f"another writer opened the account {change.account_id} first")
    return account
