"""A support chat: one workflow for each conversation, an update for each message, and a tool that needs approval.

It uses the shop's tables. `chat_client.py` is its client for a terminal.

CHAT_MODEL=openai:gpt-4o stepwell dev --app examples.chat:app
"""

import asyncio
import os
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Annotated

from pydantic import Field
from pydantic_ai import Agent
from sqlalchemy import text
from temporalio import workflow

from stepwell import App, Saga, Transaction, step
from stepwell.agents import DurableAgent, Tool

BALANCE = text("SELECT balance FROM accounts WHERE id = :id")
ADD = text("""
    INSERT INTO accounts AS account (id, balance) VALUES (:id, :amount)
    ON CONFLICT (id) DO UPDATE SET balance = account.balance + :amount
""")
SUBTRACT = text("UPDATE accounts SET balance = balance - :amount WHERE id = :id")


@dataclass
class Caller:
    customer: str


@step
async def read_balance(tx: Transaction, customer: str) -> Decimal:
    """Read the balance of the customer's account."""
    return Decimal(await tx.scalar(BALANCE, {"id": customer}) or 0)


@step
async def give_credit(tx: Transaction, customer: str, amount: Annotated[int, Field(ge=1, le=500)]) -> str:
    """Credit the customer's account, to make up for a mistake."""
    await tx.execute(ADD, {"id": customer, "amount": amount})
    return f"Credited {amount}."


@give_credit.undo
async def take_back(tx: Transaction, customer: str, amount: int, _result: str) -> None:
    await tx.execute(SUBTRACT, {"id": customer, "amount": amount})


support = DurableAgent(
    Agent(name="support", deps_type=Caller, instructions="You help a shop's customer. Be brief.", retries=3),
    # The customer comes from the caller, and never from the model. No money moves until a person has approved.
    tools=[Tool(read_balance, from_deps=["customer"]), Tool(give_credit, from_deps=["customer"], approval=True)],
    turns=10,
    stream=True,
)


@workflow.defn(sandboxed=False)
class Chat:
    """One customer's conversation. Its messages are in Postgres, so continue-as-new has nothing to carry."""

    @workflow.init
    def __init__(self, customer: str) -> None:
        self.saga, self.caller, self.has_ended = Saga(customer), Caller(customer), False
        self.one_message = asyncio.Lock()

    @workflow.run
    async def run(self, customer: str) -> None:
        async with self.saga:
            await workflow.wait_condition(self.should_stop)
            if not self.has_ended:
                workflow.continue_as_new(customer)

    def should_stop(self) -> bool:
        is_due = self.has_ended or workflow.info().is_continue_as_new_suggested()
        return is_due and workflow.all_handlers_finished()

    @workflow.update
    async def say(self, message: str) -> str:
        update = workflow.current_update_info()
        assert update
        # The lock keeps messages in the order in which they came. The final scope makes what one did stand for good.
        async with self.one_message, self.saga.scope(update.id, final=True):
            return await support.run(self.saga, message, deps=self.caller, conversation="chat")

    @workflow.signal
    def end(self) -> None:
        self.has_ended = True


app = App(
    task_queue="chat",
    workflows=[Chat],
    steps=[support.using(model=os.environ.get("CHAT_MODEL"))],
    migrations=Path(__file__).parents[1] / "activities" / "migrations",
)
