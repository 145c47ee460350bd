"""A program laid out as the README's is, so that each sandbox runs all of it again."""

import enum
from datetime import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import sqlmodel
from pydantic import BaseModel
from sqlalchemy import event
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column
from temporalio import workflow

from stepwell import Saga, Transaction, step


class Table(DeclarativeBase):
    pass


class Line(Table):
    __tablename__ = "ledger"
    id: Mapped[int] = mapped_column(primary_key=True)
    line: Mapped[str]


@event.listens_for(Line.line, "set", retval=True)
def shout(_row, value, *_):
    return value.upper()


@event.listens_for(Session, "before_flush")
def audit(session, *_):
    if session.info.get("is_audited"):
        session.add(Line(line="audited"))


class Guest(sqlmodel.SQLModel, table=True):
    id: int | None = sqlmodel.Field(None, primary_key=True)


class Room(enum.StrEnum):
    BLUE = "blue"


class Visit(BaseModel):
    at: datetime
    note: str = ""


@step
async def book(tx: Transaction, visit: Visit, room: str, others: list) -> tuple[Visit, str, list]:
    tx.info["is_audited"] = True
    tx.add(Line(line=room.name))
    return visit, room, others


@step
async def in_oslo(tx: Transaction, at: datetime) -> Visit:
    return Visit(at=at.astimezone(ZoneInfo("Europe/Oslo")))


@workflow.defn
class Book:
    @workflow.run
    async def run(self, visit: Visit, note: str = "") -> list:
        async with Saga() as saga:
            local_time = await saga.run(in_oslo, visit.at)
            back, room, [price] = await saga.run(book, local_time, Room.BLUE, [Decimal("1.50")])
        return [back.at.tzinfo.key, sorted(back.model_fields_set), room is Room.BLUE, repr(price), Line(line="a").line]
