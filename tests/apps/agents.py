"""Agents whose tools write the ledger."""

import operator
from datetime import timedelta
from typing import Annotated

from pydantic import BaseModel, Field
from pydantic_ai import Agent

from stepwell import Transaction, step
from stepwell.agents import DurableAgent, Phase, SystemContext, Tool
from tests.apps.ledger import Tally, add, echo, write
from tests.apps.outside import pay


@step
async def credit(tx: Transaction, customer: str, amount: int = 1) -> int:
    """Credit the customer."""
    await write(tx, f"{customer} {amount}")
    return amount


class Notes(BaseModel):
    hunch: str = ""
    finding: str = ""


class Answer(BaseModel):
    text: str = ""


class Team(Tally):
    said: Annotated[list[str], operator.add] = []


RULES = SystemContext("rules", 1, "Be kind.")
research = Phase("research", Notes, tokens=50, system=RULES)
writing = Phase("writing", Answer, system=RULES)

TOOLS = [add, echo, pay, Tool(credit, from_deps=["customer"], approval=lambda call: call.amount > 100)]
clerk = DurableAgent(Agent(name="clerk", retries=5), tools=TOOLS, turns=6)
thrifty = DurableAgent(Agent(name="thrifty"), tools=TOOLS, tokens=200)
tireless = DurableAgent(Agent(name="tireless"), tools=TOOLS, turns=1000, context_tokens=12_000)
researcher = DurableAgent(Agent(name="researcher"), tools=[echo], phase=research)
writer = DurableAgent(Agent(name="writer"), phase=writing)


class Hidden(BaseModel):
    amount: int = Field(exclude=True)


echoing = Agent(name="echoing")
echoing.instructions(lambda context: f"You were asked: {context.prompt}")
ODD = [
    DurableAgent(echoing, tools=[add]),
    DurableAgent(Agent(name="unfaithful", output_type=Hidden)),
    DurableAgent(Agent(name="mistyped", deps_type=int)),
    DurableAgent(lambda: Agent(tools=[on]), name="armed", output_type=str),
]
AGENTS = {agent.name: agent for agent in (clerk, thrifty, tireless, researcher, writer, *ODD)}


def on(model, timeout=60):
    return [agent.using(model=model, timeout=timedelta(seconds=timeout)) for agent in AGENTS.values()]
