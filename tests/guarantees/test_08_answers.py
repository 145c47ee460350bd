"""An approval's value is validated by its model, counts once, and is kept as it was decided."""

import json
from datetime import timedelta
from decimal import Decimal

import pytest
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue
from temporalio.worker import Replayer

from stepwell import Operations, SetupError
from tests.apps.claims import Claim, Payout
from tests.apps.claims_fixtures import approve, claim, count_of, no_wait, outcome, refusal, stepwell_app  # noqa: F401
from tests.apps.claims_policy import POLICY
from tests.apps.configured import configured, new_key, readable, settings, stepwell  # noqa: F401
from tests.apps.ledger import lines
from tests.conftest import ROOT, command, failure_of
from tests.faults.temporal import has_event, reset, reset_points


async def test_an_invalid_value_says_why_and_leaves_the_approval_to_a_valid_one(stage):
    handle, _ = await claim(stage, answer="Payout")
    refused = [
        (None, "amount: Field required"),
        ({"amount": "-1"}, "amount: Input should be greater than 0"),
        ({"amount": "950"}, "amount: the policy allows 900"),
        ({"amount": "13"}, "KeyError"),
        ({"amount": "5", "dais": 3}, "dais: Extra inputs"),
        ({"amount": "5", "lines": [{"sku": "a", "cuont": 2}]}, "lines[0].cuont: Extra inputs"),
        ({"amount": "5", "note": "x" * 20_000}, "the limit is 16,384"),
        ([5], "Input should be an object"),
    ]
    for value, why in refused:
        assert why in await refusal(handle, "ada", value=value)
    await handle.signal("approve", {"by": "ada", "value": {"amount": "many"}})
    assert (outcome(stage), count_of(stage, "approver")) == (None, 0)

    reply = await approve(handle, "bob", value={"amount": "12.50", "method": "voucher", "note": "nul \0"})

    expected = Payout(amount=Decimal("12.50"), method="voucher", note="nul \0").model_dump(mode="json")
    assert (reply["outcome"], reply["value"]) == ("approved", expected)
    assert await handle.result() == {"approved_by": ["bob"], "value": expected}


async def test_a_json_number_reaches_a_decimal_unrounded(stage):
    handle, _ = await claim(stage, answer="Payout")
    text = b'{"value": {"amount": 0.12345678901234567891}}'

    await handle.signal("approve", RawValue(Payload(metadata={"encoding": b"json/plain"}, data=text)))

    assert (await handle.result())["value"]["amount"] == "0.12345678901234567891"


async def test_of_early_signals_the_first_valid_one_counts_even_across_continue_as_new(empty_stage):
    handle = await empty_stage.start("Claim", {"answer": "Payout", "pause": "continue"})
    for by, amount in (("invalid", "950"), ("first", "20"), ("second", "30")):
        await handle.signal("approve", {"by": by, "value": {"amount": amount}})
    await handle.signal("go")

    async with empty_stage.worker():
        result = await handle.result()
    assert (result["approved_by"], result["value"]["amount"]) == (["first"], "20")


async def test_an_approval_without_an_answer_is_not_approved_with_a_value(empty_stage):
    handle = await empty_stage.start("Claim", {})
    await handle.signal("approve", {"by": "early", "value": {"amount": "1"}})

    async with empty_stage.worker():
        approval_id = (await empty_stage.waiting())["payout"]
        assert 'takes no "value"' in await refusal(handle, "ada", value={"amount": "1"})
        with pytest.raises(SetupError, match='takes no "value"'):
            await Operations(empty_stage.client).decide("test", approval_id, approved=True, by="ada", value=0)
        await handle.signal("approve", {"by": "bob", "value": None})
        assert await handle.result() == {"approved_by": ["bob"], "value": None}


@pytest.mark.parametrize("value", [None, {"amount": "nonsense"}])
async def test_a_rejection_needs_no_valid_value(stage, value):
    handle, _ = await claim(stage, answer="Payout")

    await handle.signal("reject", {"by": "ada", "value": value})

    assert (await failure_of(handle)).message == "rejected: payout rejected by ada"
    assert lines(stage.database) == ["+claim", "-claim"]


