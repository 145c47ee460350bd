"""An agent that uses the tools of the MCP server at `BANK_URL`."""

import os
from datetime import timedelta

from pydantic_ai import Agent, ModelResponse, TextPart, ToolCallPart, ToolReturnPart
from pydantic_ai.mcp import MCPToolset
from pydantic_ai.models.function import FunctionModel
from temporalio import workflow

from stepwell import App, Saga
from stepwell.agents import DurableAgent


async def reply(messages, info):
    """Read the balance, make a transfer, and then say what came of both."""
    account = messages[0].parts[0].content
    results = [str(part.content) for one in messages for part in one.parts if isinstance(part, ToolReturnPart)]
    script = [
        ToolCallPart("balance", {"account": account}),
        ToolCallPart("transfer", {"account": account, "amount": 5}),
        TextPart(", ".join(results)),
    ]
    return ModelResponse([script[len(results)]])


def teller(name, wrap=lambda toolset: toolset):
    return DurableAgent(
        lambda: Agent(FunctionModel(reply), toolsets=[wrap(MCPToolset(os.environ["BANK_URL"], id="bank"))]),
        name=name,
        output_type=str,
        repeatable=["balance"],
        effects=["bank"],
        tool_timeout=timedelta(seconds=3),
    )


TELLERS = {
    "teller": teller("teller"),
    "careful": teller("careful", lambda bank: bank.approval_required(lambda ctx, tool, args: tool.name == "transfer")),
}


@workflow.defn(sandboxed=False)
class Transfer:
    @workflow.run
    async def run(self, name: str) -> str:
        async with Saga(name) as saga:
            return await TELLERS[name].run(saga, workflow.info().namespace)


app = App(workflows=[Transfer], steps=list(TELLERS.values()))
