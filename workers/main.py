"""The shop, wired together. `stepwell dev`, `migrate` and `worker` load `app` from here."""

from pathlib import Path

import activities
from activities.balances import change_balance
from activities.inventory import reserve_stock
from activities.models import OrderState
from activities.orders import complete_order, has_shipped, place_order, ship
from activities.payments import charge
from activities.policy import ApprovalPolicy
from activities.transfers import move_money
from stepwell import App
from workers.samples import SAMPLES
from workers.settings import Settings
from workflows.balance import BalanceWorkflow
from workflows.order import OrderWorkflow
from workflows.transfer import TransferWorkflow


def create_app(settings: Settings) -> App:
    return App(
        task_queue="shop",
        workflows=[OrderWorkflow, BalanceWorkflow, TransferWorkflow],
        steps=[place_order, charge, reserve_stock, has_shipped, ship, complete_order, change_balance],
        states=[OrderState],
        handlers=[move_money],
        resources=[ApprovalPolicy(settings.shop_approval_above, settings.shop_approval_timeout)],
        migrations=Path(activities.__file__).parent / "migrations",
        samples=SAMPLES,
    )


app = create_app(Settings())
