"""Schemas, reducers, channels, memory and context."""

import operator
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from enum import Enum
from typing import Annotated, NotRequired, TypedDict

from langchain_core.messages import AIMessage, RemoveMessage
from langgraph.channels import DeltaChannel, EphemeralValue, LastValue, Topic, UntrackedValue
from langgraph.graph import END, START, MessagesState, StateGraph
from langgraph.graph.message import REMOVE_ALL_MESSAGES
from langgraph.pregel import NodeBuilder, Pregel
from langgraph.runtime import Runtime
from langgraph.store.memory import InMemoryStore
from langgraph.types import Overwrite, interrupt
from pydantic import BaseModel, Field

from tests.graphs.building import Log, chain
from tests.graphs.patterns.control import logs
from tests.graphs.patterns.registry import pattern


class Question(TypedDict):
    question: str


class Answer(TypedDict):
    answer: str


class Notes(TypedDict):
    notes: str


class Enquiry(Question, Answer):
    pass


@pattern({"question": "why?", "answer": "is not an input"})
def input_output_and_private_schemas():
    def research(state: Question) -> Notes:
        return {"notes": state["question"].upper()}

    def reply(state: Notes) -> Answer:
        return {"answer": f"{state['notes']} because"}

    builder = StateGraph(Enquiry, input_schema=Question, output_schema=Answer)
    return builder.add_sequence([research, reply]).add_edge(START, "research").compile()


@pattern({"question": "why?"})
def output_that_is_never_written():
    builder = StateGraph(Enquiry, output_schema=Answer).add_node("shrug", lambda state: None)
    return builder.add_edge(START, "shrug").compile()


class Size(Enum):
    SMALL = "s"
    LARGE = "l"


class Item(BaseModel):
    size: Size
    price: Decimal


class Basket(BaseModel):
    items: list[Item]
    due: date
    total: Decimal = Decimal(0)
    notes: Annotated[list[str], operator.add] = Field(default_factory=list)


@pattern({"items": [Item(size=Size.LARGE, price=Decimal("2.50"))], "due": date(2030, 1, 2)})
def pydantic_state():
    return chain(
        state=Basket,
        total=lambda state: {"total": sum(item.price for item in state.items)},
        note=lambda state: {"notes": [f"{state.total} by {state.due:%A}"]},
    )


@pattern({"items": "none", "due": "soon"}, error="ValidationError")
def pydantic_state_with_bad_input():
    return chain(state=Basket, total=lambda state: {"total": 1})


@dataclass
class Trip:
    city: str
    nights: int = 2
    stops: Annotated[list[str], operator.add] = field(default_factory=list)


@pattern({"city": "Oslo"})
def dataclass_state():
    return chain(state=Trip, plan=lambda state: {"stops": [state.city] * state.nights})


class Tally(Log):
    best: Annotated[int, lambda old, new: max(old, new)]
    votes: Annotated[dict, operator.or_]


@pattern({"log": ["old"], "best": 5, "votes": {"ann": 1}})
def reducers_and_overwrite():
    return chain(
        state=Tally,
        merge=lambda state: {"log": ["merged"], "best": 3, "votes": {"bo": 2}},
        reset=lambda state: {"log": Overwrite(["new"])},
        more=logs("more"),
    )


class Odd(TypedDict):
    size: Size
    span: tuple[int, int]
    labels: set[str]
    by_number: dict[int, str]
    limit: NotRequired[Decimal]
    ratio: float
    text: str


@pattern({"size": Size.SMALL, "span": (1, 2), "labels": {"a"}, "by_number": {1: "a"}, "limit": Decimal("1.10")})
def values_that_json_lacks():
    return chain(state=Odd, look=lambda state: {"text": f"{sorted(state.items())} ☃", "ratio": 2.0})


def _said(text):
    return {"messages": [{"role": "user", "content": text}]}


def _echo(state):
    return {"messages": [AIMessage(f"{len(state['messages'])}: {state['messages'][-1].content}")]}


@pattern(_said("one"), {"messages": "two"}, {"messages": [("user", "three")]})
def conversation_over_three_turns():
    return chain(state=MessagesState, echo=_echo)


@pattern(_said("one"), _said("two"), _said("forget"))
def removing_messages():
    def trim(state):
        if state["messages"][-2].content == "forget":
            return {"messages": [RemoveMessage(REMOVE_ALL_MESSAGES), AIMessage("a summary")]}
        return {"messages": [RemoveMessage(message.id) for message in state["messages"][:-3]]}

    return chain(state=MessagesState, echo=_echo, trim=trim)


def extend(lines, batches):
    return [*lines, *(line for batch in batches for line in batch)]


class Diary(TypedDict):
    log: Annotated[list, DeltaChannel(extend, snapshot_frequency=4)]


@pattern({"log": ["mon"]}, {"log": ["tue"]}, {"log": ["wed"]}, answer=lambda question: f"saw {question}")
def delta_channel():
    return chain(state=Diary, a=logs("a"), ask=lambda state: {"log": [interrupt(len(state["log"]))]}, b=logs("b"))


class Session(Log):
    token: Annotated[str, UntrackedValue]


@pattern({"log": []}, {"log": []})
def untracked_value():
    return chain(
        state=Session,
        sign_in=lambda state: {"log": [state.get("token")], "token": "secret"},
        use=lambda state: {"log": [len(state["token"])]},
    )


@dataclass
class Member:
    name: str
    greeting: str = "Hello"


@pattern({"log": ["tea"]}, {"log": ["jam"]}, options={"context": {"name": "ann"}, "configurable": {"tone": "!"}})
def store_and_context():
    def remember(state, config, runtime: Runtime[Member]):
        shelf = ("likes", runtime.context.name)
        runtime.store.put(shelf, state["log"][-1], {"liked": True})
        likes = sorted(item.key for item in runtime.store.search(shelf))
        return {"log": [f"{runtime.context.greeting} {likes}{config['configurable']['tone']}"]}

    builder = StateGraph(Log, context_schema=Member).add_node(remember)
    return builder.add_edge(START, "remember").add_edge("remember", END).compile(store=InMemoryStore())


@pattern({"word": "ab"})
def pregel_by_hand():
    return Pregel(
        nodes={
            "double": NodeBuilder().subscribe_only("word").do(lambda word: word * 2).write_to("doubled", "seen"),
            "shout": NodeBuilder().subscribe_only("doubled").do(lambda word: word.upper()).write_to("seen"),
        },
        channels={"word": EphemeralValue(str), "doubled": LastValue(str), "seen": Topic(str, accumulate=True)},
        input_channels=["word"],
        output_channels=["seen"],
    )