@pytest.mark.parametrize(("value", "amount"), [(None, "100"), ({"amountDue": 7}, "7"), ({"amount": 7}, "7")])
async def test_defaults_are_made_once_and_a_field_goes_by_its_alias_or_its_name(empty_stage, value, amount):
    async with empty_stage.worker(max_cached_workflows=0):
        handle, _ = await claim(empty_stage, answer="Stamped", approvers=2, pause="after")
        first = await approve(handle, "ada", value=value)
        await approve(handle, "bob", value=value)
        await handle.signal("go")
        result = (await handle.result())["value"]

    assert first["value"]["amount"] == amount
    assert list(result.values()) == list(first["value"].values())


async def test_a_validator_converts_once_and_a_value_that_cannot_be_stored_is_refused(stage):
    handle, _ = await claim(stage, answer="Doubled")

    assert "hides or changes a field" in await refusal(handle, value={"count": 2, "code": "secret"})
    await approve(handle, value={"count": 2})
    assert (await handle.result())["value"]["count"] == 4


@pytest.mark.parametrize("later_limit", [10, 1000])
async def test_a_replay_and_a_reset_keep_the_decided_value_whatever_the_validators_say_now(empty_stage, later_limit):
    async with empty_stage.worker():
        handle, _ = await claim(empty_stage, answer="Payout", pause="after")
        await handle.signal("approve", {"by": "too much", "value": {"amount": "950"}})
        await approve(handle, "ada", value={"amount": "500"})
    POLICY.limit = later_limit

    plugin = empty_stage.app.plugin(empty_stage.database.url)
    await Replayer(workflows=[Claim], plugins=[plugin]).replay_workflow(await handle.fetch_history())
    again = await reset(empty_stage, "test", (await reset_points(handle))[0])
    async with empty_stage.worker():
        await again.signal("go")
        result = await again.result()
    assert (result["approved_by"], result["value"]["amount"]) == (["ada"], "500")


@pytest.mark.usefixtures("no_wait")
async def test_values_stored_while_no_worker_ran_go_in_order_before_a_later_signal_and_the_expiry(empty_stage):
    async with empty_stage.worker(max_cached_workflows=0):
        handle, approval_id = await claim(empty_stage, answer="Payout", seconds=2)
        await has_event(handle, "TIMER_STARTED")
    for by, amount in (("invalid", 950), ("ada", 20), ("ada", 20), ("bob", 30)):
        stored = await Operations(empty_stage.client).decide(
            "test", approval_id, approved=True, by=by, value={"amount": amount}
        )
        assert (stored.outcome, stored.value) == ("submitted", None)
    assert (outcome(empty_stage), count_of(empty_stage, "submission")) == (None, 3)
    await handle.signal("approve", {"by": "later", "value": {"amount": 40}})
    await has_event(handle, "TIMER_FIRED")

    async with empty_stage.worker():
        result = await handle.result()
    assert (result["approved_by"], result["value"]["amount"]) == (["ada"], "20")


async def test_the_stored_schema_follows_a_deploy_that_changes_the_model(empty_stage):
    operations = Operations(empty_stage.client)
    async with empty_stage.worker(max_cached_workflows=0):
        handle, approval_id = await claim(empty_stage, answer="Payout")
        POLICY.needs_account = True

        with pytest.raises(SetupError, match="account: Field required"):
            await operations.decide("test", approval_id, approved=True, by="ada", value=Payout(amount=5))
        assert "account" in (await operations.story("test")).approvals[0].answer["required"]
        value = {"amount": 5, "account": "NL01"}
        assert (
            await operations.decide("test", approval_id, approved=True, by="ada", value=value)
        ).outcome == "approved"
        assert (await handle.result())["value"]["account"] == "NL01"


