"""A LangChain agent that refunds, once a person has approved the tool call. It uses the shop's tables.

It needs `langchain`, and the package of the model that REFUND_MODEL names, such as `langchain-openai`.

REFUND_MODEL=openai:gpt-4o stepwell dev --app examples.refund_agent:app
temporal workflow start --type Refund --task-queue refunds --workflow-id refund-1 \
    -i '{"messages": ["The mug arrived broken. It cost 12."]}' -i '{"thread_id": "ada", "context": {"customer": "ada"}}'
stepwell follow refund-1
"""

import os
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Any

from langchain.agents import create_agent
from langchain.agents.middleware import HumanInTheLoopMiddleware
from langchain.tools import ToolRuntime, tool
from langchain_core.language_models import BaseChatModel
from sqlalchemy import text

from stepwell import App, Event, Refused, Transaction, step
from stepwell.graphs import DurableGraph, run_step

LARGEST_REFUND = Decimal(500)
ADD = text("""
    INSERT INTO accounts AS account (id, balance) VALUES (:id, :amount)
    ON CONFLICT (id) DO UPDATE SET balance = account.balance + :amount
""")
SUBTRACT = text("UPDATE accounts SET balance = balance - :amount WHERE id = :id")


@dataclass
class Caller:
    customer: str


class Refunded(Event, aggregate="account"):
    amount: Decimal


@step
async def pay_back(tx: Transaction, customer: str, amount: Decimal) -> None:
    """Pay the refund into the account."""
    if not 0 < amount <= LARGEST_REFUND:
        raise Refused("out_of_range", f"a refund is at most {LARGEST_REFUND}")
    await tx.execute(ADD, {"id": customer, "amount": amount})
    tx.emit(Refunded(amount=amount), key=customer)


@pay_back.undo
async def take_back(tx: Transaction, customer: str, amount: Decimal, _result: None) -> None:
    await tx.execute(SUBTRACT, {"id": customer, "amount": amount})


@tool
async def refund(amount: Decimal, runtime: ToolRuntime[Caller]) -> str:
    """Refund an amount to the customer."""
    try:
        # The customer comes from the caller, and never from the model.
        await run_step(pay_back, runtime.context.customer, amount)
    except Refused as refusal:
        return f"Not refunded: {refusal.detail}."
    return f"Refunded {amount}."


def app_for(model: str | BaseChatModel) -> App:
    agent = create_agent(
        model,
        tools=[refund],
        system_prompt="You make up for the shop's mistakes.",
        middleware=[HumanInTheLoopMiddleware[Any, Caller, Any]({"refund": True})],
        context_schema=Caller,
    )
    refunds = DurableGraph(agent, name="Refund", steps=[pay_back], stream=["updates", "messages"])
    return App(
        task_queue="refunds",
        workflows=[refunds.workflow],
        steps=[refunds],
        migrations=Path(__file__).parents[1] / "activities" / "migrations",
    )


if "REFUND_MODEL" in os.environ:
    app = app_for(os.environ["REFUND_MODEL"])
