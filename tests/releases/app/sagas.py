"""Workflows that use Stepwell. One that is told to `wait` stops part of the way, and so can be recorded as open."""

from contextlib import suppress
from datetime import timedelta
from decimal import Decimal

from temporalio import workflow

from stepwell import Saga, StepwellError, mirror_checkpoint
from tests.releases.app.steps import (
    Order,
    Parcel,
    Progress,
    Reserve,
    Reserved,
    buy_label,
    charge,
    hold,
    pack,
    schedule,
    settle,
    ship,
    weigh,
)

# So that nothing in the recorded data runs out, whenever the tests are run.
DECADES = timedelta(days=50 * 365)


@workflow.defn
class Purchase:
    @workflow.run
    async def run(self, order: Order, wait: bool) -> Decimal:
        async with Saga(order, state=Progress) as saga:
            payment = await saga.run(charge, order)
            parcel = await saga.run(pack, Parcel(Decimal("1.20"), {"box"}), order.speed, order.due, order.tags)
            slot = await saga.run(schedule, order.due)
            label = await saga.run(buy_label, parcel)
            if wait:
                await saga.approval("shipment", about=order, timeout=DECADES)
            await saga.run(ship, order.address, payment, slot, label, last=True)
        return payment.amount + label.price


@workflow.defn
class Quote:
    @workflow.run
    async def run(self, amount: Decimal) -> Decimal:
        async with Saga(amount, state=Progress) as saga:
            held = await saga.run(hold, amount)
            discount = (await saga.state(Progress)).discount
            if discount > 20:
                await saga.approval("discount", about=discount)
            await saga.run(settle, held - discount, key="offer")
        return held - discount


@workflow.defn
class Reservation:
    @workflow.run
    async def run(self, quantity: int, wait: bool) -> Decimal:
        take, give_back = (Reserve(saga_id=workflow.info().workflow_id, quantity=n) for n in (quantity, -quantity))
        async with Saga(quantity) as saga:
            reserved = await saga.request(take, reply=Reserved, undo=give_back)
            if wait:
                await saga.approval("price", about=reserved)
            await saga.run(settle, reserved.price)
        return reserved.price


@workflow.defn
class Booking:
    @workflow.run
    async def run(self, room: str, wait: bool) -> Decimal:
        async with Saga(room) as saga, saga.lease(room, ttl=DECADES, timeout=timedelta(0)):
            held = await saga.run(hold, Decimal(30))
            if wait:
                await saga.approval("booking", about=room)
            await saga.run(settle, held)
        return held


@workflow.defn
class Subscription:
    """Its second run will `finish`, `wait`, or `abandon` the saga by returning without opening it again."""

    @workflow.run
    async def run(self, period: int, then: str) -> Decimal:
        if period == 2 and then == "abandon":
            return Decimal(0)
        async with Saga(period) as saga:
            held = await saga.run(hold, Decimal(period))
            if period == 1:
                workflow.continue_as_new(args=[2, then])
            if then == "wait":
                await saga.approval("renewal", about=period)
            await saga.run(settle, held)
        return held


@workflow.defn
class Instalment:
    @workflow.run
    async def run(self, amount: Decimal) -> Decimal:
        async with Saga(amount) as saga:
            return await saga.run(hold, amount, last=True)


@workflow.defn
class Plan:
    """Its children are given no ids."""

    @workflow.run
    async def run(self, wait: bool) -> Decimal:
        async with Saga() as saga:
            await saga.run(hold, Decimal(10))
            first = await workflow.execute_child_workflow(Instalment.run, Decimal(4))
            if wait:
                await saga.approval("second instalment", about=first)
            second = await workflow.execute_child_workflow(Instalment.run, Decimal(6))
            await saga.run(settle, first + second)
        return first + second


@workflow.defn
class Weighing:
    """Catches the error for an argument that cannot be stored, and calls the same step again."""

    @workflow.run
    async def run(self, wait: bool) -> Decimal:
        async with Saga() as saga:
            with suppress(StepwellError):
                await saga.run(weigh, float("nan"))
            await saga.run(weigh, 2.5)
            if wait:
                await saga.approval("weight")
            await saga.run(settle, Decimal("2.5"))
        return Decimal("2.5")


@workflow.defn
class Report:
    """Has checkpoints, and no saga."""

    @workflow.run
    async def run(self, wait: bool) -> None:
        await mirror_checkpoint(Progress, stage="started", trail=["start"])
        if wait:
            await workflow.sleep(DECADES)
        await mirror_checkpoint(Progress, stage="finished", trail=["finish"])
