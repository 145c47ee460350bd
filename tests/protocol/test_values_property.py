"""A generated value arrives unchanged by every path out of a step, or is rejected."""

import enum
import pickle
import random
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import dataclass, fields, is_dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from ipaddress import IPv4Address
from pathlib import PurePosixPath
from typing import Annotated, Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import pytest
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, Json, PrivateAttr, SecretStr, field_serializer
from pydantic_core import core_schema
from temporalio import workflow
from typing_extensions import TypedDict

from stepwell import App, Event, Saga, StepwellError, Transaction, handler, step
from stepwell.protocol.values import Unstorable, from_plain, write_value
from stepwell.protocol.values.exact import adapter_for
from stepwell.testing import eventually


class Size(enum.StrEnum):
    SMALL = "s"


class Level(enum.IntEnum):
    HIGH = 3


class Point(NamedTuple):
    x: int
    y: Decimal


class Name(str):
    pass


class Address(TypedDict):
    street: str
    city: str


@dataclass(frozen=True)
class Parcel:
    weight: Decimal
    label: Any = None


class Patch(BaseModel):
    name: str | None = None
    city: str | None = Field(None, alias="town")
    floor: int = Field(0, serialization_alias="storey")


class Cat(BaseModel):
    name: str


class Dog(BaseModel):
    name: str


class Lion(Cat):
    roars: bool


class Open(BaseModel):
    model_config = ConfigDict(extra="allow")


class Cents(BaseModel):
    amount: Annotated[int, AfterValidator(lambda whole: whole * 100)]


class Guarded(BaseModel):
    password: SecretStr | None = None
    hidden: int = Field(0, exclude=True)
    card: str = ""
    _private: int = PrivateAttr(0)

    @field_serializer("card")
    def masked(self, card):
        return card and "****"


class Weight:
    """A third party's class, which has no `__eq__`."""

    def __init__(self, grams):
        self.grams = grams

    def __repr__(self):
        return f"{self.grams} g"

    @classmethod
    def __get_pydantic_core_schema__(cls, _source, _handler):
        from_int = core_schema.no_info_after_validator_function(cls, core_schema.int_schema())
        return core_schema.json_or_python_schema(
            from_int,
            core_schema.union_schema([core_schema.is_instance_schema(cls), from_int]),
            serialization=core_schema.plain_serializer_function_ser_schema(lambda weight: weight.grams),
        )


def guarded(r):
    value = Guarded(**r.choice([{"password": "hunter2"}, {"hidden": 1}, {"card": "4242"}, {"hidden": 0}, {}]))
    value._private = r.choice([0, 0, 1])
    return value


def text(r):
    return r.choice(["", "a", "1.50", "é😀", "%s :x '", "2026-01-01", "a\0b", "long key"])


def moment(r):
    zone = r.choice(
        [None, UTC, ZoneInfo("Europe/Oslo"), timezone(timedelta(hours=-3), "BRT"), ZoneInfo("Asia/Kolkata")]
    )
    return datetime(r.choice([1890, 2026]), 10, 25, 2, 30, r.randrange(60), r.choice([0, 7]), zone, fold=r.randrange(2))


def patch(r):
    return Patch(
        **{name: value for name, value in {"name": None, "town": "Oslo", "floor": 2}.items() if r.random() < 0.5}
    )


SCALARS = [
    text,
    moment,
    lambda r: r.choice([None, True, False, 0, -1, 2**63 - 1, 10**30]),
    lambda r: r.choice([0.0, -0.0, 0.1, 1.0, 1e22, 5e-324, 1.7e308]),
    lambda r: Decimal(r.choice(["1.50", "-0", "1E+3", "0.1"])),
    lambda r: r.choice([Size.SMALL, Level.HIGH, Name("ann"), date(2026, 1, 2), time(1, 2, tzinfo=UTC)]),
    lambda r: r.choice(
        [UUID(int=7), timedelta(days=-1, microseconds=5), PurePosixPath("a/b"), IPv4Address("10.0.0.1")]
    ),
    lambda r: r.choice([b"bytes", b"\xff", float("nan")]) if r.random() < 0.3 else 1,
]


def anything(r, depth=0):
    def some():
        return [anything(r, depth + 1) for _ in range(r.randrange(3))]

    if depth > 2 or r.random() < 0.5:
        return r.choice(SCALARS)(r)
    return r.choice(
        [
            some,
            lambda: tuple(some()),
            lambda: deque(some(), r.choice([None, 5])),
            lambda: r.choice([set, frozenset])(r.sample([1, "b", Decimal("2.5"), (1, 2), Size.SMALL], 2)),
            lambda: r.choice([dict, OrderedDict])(
                zip(r.sample(["zz", "b", "a", 3, UUID(int=1)], 3), some(), strict=False)
            ),
            lambda: defaultdict(list, a=some()),
            lambda: Counter("hello"),
            lambda: Point(1, Decimal("2.0")),
            lambda: Parcel(Decimal("0.50"), anything(r, depth + 1)),
            lambda: Open(extra=anything(r, depth + 1)),
            lambda: patch(r),
        ]
    )()


class Bag(BaseModel):
    anything: Any = None
    when: datetime | None = None
    either: str | Decimal | int | float = 0
    pet: Cat | Dog | None = None
    patches: list[Patch] = []
    by_day: dict[date, tuple[int, ...]] = {}
    address: Address | None = None
    cents: Cents | None = None
    guarded: Guarded | None = None
    document: Json[list[int]] | None = None
    weight: Weight | None = None


