"""The app that runs each pattern durably."""

from pprint import pformat

from temporalio import workflow

from stepwell import App, Saga
from stepwell.agents import DurableAgent
from tests.agents.patterns import PATTERNS
from tests.agents.patterns.script import comparable
from tests.agents.patterns.world import log, withdraw

AGENTS = {
    f"{name}-{declared}": DurableAgent(one.build(), name=f"{name}-{declared}", tools=one.steps, **{declared: "*"})
    for name, one in PATTERNS.items()
    for declared in ("repeatable", "effects")
}


def shown(output, usage, messages) -> dict:
    """What a caller gets. The output has its types, which `==` would not all compare."""
    return {"output": pformat(output), "usage": comparable(usage), "messages": comparable(messages)}


@workflow.defn(sandboxed=False)
class RunPattern:
    @workflow.run
    async def run(self, name: str, declared: str) -> dict:
        pattern = PATTERNS[name]
        async with Saga([name, declared]) as saga:
            result = await AGENTS[f"{name}-{declared}"].run_with_result(saga, pattern.prompt, **pattern.options)
            return shown(result.output, result.usage, await result.all_messages())


app = App(workflows=[RunPattern], steps=[withdraw, log, *AGENTS.values()])
