"""Workflows that run those agents."""

import asyncio
from dataclasses import replace
from typing import Any

from temporalio import workflow

from stepwell import Refused, Saga, Subtask
from tests.apps import play
from tests.apps.agents import AGENTS, Team, on, research, researcher, tireless, writer, writing
from tests.apps.play import Play

ADA = {"customer": "ada"}


@workflow.defn
class Ask:
    @workflow.run
    async def run(self, agent: str) -> Any:
        async with Saga(agent) as saga:
            return await AGENTS[agent].run(saga, "Do your work.", deps=ADA)


@workflow.defn
class Long:
    def __init__(self):
        self.heard = []

    @workflow.run
    async def run(self, earlier: list[int]) -> list[int]:
        async with Saga() as saga, asyncio.TaskGroup() as group:  # out of which continue-as-new comes wrapped
            group.create_task(tireless.run(saga, "Go on.", deps=ADA, continue_with=lambda: [earlier + self.heard]))
        return earlier + self.heard

    @workflow.signal
    def note(self, number: int):
        self.heard.append(number)


@workflow.defn
class Forgetful:
    @workflow.run
    async def run(self, prompt: str) -> str:
        async with Saga() as saga:
            return await tireless.run(saga, prompt, deps=ADA, continue_with=lambda: ["Something else."])


@workflow.defn
class Phases:
    @workflow.run
    async def run(self) -> list[str]:
        async def refusal(work):
            try:
                await work
            except Refused as refused:
                return refused.reason

        async with Saga() as saga:
            await researcher.run(saga, "Look into it.")
            early = await refusal(writing.write(saga, text="too soon"))
            await research.hand_off(saga, "It was looked into.", promote=["finding"])
            await writer.run(saga, "Write it up.")
            return [early, await refusal(research.read(saga)), (await writing.read(saga)).text]


@workflow.defn
class Lead:
    """Each subtask is a `Play`, on the task queue that follows its name's `@`."""

    @workflow.run
    async def run(self, scripts: dict[str, list], then: str = "") -> list[str]:
        async with Saga(scripts, state=Team) as saga:
            await saga.delegate(
                *(
                    Subtask(name, Play.run, script, into="said", task_queue=name.partition("@")[2] or None)
                    for name, script in scripts.items()
                )
            )
            if then:
                await saga.approval(then)
            return (await saga.state(Team)).said


def office(model, timeout=60):
    return replace(
        play.app,
        workflows=[Play, Ask, Long, Forgetful, Phases, Lead],
        steps=[*play.app.steps, *on(model, timeout)],
        states=[*play.app.states, Team],
    )


app = office("openai-chat:gpt-4o")