MAKERS = {
    "anything": anything,
    "when": moment,
    "either": lambda r: r.choice(["1.5", Decimal("1.5"), 1, 1.0]),
    "pet": lambda r: r.choice([Cat(name="a"), Dog(name="a"), Lion(name="a", roars=True)]),
    "patches": lambda r: [patch(r) for _ in range(r.randrange(4))],
    "by_day": lambda r: {date(2026, 1, day): (day,) for day in r.sample(range(1, 9), 3)},
    "address": lambda r: {"street": "Main", "city": text(r)},
    "cents": lambda r: Cents(amount=5),
    "guarded": guarded,
    "document": lambda r: "[1, 2]",
    "weight": lambda r: r.randrange(9),
}


def bag_for(seed):
    r = random.Random(seed)
    return Bag(**{name: MAKERS[name](r) for name in r.choices(list(MAKERS), [7, *[1] * (len(MAKERS) - 1)], k=2)})


def observed(value):
    """This is independent of the library's own comparison, which it checks."""
    kind = type(value).__qualname__
    if isinstance(value, BaseModel):
        parts = {name: observed(part) for name, part in value}
        return kind, parts, sorted(value.model_fields_set), value.__pydantic_private__
    if is_dataclass(value):
        return kind, [observed(getattr(value, field.name)) for field in fields(value)]
    if isinstance(value, dict):
        return kind, [tuple(map(observed, item)) for item in value.items()], getattr(value, "default_factory", None)
    if isinstance(value, set | frozenset):
        return kind, sorted(repr(observed(member)) for member in value)
    if isinstance(value, list | tuple | deque):
        return kind, [observed(part) for part in value], getattr(value, "maxlen", None)
    return kind, value.get_secret_value() if isinstance(value, SecretStr) else repr(value)


class Sent(Event):
    seed: int
    bag: Bag


class Asked(Event):
    seed: int


class State(BaseModel):
    bag: Bag = Bag()


ARRIVED = {}


def arrives(road, seed, bag):
    ARRIVED[road, seed] = observed(bag)


@step
async def take(tx: Transaction, seed: int, bag: Bag) -> None:
    arrives("argument", seed, bag)


@take.undo
async def take_back(tx: Transaction, seed: int, bag: Bag, _result: None) -> None:
    arrives("argument of the undo", seed, bag)


@step
async def give(tx: Transaction, seed: int) -> Bag:
    return bag_for(seed)


@give.undo
async def give_back(tx: Transaction, seed: int, bag: Bag) -> None:
    arrives("result for the undo", seed, bag)


@step
async def announce(tx: Transaction, seed: int) -> None:
    tx.emit(Sent(seed=seed, bag=bag_for(seed)), key=seed)


@step
async def remember(tx: Transaction, seed: int) -> None:
    tx.update(bag=bag_for(seed))


@handler
async def hear(tx: Transaction, event: Sent) -> None:
    arrives("event", event.seed, event.bag)


@handler
async def answer(tx: Transaction, event: Asked) -> Bag:
    return bag_for(event.seed)


@workflow.defn(sandboxed=False)
class EveryPath:
    @workflow.run
    async def run(self, seeds: list[int]) -> list[tuple[str, int]]:
        refused = []
        try:
            async with Saga(seeds, state=State) as saga:
                for seed in seeds:
                    for road in ("argument", "result", "event", "reply", "state"):
                        try:
                            await self.send(saga, road, seed)
                        except StepwellError as error:
                            assert error.type == "Unstorable", error
                            refused.append((road, seed))
                raise StepwellError("so that each undo runs", type="Enough")
        except StepwellError as error:
            assert error.type == "Enough", error
        return refused

    async def send(self, saga, road, seed):
        match road:
            case "argument":
                await saga.run(take, seed, bag_for(seed))
            case "result":
                arrives(road, seed, await saga.run(give, seed))
            case "event":
                await saga.run(announce, seed)
            case "reply":
                arrives(road, seed, await saga.request(Asked(seed=seed), reply=Bag))
            case "state":
                await saga.run(remember, seed)
                arrives(road, seed, (await saga.state(State)).bag)


@pytest.fixture
def stepwell_app():
    steps = [take, give, announce, remember]
    return App(workflows=[EveryPath], steps=steps, states=[State], handlers=[hear, answer])


@pytest.mark.slow
async def test_a_value_arrives_exactly_or_is_refused_on_each_of_the_five_paths(stepwell_worker):
    harness, seeds = stepwell_worker, range(100)
    async with harness.relay():
        handles = [await harness.start(EveryPath.run, list(seeds[first::5]), id=str(first)) for first in range(5)]
        refused = {pair for handle in handles for pair in await handle.result()}
        await eventually(lambda: all(("event", seed) in ARRIVED.keys() | refused for seed in seeds))

    undone = {"argument": "argument of the undo", "result": "result for the undo"}
    for road in ("argument", "result", "event", "reply", "state"):
        taken = [seed for seed in seeds if (road, seed) not in refused]
        assert 60 < len(taken) < len(seeds), road
        for seed in seeds:
            expected = observed(bag_for(seed)) if seed in taken else None
            assert ARRIVED.get((road, seed)) == ARRIVED.get((undone.get(road, road), seed)) == expected, (road, seed)
    stored = harness.database.sql(
        "SELECT journal::text FROM stepwell.journal UNION SELECT o::text FROM stepwell.outbox o"
    )
    assert not [row for (row,) in stored if "hunter2" in row or '"4242' in row]


def test_many_more_values_are_written_exactly_or_refused():
    adapter, refused = adapter_for(Bag), 0
    for seed in range(5000):
        bag = bag_for(seed)
        before = pickle.dumps(bag)
        try:
            plain, notes = write_value(bag, "It", adapter)
        except Unstorable:
            refused += 1
        else:
            assert observed(from_plain(plain, adapter, notes)) == observed(bag), seed
        assert pickle.dumps(bag) == before
    assert 0 < refused < 1500
