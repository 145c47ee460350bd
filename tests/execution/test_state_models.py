"""An update changes its own channels, and validates the state as a whole."""

import operator
from typing import Annotated, Any
from uuid import UUID, uuid4

import pytest
import sqlmodel
from pydantic import Base64Bytes, BaseModel, Field, Json, PrivateAttr, ValidationInfo, field_validator

from stepwell import StepwellError, Transaction, step
from tests.apps.wiring import with_app


class Upload(BaseModel):
    data: Base64Bytes = b""
    parts: Annotated[list[Base64Bytes], operator.add] = []
    document: Json[Any] | None = None
    start: int = 0
    end: int = 9

    @field_validator("end")
    @classmethod
    def follows_start(cls, end, info: ValidationInfo):
        assert end >= info.data["start"], "must not be before the start"
        return end


class Counted(sqlmodel.SQLModel):
    start: int = 0


@step
async def update(tx: Transaction, channels: dict) -> str:
    tx.update(**channels)
    return repr(tx.state(Upload))


async def test_a_channel_that_is_not_updated_is_not_converted_again(database):
    ours = with_app(database, states=[Upload])
    for channels in ({"data": "dGVzdA=="}, {"start": 1}, {"document": '{"a": 1}'}, {"start": 2}):
        await ours.run(update, channels, state=Upload)

    assert (
        await ours.run(update, {}, state=Upload) == "Upload(data=b'test', parts=[], document={'a': 1}, start=2, end=9)"
    )
    for channels, words in (({"start": 10}, "before the start"), ({"parts": ["ZEdWemRBPT0="]}, "at each merge")):
        with pytest.raises(StepwellError, match=words):
            await ours.run(update, channels, state=Upload)


async def test_a_channel_that_its_model_leaves_out_does_not_keep_its_earlier_value(database):
    class Debt(BaseModel):
        start: int = Field(0, exclude_if=lambda owed: owed == 0)

    ours = with_app(database, states=[Debt])
    for owed in (3, 0):
        await ours.run(update, {"start": owed}, state=Debt)
    assert "start=0" in await ours.run(update, {}, state=Debt)


async def test_a_state_whose_defaults_cannot_be_stored_fails_the_step_and_the_saga_can_end(database):
    class Private(BaseModel):
        _id: UUID = PrivateAttr(default_factory=uuid4)

    ours = with_app(database, states=[Private])
    with pytest.raises(StepwellError, match="private attributes"):
        await ours.run(update, {}, state=Private)
    await ours.undo(state=Private)
    assert database.journal("test") == ["update#1 failed", "saga:undoing", "saga:undone"]


async def test_a_sqlmodel_can_be_a_state(database):
    await with_app(database, states=[Counted]).run(update, {"start": 1}, state=Counted)
    assert database.value("SELECT state FROM stepwell.sagas") == '{"start":1}'
