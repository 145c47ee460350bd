"""A workflow that prices a quote. It branches on its state, so a fork with a changed state takes another path.

stepwell dev --app examples.quote:app
temporal workflow execute --type QuoteWorkflow --task-queue quotes --workflow-id quote-1 --input 40
stepwell fork quote-1 --at 1 --set discount=25 --as quote-2 --app examples.quote:app
"""

from decimal import Decimal

from pydantic import BaseModel, Field
from temporalio import workflow

from stepwell import App, Event, Saga, Transaction, step

PRICE_OF_A_SEAT = Decimal(30)
NEEDS_REVIEW_ABOVE = 20


class Quote(BaseModel):
    list_price: Decimal = Decimal(0)
    discount: int = Field(default=0, ge=0, le=100)
    total: Decimal | None = None
    needs_review: bool = False


class QuoteDrafted(Event, aggregate="quote"):
    seats: int


class QuoteIssued(Event, aggregate="quote"):
    total: Decimal


@step
async def draft(tx: Transaction, seats: int) -> None:
    """Price the seats."""
    tx.update(list_price=seats * PRICE_OF_A_SEAT, discount=10 if seats >= 25 else 0)
    tx.emit(QuoteDrafted(seats=seats))


@step
async def flag_for_review(tx: Transaction) -> None:
    """Flag a large discount."""
    tx.update(needs_review=True)


@step
async def issue(tx: Transaction) -> Decimal:
    """Issue the quote."""
    quote = tx.state(Quote)
    total = quote.list_price * (100 - quote.discount) / 100
    tx.update(total=total)
    tx.emit(QuoteIssued(total=total))
    return total


@workflow.defn
class QuoteWorkflow:
    @workflow.run
    async def run(self, seats: int) -> Decimal:
        async with Saga(seats, state=Quote) as saga:
            await saga.run(draft, seats)
            if (await saga.state(Quote)).discount > NEEDS_REVIEW_ABOVE:
                await saga.run(flag_for_review)
            return await saga.run(issue)


app = App(task_queue="quotes", workflows=[QuoteWorkflow], steps=[draft, flag_for_review, issue], states=[Quote])
