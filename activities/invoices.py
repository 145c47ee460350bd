"""Steps that write a subscription's invoices and pay them from the customer's account, and their undos."""

from datetime import timedelta
from decimal import ROUND_HALF_UP, localcontext

from sqlalchemy import select

from activities.events import InvoiceEvent, InvoiceIssued, InvoicePaid, InvoiceRefunded, InvoiceVoided
from activities.fields import CENT
from activities.payments import add_to_balance
from activities.subscription_models import OPEN_STATUSES, Invoice, Plan, SubscriptionStatus
from activities.subscriptions import database_time, end_of_period, locked_subscription, require_open, update_report
from activities.tables import Account, InvoiceRow, SubscriptionRow
from stepwell import Refused, StepwellError, Transaction, step


@step
async def invoice_period(tx: Transaction, subscription_id: str, period: int) -> Invoice:
    """Write the invoice for a period, at the current plan's price."""
    row = await require_open(tx, subscription_id)
    invoice = InvoiceRow(kind="renewal", period=period, plan=row.plan, price=row.price, amount=row.price)
    return await _issue(tx, row, invoice)


@invoice_period.undo
async def void_period(tx: Transaction, _subscription_id: str, _period: int, invoice: Invoice) -> None:
    """Void the period's invoice."""
    await _void(tx, invoice)


@step
async def invoice_upgrade(tx: Transaction, subscription_id: str, plan: Plan) -> Invoice | None:
    """Write an invoice for what a dearer plan adds to the rest of the paid period, if there is one."""
    row = await require_open(tx, subscription_id)
    period = row.periods_paid
    recent = select(InvoiceRow).where(InvoiceRow.subscription_id == row.id, InvoiceRow.period >= period)
    invoices = (await tx.scalars(recent.where(InvoiceRow.status != "void"))).all()
    # After a recovery the database can be ahead of the workflow, and in the middle of a payment.
    if any(invoice.status == "open" for invoice in invoices):
        raise Refused("payment_under_way", "send the change again, with a new update id")
    if row.status != SubscriptionStatus.ACTIVE:
        return None
    # The dearest plan that was paid for counts, so that going down and up again is not charged twice.
    difference = plan.price - max(invoice.price for invoice in invoices)
    if difference <= 0:
        return None

    start, end = end_of_period(row, period - 1), end_of_period(row, period)
    left = end - min(max(await database_time(tx), start), end)
    with localcontext(prec=60):
        exact = difference * (left // timedelta.resolution) / ((end - start) // timedelta.resolution)
    amount = exact.quantize(CENT, ROUND_HALF_UP)
    return await _issue(tx, row, InvoiceRow(kind="upgrade", period=period, amount=amount, **plan.model_dump()))


@invoice_upgrade.undo
async def void_upgrade(tx: Transaction, _subscription_id: str, _plan: Plan, invoice: Invoice | None) -> None:
    """Void the upgrade's invoice."""
    if invoice:
        await _void(tx, invoice)


@step
async def pay_invoice(tx: Transaction, invoice_id: int) -> tuple[str, str | None]:
    """Debit the customer's account.

    The result is the status and the reason that the subscription had before.
    """
    invoice = await tx.get_one(InvoiceRow, invoice_id)
    row = await require_open(tx, invoice.subscription_id)
    balance = await tx.scalar(add_to_balance(row.customer_id, -invoice.amount).returning(Account.balance))
    if balance is None:
        raise Refused("unknown_customer")
    if balance < 0 < invoice.amount:
        raise Refused("insufficient_funds")
    previous = row.status, row.reason
    invoice.status = "paid"
    row.status, row.reason, row.periods_paid = SubscriptionStatus.ACTIVE, None, invoice.period
    _emit(tx, InvoicePaid, invoice)
    update_report(tx, row)
    return previous


@pay_invoice.undo
async def refund_invoice(tx: Transaction, invoice_id: int, previous: tuple[str, str | None]) -> None:
    """Refund the invoice's payment."""
    invoice = await tx.get_one(InvoiceRow, invoice_id)
    row = await locked_subscription(tx, invoice.subscription_id)
    if await tx.scalar(add_to_balance(row.customer_id, invoice.amount).returning(Account.id)) is None:
        raise StepwellError(f"the account {row.customer_id} is gone, and is owed {invoice.amount}")
    invoice.status = "open"
    if invoice.kind == "renewal":
        row.periods_paid = invoice.period - 1
        if row.status in OPEN_STATUSES:
            row.status, row.reason = previous
    _emit(tx, InvoiceRefunded, invoice)
    update_report(tx, row)


async def _issue(tx: Transaction, row: SubscriptionRow, invoice: InvoiceRow) -> Invoice:
    invoice.subscription_id = row.id
    tx.add(invoice)
    await tx.flush()
    _emit(tx, InvoiceIssued, invoice)
    return Invoice(id=invoice.id, amount=invoice.amount, period_end=end_of_period(row, invoice.period))


async def _void(tx: Transaction, issued: Invoice) -> None:
    invoice = await tx.get_one(InvoiceRow, issued.id)
    invoice.status = "void"
    _emit(tx, InvoiceVoided, invoice)


def _emit(tx: Transaction, kind: type[InvoiceEvent], invoice: InvoiceRow) -> None:
    key = invoice.subscription_id
    tx.emit(kind(subscription_id=key, invoice_id=invoice.id, period=invoice.period, amount=invoice.amount), key=key)
