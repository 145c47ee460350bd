"""`@entrypoint` and `@task`."""

import asyncio
from decimal import Decimal
from itertools import count

from langgraph.cache.memory import InMemoryCache
from langgraph.func import entrypoint, task
from langgraph.types import CachePolicy, interrupt

from tests.graphs.building import chain
from tests.graphs.patterns.control import AT_ONCE, logs
from tests.graphs.patterns.registry import pattern
from tests.graphs.patterns.state import Item, Size
from tests.graphs.patterns.subgraphs import asks


@task
def square(number):
    return number * number


@pattern(3, 0, 4)
def previous():
    @entrypoint()
    def total(number: int, *, previous=None):
        return number + (previous or 0)

    return total


@pattern("a", "b", "c")
def entrypoint_final():
    @entrypoint()
    def swap(word: str, *, previous=None):
        return entrypoint.final(value=previous, save=word)

    return swap


@pattern(Item(size=Size.SMALL, price=Decimal("1.25")))
def entrypoint_with_a_model():
    @entrypoint()
    def upsize(item: Item) -> Item:
        return Item(size=Size.LARGE, price=item.price * 2)

    return upsize


@pattern([1, 2, 3, 4], [])
def parallel_tasks():
    @entrypoint()
    def squares(numbers: list[int]):
        return [future.result() for future in [square(number) for number in numbers]]

    return squares


@pattern(["a", "b"], answer=str.upper)
def parallel_tasks_that_ask():
    @task
    async def review(name):
        return interrupt(name)

    @entrypoint()
    async def reviews(names: list[str]):
        verdicts = await asyncio.gather(*map(review, names), return_exceptions=True)
        # `gather` would raise whichever interrupt came first, and so ask in an order that can vary.
        if interrupted := [verdict for verdict in verdicts if isinstance(verdict, BaseException)]:
            raise interrupted[0]
        return verdicts

    return reviews


@pattern("essay", answer=lambda question: f"{question} is fine")
def task_is_not_repeated_after_an_interrupt():
    drafts = count(1)

    @task
    def write(topic):
        return f"{topic} {next(drafts)}"

    @entrypoint()
    def publish(topic: str):
        draft = write(topic).result()
        return {"draft": draft, "verdict": interrupt(draft)}

    return publish


@pattern(2, 2)
def task_retries_and_caching():
    attempts = count(1)

    @task(retry_policy=AT_ONCE, cache_policy=CachePolicy())
    def fetch(number):
        if (attempt := next(attempts)) == 1:
            raise ConnectionError("busy")
        return number * attempt

    @entrypoint(cache=InMemoryCache())
    def twice(number: int):
        return [fetch(number).result(), fetch(number).result()]

    return twice


@pattern(1)
def failure_of_a_task_is_caught():
    @task
    async def fail():
        raise ValueError("no")

    @entrypoint()
    async def careful(number: int):
        try:
            await fail()
        except ValueError as error:
            return f"caught {error}"

    return careful


@pattern(3, answer=str.upper)
def entrypoint_calls_a_graph_and_an_entrypoint():
    graph = chain(a=logs("a"), ask=asks("inner?"))

    @entrypoint()
    def inner(number):
        return square(number).result()

    @entrypoint()
    def outer(number: int):
        return graph.invoke({"log": [inner.invoke(number)]})

    return outer


@pattern({"log": [2, 3]})
def tasks_in_a_node():
    return chain(squares=lambda state: {"log": [square(number).result() for number in state["log"]]})
