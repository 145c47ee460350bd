"""LangGraph's functional API: credit a balance, ask a person, and go on with the answer. It uses the shop's tables.

stepwell dev --app examples.credit_graph:app
temporal workflow start --type Credit --task-queue credits --workflow-id credit-1 -i '{"customer": "ada", "amount": 20}'
stepwell show credit-1
temporal workflow signal --workflow-id credit-1 --name approve -i '{"id": "<from show>", "value": 5}'
"""

from decimal import Decimal
from pathlib import Path

from langgraph.func import entrypoint, task
from langgraph.types import interrupt
from pydantic import BaseModel
from sqlalchemy import text

from stepwell import App, Transaction, step
from stepwell.graphs import DurableGraph, run_step

ADD = text("""
    INSERT INTO accounts AS account (id, balance) VALUES (:id, :amount)
    ON CONFLICT (id) DO UPDATE SET balance = account.balance + :amount RETURNING balance
""")
SUBTRACT = text("UPDATE accounts SET balance = balance - :amount WHERE id = :id")


class Goodwill(BaseModel):
    customer: str
    amount: Decimal


@step
async def update_balance(tx: Transaction, customer: str, amount: Decimal) -> Decimal:
    """Credit the account."""
    balance: Decimal = await tx.scalar(ADD, {"id": customer, "amount": amount})
    return balance


@update_balance.undo
async def take_back(tx: Transaction, customer: str, amount: Decimal, _balance: Decimal) -> None:
    await tx.execute(SUBTRACT, {"id": customer, "amount": amount})


@task
async def credit(customer: str, amount: Decimal) -> Decimal:
    return await run_step(update_balance, customer, amount)


@entrypoint()
async def make_amends(goodwill: Goodwill) -> Decimal:
    balance = await credit(goodwill.customer, goodwill.amount)
    # A rejection undoes the credit.
    bonus = interrupt({"question": "How much is to be added as a bonus?", "balance": balance}, response_schema=Decimal)
    return await credit(goodwill.customer, bonus) if bonus else balance


amends = DurableGraph(make_amends, name="Credit", steps=[update_balance])

app = App(
    task_queue="credits",
    workflows=[amends.workflow],
    steps=[amends],
    migrations=Path(__file__).parents[1] / "activities" / "migrations",
)
