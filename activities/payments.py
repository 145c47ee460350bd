"""Steps that charge an order to the customer's account, and their undos."""

from decimal import Decimal

from sqlalchemy import Update, update

from activities.events import PaymentProcessed, PaymentRefunded
from activities.models import Progress, Status
from activities.status import advance_status, revert_status
from activities.tables import Account
from stepwell import Refused, StepwellError, Transaction, step


@step
async def charge(tx: Transaction, order_id: str, customer_id: str, amount: Decimal) -> Progress:
    """Debit the customer's account."""
    progress = await advance_status(tx, order_id, Status.PAYMENT_PROCESSED, paid_by="account")
    if progress.done_here:
        balance = await tx.scalar(add_to_balance(customer_id, -amount).returning(Account.balance))
        if balance is None:
            raise Refused("unknown_customer")
        if balance < 0 < amount:
            raise Refused("insufficient_funds")  # Refusing discards both the debit and the new status.
        tx.emit(PaymentProcessed(order_id=order_id, customer_id=customer_id, amount=amount), key=order_id)
    return progress


@charge.undo
async def refund(tx: Transaction, order_id: str, customer_id: str, amount: Decimal, progress: Progress) -> None:
    """Refund the payment."""
    if progress.done_here:
        await revert_status(tx, order_id, Status.PAYMENT_PROCESSED)
        if await tx.scalar(add_to_balance(customer_id, amount).returning(Account.id)) is None:
            raise StepwellError(f"the account {customer_id} is gone, and is owed {amount}")
        tx.emit(PaymentRefunded(order_id=order_id, customer_id=customer_id, amount=amount), key=order_id)


@step
async def charge_nothing(tx: Transaction, order_id: str, customer_id: str) -> Progress:
    """Mark a free order as paid.

    Stripe takes no payment of zero, and a customer with a card needs no account.
    """
    progress = await advance_status(tx, order_id, Status.PAYMENT_PROCESSED, paid_by="account")
    if progress.done_here:
        tx.emit(PaymentProcessed(order_id=order_id, customer_id=customer_id, amount=Decimal("0.00")), key=order_id)
    return progress


@charge_nothing.undo
async def refund_nothing(tx: Transaction, order_id: str, customer_id: str, progress: Progress) -> None:
    """Mark the free order as unpaid."""
    if progress.done_here:
        await revert_status(tx, order_id, Status.PAYMENT_PROCESSED)
        tx.emit(PaymentRefunded(order_id=order_id, customer_id=customer_id, amount=Decimal("0.00")), key=order_id)


def add_to_balance(account_id: str, amount: Decimal) -> Update:
    """Build the statement that adds an amount to an account's balance and increments its version."""
    account = update(Account).where(Account.id == account_id)
    return account.values(balance=Account.balance + amount, version=Account.version + 1)