async def test_an_edit_of_the_value_or_of_an_approver_fails_the_audit(stage):
    for saga_id in ("value", "approver", "terms"):
        handle, _ = await claim(stage, saga_id, answer="Payout", approvers=2)
        for by in ("ada", "bob"):
            await approve(handle, by, value={"amount": "12.50"})
        await handle.result()
        assert (await Operations(stage.client).audit(saga_id)).problem is None
    edit = "UPDATE stepwell.journal SET result = replace(result, %s, %s) WHERE saga_id = %s AND kind = %s"
    stage.database.sql(edit, "12.50", "99.50", "value", "approver")
    stage.database.sql(edit, "ada", "eve", "approver", "approver")
    stage.database.sql(edit, '"approvers":2', '"approvers":1', "terms", "terms")

    for saga_id in ("value", "approver", "terms"):
        assert "has been edited" in (await Operations(stage.client).audit(saga_id)).problem


async def test_a_fork_inherits_the_decided_value_and_asks_anew_from_before_it(stage):
    operations = Operations(stage.client)
    handle, _ = await claim(stage, answer="Payout", approvers=2)
    for by in ("ada", "bob"):
        await approve(handle, by, value={"amount": "12.50"})
    result = await handle.result()
    seq_of = {entry.kind: entry.seq for entry in reversed((await operations.story("test")).journal)}

    plan = await operations.fork("test", seq_of["decision"], new_id="after")
    await operations.fork("test", seq_of["approver"], new_id="between")

    assert plan.inherited == ["add@claim", "approval:payout#1"]
    assert await stage.client.get_workflow_handle("after").result() == result
    assert (await operations.audit("after")).problem is None
    await stage.waiting("between")
    assert (await operations.story("between")).approvals[0].needed == 2


class TestWithEncryptionAndStorage:
    @pytest.fixture
    def settings(self, tmp_path):
        return {"STEPWELL_MASTER_KEYS": new_key(), "STEPWELL_STORAGE": tmp_path.as_uri()}

    @pytest.mark.slow
    async def test_the_value_is_encrypted_shown_archived_and_forgotten(self, stage):
        operations, value = Operations(stage.client), {"amount": "12.50", "note": "Lovelace"}
        handle, approval_id = await claim(stage, answer="Payout", approvers=2)
        await operations.decide("test", approval_id, approved=True, by="ada", value=value)
        waiting = (await stepwell(stage, "show", "test")).stdout
        await approve(handle, "bob", value=value)
        await handle.result()

        assert "Approved by ada.\n1 more person must approve." in waiting
        tables = ("stepwell.journal", "stepwell.approvals", "stepwell.outbox", "stepwell.sagas", "checkpoints")
        stored = str([stage.database.sql(f"SELECT * FROM {table}") for table in tables])
        assert b"Lovelace" not in readable(stored.encode() + (await handle.fetch_history()).to_json().encode())
        assert await operations.prune(timedelta(0)) == 1
        assert '"note":"Lovelace"' in (await stepwell(stage, "show", "test")).stdout
        assert await operations.restore("test")
        [shown] = json.loads((await stepwell(stage, "show", "test", "--json")).stdout)["approvals"]
        assert (shown["value"]["note"], shown["approved_by"]) == ("Lovelace", ["ada", "bob"])

        await operations.forget("test")
        forgotten = await stepwell(stage, "show", "test")
        assert (forgotten.returncode, "Lovelace" in forgotten.stdout) == (0, False)
        assert (await operations.audit("test")).problem is None


PROGRAM = """
from typing import assert_type

from pydantic import BaseModel

from stepwell import Decision, Saga


class Payout(BaseModel):
    cents: int


def released(decision: Decision) -> str:
    return decision.id


async def run(saga: Saga) -> None:
    decision = await saga.approval("payout", answer=Payout, approvers=2)
    assert_type(decision.value, Payout)
    assert_type((await saga.approval("payout")).value, None)
    released(decision)
    released(Decision("id", "approved", None, None, "at"))
"""


@pytest.mark.slow
async def test_mypy_knows_the_type_of_the_value(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)

    checked = await command("mypy", tmp_path / "program.py", cwd=ROOT)

    assert checked.returncode == 0, checked.stdout
