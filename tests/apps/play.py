"""A workflow that acts out a script, so that a test can spell out its saga in a line.

A script is a list of moves such as "add a". A list inside it is run at once, under `asyncio.gather`. An object
is a block around more moves: {"scope a": [...]}, {"final a": [...]}, or {"try": [...]} and the like.
"""

import asyncio
import json
from contextlib import suppress
from datetime import timedelta

from temporalio import workflow
from temporalio.exceptions import ApplicationError

from stepwell import App, Refused, Saga, StepwellError, mirror_checkpoint
from tests.apps.ledger import STEPS, Tally, add, add_slowly, echo, seal

with workflow.unsafe.imports_passed_through():
    from tests.apps import outside


@workflow.defn
class Play:
    def __init__(self):
        self.cues = 0
        self.paused = False
        self.results = []

    @workflow.run
    async def run(self, script: list) -> list:
        async with Saga(script, state=Tally) as self.saga:
            for place, move in enumerate(script):
                self.rest = script[place + 1 :]
                self.results.append(await self.act(move))
        return self.results

    async def act(self, move):
        if isinstance(move, list):
            return await asyncio.gather(*map(self.act, move))
        if isinstance(move, dict):
            [(block, moves)] = move.items()
            return await self.block(block.split(), moves)
        saga = self.saga
        match move.split():
            case ["add", name]:
                return await saga.run(add, name)
            case ["add", name, key]:
                return await saga.run(add, name, key=key)
            case ["last", name]:
                return await saga.run(add, name, last=True)
            case ["last-slow", name]:
                return await saga.run(add_slowly, name, last=True)
            case ["cue", count]:
                self.cues += int(count)
            case ["slow", name]:
                return await saga.run(add_slowly, name)
            case ["varying"]:
                return await saga.run(add, workflow.info().run_id)
            case [("pay" | "pay_blind" | "mail" | "wire") as name, what]:
                return await saga.run(getattr(outside, name), what)
            case ["lease", name, ttl, patience, *moves]:
                seconds = timedelta(seconds=float(ttl))
                timeout = None if patience == "-" else timedelta(seconds=float(patience))
                async with saga.lease(name, ttl=seconds, timeout=timeout):
                    return [await self.act(one.replace("_", " ")) for one in moves]
            case ["unless-cued", *words]:
                return None if self.cues else await self.act(" ".join(words))
            case ["seal"]:
                return await saga.run(seal)
            case ["echo", size]:
                return len(await saga.run(echo, int(size)))
            case ["periods", first, count]:
                return await self.periods(int(first), int(count))
            case ["many", first, count]:
                return await self.many(int(first), int(count))
            case ["ask", name]:
                return (await saga.approval(name, about={"name": name})).by
            case ["ask", name, "by-id"]:
                return (await saga.approval(name, about={"name": name}, require_id=True)).by
            case ["ask", name, "varying"]:
                return (await saga.approval(name, about=workflow.info().run_id)).by
            case ["ask", name, seconds]:
                return (await saga.approval(name, about={"name": name}, timeout=timedelta(seconds=float(seconds)))).by
            case ["mirror", value]:
                return await mirror_checkpoint(last=value)
            case ["buffer", value]:
                return await mirror_checkpoint(last=value, lines=1, buffered=True)
            case ["mirror-lines", value]:
                return await mirror_checkpoint(lines=value)
            case ["try", *words]:
                try:
                    return await self.act(" ".join(words))
                except StepwellError as error:
                    return error.reason if isinstance(error, Refused) else error.type
            case ["within", seconds, *words]:
                try:
                    return await asyncio.wait_for(self.act(" ".join(words)), float(seconds))
                except TimeoutError:
                    return "gave up"
            case ["until", seconds, *words]:
                with suppress(TimeoutError):
                    async with asyncio.timeout(float(seconds)):
                        return await self.act(" ".join(words))
            case ["catch", *words]:
                with suppress(NotImplementedError):
                    return await self.act(" ".join(words))
            case ["insist", *words]:
                while True:
                    with suppress(Exception):
                        return await self.act(" ".join(words))
                    await workflow.sleep(0.01)
            case ["background", *words]:
                self.background = asyncio.create_task(self.act(" ".join(words)))
            case ["group", *names]:
                async with asyncio.TaskGroup() as group:
                    for name in names:
                        group.create_task(saga.run(add, name))
            case ["child", *names]:
                child_id = f"{workflow.info().workflow_id}/{names[0]}"
                return await workflow.execute_child_workflow(Play.run, [f"add {n}" for n in names], id=child_id)
            case ["pause"]:
                self.paused = True
                await workflow.wait_condition(lambda: self.cues > 0)
                self.cues, self.paused = self.cues - 1, False
            case ["continue"]:
                workflow.continue_as_new(self.rest)
            case ["continue", "with", *script]:
                workflow.continue_as_new(json.loads(" ".join(script)))
            case ["continue-if-cued"]:
                return await self.act("continue") if self.cues else None
            case ["fail-if-cued"]:
                return await self.act("fail") if self.cues else None
            case ["join"]:
                [result] = await asyncio.gather(self.background, return_exceptions=True)
                return getattr(result, "type", result)
            case ["settle"]:
                await workflow.wait_condition(lambda: bool(self.saga.waiting_for))
            case ["refuse"]:
                raise Refused("scripted")
            case ["fail"]:
                raise ApplicationError("scripted failure", type="Scripted")
            case _:
                raise NotImplementedError(move)
        return None

    async def block(self, words, moves):
        match words:
            case []:
                return [await self.act(move) for move in moves]
            case [("scope" | "final") as kind, key, *more]:
                async with self.saga.scope(key, final=kind == "final"):
                    return await self.block(more, moves)
            case ["try", *more]:
                try:
                    return await self.block(more, moves)
                except ApplicationError as error:
                    return error.reason if isinstance(error, Refused) else error.type
            case ["catch", *more]:
                with suppress(NotImplementedError):
                    return await self.block(more, moves)
            case ["within", seconds, *more]:
                try:
                    return await asyncio.wait_for(self.block(more, moves), float(seconds))
                except TimeoutError:
                    return "gave up"
            case ["background", *more]:
                self.background = asyncio.create_task(self.block(more, moves))
            case ["unless-cued", *more]:
                return None if self.cues else await self.block(more, moves)
            case _:
                raise NotImplementedError(words)
        return None

    async def many(self, first, count):
        for number in range(first, count):
            await self.saga.run(add, str(number))
            if number % 1000 == 999 or (count < 1000 and number % 100 == 99):
                workflow.continue_as_new([f"many {number + 1} {count}", *self.rest])

    async def periods(self, first, count):
        for number in range(first, count):
            await self.block(["try", "final", str(number)], [f"add {number}", *["refuse"] * (number % 100 == 99)])
            if number % 500 == 499:
                workflow.continue_as_new([f"periods {number + 1} {count}", *self.rest])

    @workflow.signal
    def go(self):
        self.cues += 1

    @workflow.signal
    async def interject(self, move: str | dict):
        await self.act(move)

    @workflow.update
    async def perform(self, move: str | dict):
        return await self.act(move)

    @workflow.query
    def is_paused(self) -> bool:
        return self.paused


@workflow.defn(name="Play")
class BrokenPlay(Play):
    """`Play` as a bad deploy has it."""

    @workflow.run
    async def run(self, script: list) -> list:
        return await super().run(script)

    async def act(self, move):
        if move == "add after":
            raise AttributeError("a bug in workflow code")
        return await super().act(move)


app = App(
    task_queue="play", workflows=[Play], steps=[*STEPS, *outside.EFFECTS], states=[Tally], resources=[outside.WORLD]
)
