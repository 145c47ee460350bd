"""A subscription. It is one saga for its whole life, with a run and a final scope for each period."""

import asyncio
from datetime import datetime
from decimal import Decimal
from typing import Any

from temporalio import workflow

from activities.invoices import invoice_period, invoice_upgrade, pay_invoice
from activities.subscription_models import (
    PlanChange,
    Subscription,
    SubscriptionReport,
    SubscriptionResult,
    SubscriptionState,
    SubscriptionStatus,
    parse_plan,
)
from activities.subscriptions import (
    end_subscription,
    open_subscription,
    record_decline,
    suspend_subscription,
    switch_plan,
)
from stepwell import Refused, Saga


@workflow.defn
class SubscriptionWorkflow:
    """Bills each period, retries a declined payment and then suspends, and keeps what was paid if it is cancelled."""

    @workflow.init
    def __init__(self, subscription: Subscription, period: int = 1) -> None:
        self.subscription, self.id, self.period = subscription, subscription.subscription_id, period
        self.saga = Saga(subscription, state=SubscriptionState, watch=["report"])
        self.is_waiting = False
        self.changing_plan = asyncio.Lock()

    @workflow.run
    async def run(self, subscription: Subscription, period: int = 1) -> SubscriptionResult:
        try:
            async with self.saga:
                # A cancel undoes this first step, which marks the subscription as cancelled.
                earlier = await self.saga.run(open_subscription, subscription) if period == 1 else None
                result = earlier or await self.serve_period()
        except Refused as refusal:
            result = SubscriptionResult(
                subscription_id=self.id, status=SubscriptionStatus.CANCELLED, reason=refusal.reason
            )
        await workflow.wait_condition(workflow.all_handlers_finished)
        return result

    async def serve_period(self) -> SubscriptionResult:
        """Collect the period's payment and wait for its end. Return only if the subscription finishes."""
        saga, attempt = self.saga, 1
        while True:
            try:
                async with saga.scope(f"period-{self.period}-attempt-{attempt}", final=True):
                    invoice = await saga.run(invoice_period, self.id, self.period)
                    await saga.run(pay_invoice, invoice.id)
                break
            except Refused as decline:
                if attempt > self.subscription.retries:
                    return await saga.run(suspend_subscription, self.id, decline.reason)
                retry_at = await saga.run(record_decline, self.subscription, attempt, decline.reason)
            await self.wait_until(retry_at)
            attempt += 1

        await self.wait_until(invoice.period_end)
        if self.period != self.subscription.periods:
            workflow.continue_as_new(args=[self.subscription, self.period + 1])
        return await saga.run(end_subscription, self.id)

    async def wait_until(self, time: datetime) -> None:
        """Sleep until a time, and finish the changes of plan. They run only here, so none overlaps a renewal."""
        self.is_waiting = True
        if time > workflow.now():
            await workflow.sleep(time - workflow.now())
        await workflow.wait_condition(workflow.all_handlers_finished)
        self.is_waiting = False

    @workflow.update
    async def change_plan(self, change: Any = None) -> PlanChange:
        """Change the plan, given `plan` and `price`. An upgrade is paid for at once, or nothing changes."""
        saga, plan, update = self.saga, parse_plan(change), workflow.current_update_info()
        assert update
        async with self.changing_plan:
            await workflow.wait_condition(lambda: self.is_waiting or saga.status != "running")
            self.require_running()
            async with saga.scope(f"change-{update.id}", final=True):
                if invoice := await saga.run(invoice_upgrade, self.id, plan):
                    await saga.run(pay_invoice, invoice.id)
                await saga.run(switch_plan, self.id, plan)
        return PlanChange(plan=plan.plan, price=plan.price, charged=invoice.amount if invoice else Decimal("0.00"))

    @change_plan.validator
    def check_change(self, change: Any = None) -> None:
        parse_plan(change)
        self.require_running()
        # A run lasts for a whole period, so its history must not fill up before then.
        if workflow.info().is_continue_as_new_suggested():
            raise Refused("too_many_changes", "the plan can be changed again in the next period")

    def require_running(self) -> None:
        if self.saga.status != "running":
            raise Refused("subscription_finished")

    @workflow.query
    def status(self) -> SubscriptionReport:
        """Return the subscription's status, its plan, and how far it is paid."""
        first = self.subscription
        report: SubscriptionReport | None = self.saga.watched("report")
        status = SubscriptionStatus.CANCELLED if self.saga.status == "undone" else SubscriptionStatus.PENDING
        return report or SubscriptionReport(subscription_id=self.id, status=status, plan=first.plan, price=first.price)
