"""A workflow whose query reads watched channels, and which a test drives by updates."""

from datetime import datetime
from decimal import Decimal
from typing import Any, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, model_validator
from temporalio import workflow

from stepwell import Refused, Saga, Transaction, step


class Basket(BaseModel):
    total: Decimal = Decimal("0.00")
    due: datetime | None = None
    note: str = ""
    card: str | None = None

    @model_validator(mode="after")
    def require_a_card(self) -> Self:
        # The watched channels alone do not pass this check, since `card` is not among them.
        if self.total and not self.card:
            raise ValueError("a total needs a card")
        return self


@step
async def set_total(tx: Transaction, total: Decimal) -> None:
    tx.update(total=total, card="card-4242", due=datetime(2030, 7, 1, 9, tzinfo=ZoneInfo("Europe/Paris")))


@set_total.undo
async def clear_total(tx: Transaction, _total: Decimal, _result: None) -> None:
    tx.update(total=Decimal("0.000"))


@step
async def write_note(tx: Transaction, length: int) -> None:
    tx.update(note="x" * length)


@workflow.defn
class Shopping:
    @workflow.init
    def __init__(self, watch: list[str]) -> None:
        self.saga = Saga(watch, state=Basket, watch=watch)
        self.ending: str | None = None

    @workflow.run
    async def run(self, watch: list[str]) -> None:
        async with self.saga:
            await workflow.wait_condition(lambda: self.ending is not None)
            if self.ending == "refuse":
                raise Refused("changed_my_mind")
            if self.ending == "continue":
                workflow.continue_as_new(watch)

    @workflow.update
    async def set_total(self, total: str) -> None:
        await self.saga.run(set_total, Decimal(total))

    @workflow.update
    async def write_note(self, length: int) -> None:
        await self.saga.run(write_note, length)

    @workflow.signal
    def end(self, ending: str) -> None:
        self.ending = ending

    @workflow.query
    def show(self, channel: str) -> Any:
        return repr(self.saga.watched(channel))
