"""Workflows that do not import Stepwell. `Invoicing` needs the plugin's conversion, and the others need no plugin."""

from dataclasses import dataclass
from datetime import date, timedelta
from decimal import Decimal
from typing import Any

from temporalio import activity, workflow

with workflow.unsafe.imports_passed_through():
    from pydantic import BaseModel

    from tests.releases.app.descriptions import describe


class Invoice(BaseModel):
    total: Decimal
    due: date


@dataclass
class Document:
    name: str
    content: bytes


@dataclass
class Tagged:
    tags: set[str]


@dataclass
class Card:
    last_digits: str


@dataclass
class Transfer:
    iban: str


@dataclass
class Choice:
    reference: int | str
    method: Card | Transfer
    note: str | None = None


@dataclass
class Counts:
    by_name: dict[str, int]
    by_number: dict[int, str]
    extra: dict[str, Any]


@activity.defn
async def write_invoice(total: Decimal, day: date) -> Invoice:
    return Invoice(total=total * 2, due=day + timedelta(days=30))


@activity.defn
async def fetch_document() -> Document:
    return Document("scan", b"\x00\xff\x89PNG")


@activity.defn
async def fetch_tags() -> Tagged:
    return Tagged({"red", "green"})


@activity.defn
async def fetch_choice() -> Choice:
    return Choice(7, Card("4242"), "gift")


@activity.defn
async def fetch_counts() -> Counts:
    return Counts({"b": 2, "a": 1}, {2: "two"}, {"ratio": 1.0})


@activity.defn
async def note() -> None:
    pass


async def call(function, *args, **options):
    return await workflow.execute_activity(function, args=args, start_to_close_timeout=timedelta(minutes=1), **options)


async def put_in_history(*values):
    """A replay compares activities' ids and not their arguments, so this makes it fail if a value reads differently."""
    await call(note, activity_id=describe(values))


@workflow.defn
class Invoicing:
    @workflow.run
    async def run(self, earlier: Invoice, total: Decimal, day: date) -> Invoice:
        invoice = await call(write_invoice, total, day)
        await put_in_history(earlier, total, day, invoice)
        return invoice


@workflow.defn
class BytesInInput:
    @workflow.run
    async def run(self, document: Document) -> None:
        await put_in_history(document)


@workflow.defn
class BytesInResult:
    @workflow.run
    async def run(self) -> None:
        await put_in_history(await call(fetch_document))


@workflow.defn
class Sets:
    @workflow.run
    async def run(self, tagged: Tagged) -> None:
        await put_in_history(tagged, await call(fetch_tags))


@workflow.defn
class Unions:
    @workflow.run
    async def run(self, choice: Choice) -> None:
        await put_in_history(choice, await call(fetch_choice))


@workflow.defn
class Dicts:
    @workflow.run
    async def run(self, counts: Counts) -> None:
        await put_in_history(counts, await call(fetch_counts))


WITHOUT_PLUGIN = [BytesInInput, BytesInResult, Sets, Unions, Dicts]
ACTIVITIES = [write_invoice, fetch_document, fetch_tags, fetch_choice, fetch_counts, note]
