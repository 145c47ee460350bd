"""The crash test on a subscription that is paid, upgraded, continued as new, declined and paid on its retry."""

from collections import Counter
from contextlib import suppress

import pytest
from temporalio.client import WorkflowUpdateFailedError
from temporalio.service import RPCError

from tests.apps.shop_subscriptions import PRO, balance, invoices, row, subscription
from tests.guarantees.chain import whole_chain
from workers.main import app

FORCED = "forced_by_crash_test"
SCOPES = ["period-1-attempt-1", "change-up", "period-2-attempt-1", "period-2-attempt-2"]
SHORT = subscription(every="1 second", periods=2, retries=1, retry_every="1 second")


def setup(database):
    """Ada can pay for the first period and the upgrade. She pays in 100 as soon as a renewal is declined."""
    database.sql("INSERT INTO accounts (id, balance) VALUES ('ada', 30)")
    database.sql(
        "CREATE FUNCTION pay_in() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN"
        " UPDATE accounts SET balance = balance + 100; RETURN NEW; END $$;"
        " CREATE TRIGGER pay_in AFTER INSERT ON stepwell.outbox FOR EACH ROW"
        " WHEN (NEW.type = 'RenewalDeclined.v1') EXECUTE FUNCTION pay_in()"
    )


class Trials:
    """Sends each trial's update, and checks the books against what its sender was told."""

    def __init__(self):
        self.upgrades = {}

    async def drive(self, shop, handle):
        self.upgrades[shop.database.url] = None
        with suppress(WorkflowUpdateFailedError, RPCError):
            self.upgrades[shop.database.url] = await handle.execute_update("change_plan", PRO, id="up")

    def check(self, database, outcome):
        assert outcome.error is None
        assert (outcome.result["status"], outcome.result["reason"], outcome.status) in [
            ("ended", None, "completed"),
            ("suspended", FORCED, "completed"),
            ("cancelled", FORCED, "undone"),
        ]
        events, paid, upgrade = Counter(database.events()), invoices(database), self.upgrades[database.url]
        assert balance(database) == 30 + 100 * events["RenewalDeclined.v1"] - sum(amount for *_, amount in paid)
        if row(database) is None:
            assert (outcome.result["status"], events, upgrade) == ("cancelled", {}, None)
            return

        status, plan, periods_paid = row(database)
        assert (status, plan) == (outcome.result["status"], "pro" if upgrade else "basic")
        assert periods_paid == 2 or status != "ended"
        assert [period for period, kind, _ in paid if kind == "renewal"] == list(range(1, periods_paid + 1))
        charged = sum(amount for _, kind, amount in paid if kind == "upgrade")
        assert f"{charged:.2f}" == (upgrade["charged"] if upgrade else "0.00")
        assert invoices(database, "open") == []
        assert events["InvoicePaid.v1"] - events["InvoiceRefunded.v1"] == len(paid)
        assert events["InvoiceIssued.v1"] - events["InvoiceVoided.v1"] == len(paid)
        assert events["PlanChanged.v1"] in ([1] if upgrade else [0, 2])
        assert events["SubscriptionStarted.v1"] == events[f"Subscription{status.title()}.v1"] == 1
        report = whole_chain(database)[-1].checkpoint["channel_values"]["report"]
        assert (report["status"], report["plan"], report["periods_paid"]) == row(database)


async def run_trials(crash_test, **options):
    trials = Trials()
    names = await crash_test(
        app, "SubscriptionWorkflow", SHORT, setup=setup, drive=trials.drive, check=trials.check, **options
    )
    for scope in SCOPES:
        assert any(name.startswith(f"refuse {scope}/") for name in names), scope
    return names


@pytest.mark.slow
async def test_a_subscription_survives_each_refusal_and_a_sample_of_crashes(crash_test):
    await run_trials(crash_test, sample=4)


@pytest.mark.soak
@pytest.mark.timeout(10800)
async def test_a_subscription_survives_a_crash_at_every_point(crash_test):
    names = await run_trials(crash_test)

    for scope in SCOPES:
        assert any(name.startswith(f"kill before {scope}/") for name in names), scope
        assert any(name.startswith(f"kill after {scope}/") for name in names), scope
    print(f"{len(names)} trials")
