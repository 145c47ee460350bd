"""The shop, wired together. `stepwell dev`, `migrate` and `worker` load `app` from here."""

from pathlib import Path

import activities
from activities.agents import AGENTS
from activities.balances import change_balance
from activities.cards import charge_card, open_payment, return_duplicate, return_duplicate_by_hand
from activities.inventory import reserve_stock
from activities.invoices import invoice_period, invoice_upgrade, pay_invoice
from activities.mail import MailServer, send_email
from activities.meeting_models import MeetingState, Work
from activities.meetings import open_request
from activities.models import OrderState
from activities.orders import complete_order, has_shipped, place_order, ship
from activities.payments import charge, charge_nothing
from activities.policy import ApprovalPolicy, ModelChoice
from activities.refunds import credit_account, credit_by_hand, credit_card, note_refund, reserve_refund, review_order
from activities.stripe_gateway import StripeAccount
from activities.subscription_models import SubscriptionState
from activities.subscriptions import (
    end_subscription,
    open_subscription,
    record_decline,
    suspend_subscription,
    switch_plan,
)
from activities.transfers import move_money
from stepwell import App
from workers.samples import SAMPLES
from workers.settings import Settings
from workflows.balance import BalanceWorkflow
from workflows.meeting import MeetingWorkflow
from workflows.meeting_tasks import BookSlotWorkflow, DraftEmailWorkflow, RecordMeetingWorkflow
from workflows.order import OrderWorkflow
from workflows.refund import RefundWorkflow
from workflows.subscription import SubscriptionWorkflow
from workflows.transfer import TransferWorkflow


def create_app(settings: Settings) -> App:
    """Build the shop from its settings."""
    timeout, settling = settings.shop_effect_timeout, settings.shop_effect_settling
    api_key = settings.stripe_api_key.get_secret_value() if settings.stripe_api_key else None
    smtp_url = settings.smtp_url.get_secret_value() if settings.smtp_url else None
    return App(
        task_queue="shop",
        workflows=[
            OrderWorkflow,
            BalanceWorkflow,
            TransferWorkflow,
            RefundWorkflow,
            SubscriptionWorkflow,
            MeetingWorkflow,
            BookSlotWorkflow,
            DraftEmailWorkflow,
            RecordMeetingWorkflow,
        ],
        steps=[
            place_order,
            charge,
            charge_nothing,
            reserve_stock,
            has_shipped,
            ship,
            complete_order,
            change_balance,
            review_order,
            reserve_refund,
            credit_account,
            note_refund,
            open_subscription,
            invoice_period,
            invoice_upgrade,
            pay_invoice,
            record_decline,
            switch_plan,
            suspend_subscription,
            end_subscription,
            open_request,
            # `using` copies an effect or an agent, with this deployment's settings.
            *(effect.using(timeout=timeout) for effect in (open_payment, return_duplicate_by_hand, credit_by_hand)),
            *(
                effect.using(timeout=timeout, settling=settling, key_lifetime=settings.stripe_key_lifetime)
                for effect in (charge_card, return_duplicate, credit_card)
            ),
            send_email.using(timeout=timeout, settling=settling),
            *(agent.using(model=settings.shop_model, timeout=settings.shop_model_timeout) for agent in AGENTS),
        ],
        states=[OrderState, SubscriptionState, MeetingState, Work],
        handlers=[move_money],
        resources=[
            ApprovalPolicy(settings.shop_approval_above, settings.shop_approval_timeout),
            StripeAccount(api_key, settings.stripe_api_base, settings.shop_currency),
            ModelChoice(settings.shop_model),
            MailServer(smtp_url, settings.shop_mail_from),
        ],
        migrations=Path(activities.__file__).parent / "migrations",
        samples=SAMPLES,
    )


app = create_app(Settings())
