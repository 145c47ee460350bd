"""A saga that one version of a step recorded is finished by the next."""

from dataclasses import replace

import pytest
from pydantic import BaseModel
from temporalio import workflow

from stepwell import App, Refused, Saga, Transaction, step
from stepwell.execution.run_step import run_step
from stepwell.protocol.messages import SagaRef, StepCall
from tests.apps.ledger import lines, write
from tests.conftest import failure_of
from tests.faults.temporal import worker_of


class Booking(BaseModel):
    room: str


class BookingWithBeds(BaseModel):
    room: str
    beds: int = 2


@step
async def book(tx: Transaction, booking: Booking) -> Booking:
    await write(tx, f"+{booking.room}")
    return booking


@book.undo
async def unbook(tx: Transaction, booking: Booking, booked: Booking) -> None:
    await write(tx, f"-{booked.room}")


@step(name="book", version=2)
async def book_room(tx: Transaction, booking: BookingWithBeds, note: str = "none") -> BookingWithBeds:
    await write(tx, f"+{booking.room} again")
    return booking


@book_room.undo
async def free_room(tx: Transaction, booking: BookingWithBeds, note: str, booked: BookingWithBeds) -> None:
    await write(tx, f"-{booked.room}, {booked.beds} beds, note {note}")


@workflow.defn(name="Stay", sandboxed=False)
class Stay:
    @workflow.run
    async def run(self, booking: Booking) -> None:
        async with Saga(booking) as saga:
            await saga.run(book, booking)
            await saga.approval("stay")


@workflow.defn(name="Stay", sandboxed=False)
class NextStay:
    @workflow.run
    async def run(self, booking: BookingWithBeds) -> None:
        async with Saga(booking) as saga:
            assert (await saga.run(book_room, booking)).beds == 2
            await saga.approval("stay")


@workflow.defn(name="Stay", sandboxed=False)
class StayWithoutBooking:
    @workflow.run
    async def run(self, booking: Booking) -> None:
        async with Saga(booking):
            raise Refused("closed")


FIRST = App(task_queue="stays", workflows=[Stay], steps=[book])
NEXT = replace(FIRST, workflows=[NextStay], steps=[book_room])


@pytest.fixture
def stepwell_app():
    return FIRST


@pytest.fixture
async def waiting(empty_stage):
    async with empty_stage.worker():
        handle = await empty_stage.start("Stay", {"room": "7"})
        await empty_stage.waiting()
    return handle


@pytest.mark.parametrize("history", ["replayed", "lost"])
async def test_the_next_version_takes_up_and_undoes_what_the_first_recorded(empty_stage, waiting, history):
    if history == "lost":
        await waiting.terminate()
        waiting = await empty_stage.start("Stay", {"room": "7"})
    await waiting.signal("reject")

    async with worker_of(empty_stage, NEXT):
        assert (await failure_of(waiting)).type == "Refused"
    assert lines(empty_stage.database) == ["+7", "-7, 2 beds, note none"]


@pytest.mark.slow
async def test_a_step_that_was_removed_too_soon_is_put_to_a_person_and_not_forgotten(empty_stage, waiting):
    await waiting.terminate()

    async with worker_of(empty_stage, replace(FIRST, workflows=[StayWithoutBooking], steps=[])):
        failure = await failure_of(empty_stage.run("Stay", {"room": "7"}))

    assert "This worker has no undo for book#1" in failure.message
    assert empty_stage.database.status("test") == "needs_attention"


async def test_a_call_that_an_old_worker_cannot_read_is_retried_and_not_recorded(database):
    async with database._caller("test") as caller:
        with pytest.raises(TypeError, match="this version of book cannot read booking"):
            await run_step(caller, book, StepCall(SagaRef("test"), "book#1", [{"suite": "7"}]))

    assert database.journal("test") == []
