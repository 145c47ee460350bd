"""Answers and several approvers on the page and in the API."""

import os
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Literal

import pytest
from playwright.async_api import async_playwright, expect
from pydantic import AfterValidator, Base64Str, BaseModel, ConfigDict, Field, RootModel

from stepwell.errors import InvalidValue
from stepwell.local.process import free_port, is_free
from stepwell.ops.answer_fields import check_against_schema
from stepwell.protocol.answers import read_answer, schema_of, validate_answer, value_as_text
from stepwell.protocol.approvals import Terms
from stepwell.protocol.values.exact import adapter_for
from stepwell.protocol.values.validators import converts_input
from stepwell.testing import eventually
from stepwell.web.answer_form import controls_for, value_in
from tests.apps.claims import Discount, Doubled, Line, Method, Payout, Stamped
from tests.apps.claims_fixtures import claim, count_of, no_wait, outcome, stepwell_app  # noqa: F401
from tests.apps.claims_policy import POLICY
from tests.conftest import BIN, servers_of
from tests.web.test_serve import CHROMIUM, HTML, QUIET, bearer, served

PEOPLE = ("ada", "bob", "eve")
TOKENS = {"STEPWELL_TOKENS": ",".join(f"{name}:decide:the-secret-of-{name}" for name in PEOPLE)}


def as_person(name):
    return bearer(f"the-secret-of-{name}") | {"cookie": "stepwell_form=f"}


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
async def test_an_answer_is_given_in_the_form_and_two_people_approve_in_a_browser(stage, background, tmp_path):
    """The server is a process of its own, which has never seen the model. Set SCREENSHOTS to keep pictures."""
    pictures, port, note = Path(os.environ.get("SCREENSHOTS", tmp_path)), free_port(), f"\n{HTML}\t</textarea>"
    handle, _ = await claim(stage, answer="Payout", approvers=2, exclude=["Eve"])
    background(BIN / "stepwell", "serve", "--address", port, cwd=tmp_path, **servers_of(stage) | TOKENS)
    await eventually(lambda: not is_free(port))

    async with async_playwright() as playwright, stage.relay():
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        ada, bob, eve = [await browser.new_page() for _ in PEOPLE]
        for name, page in zip(PEOPLE, (ada, bob, eve), strict=True):
            await page.goto(f"http://127.0.0.1:{port}/login?token=the-secret-of-{name}")

        async def approve(page):
            await page.get_by_role("button", name="Approve").click()

        await expect(eve.locator("article")).to_contain_text("2 people must approve.")
        await expect(eve.get_by_role("button", name="Approve")).to_have_count(0)
        await expect(ada.get_by_label("Days")).to_have_value("14")
        await expect(ada.get_by_label("Amount")).to_have_accessible_description(
            "What to pay, in <b>euros</b>. (more than 0, at most 1,000)"
        )
        await ada.get_by_label("Amount").fill("5")
        await ada.get_by_label("Amount").press("Enter")
        await ada.get_by_label("Method").select_option("voucher")
        await ada.get_by_label("Priority").select_option("2")
        await ada.get_by_label("Notify").uncheck()
        await ada.get_by_label("Pay on").fill("2031-02-03")
        await ada.get_by_label("Note").fill(note)
        await ada.get_by_label("Reason").fill("partly covered")
        for amount, lines, why in [
            ("5", "[{", "lines: This must be JSON"),
            ("12,50", '[{"sku": "a"}]', "amount: Input should be a valid decimal"),
            ("950", '[{"sku": "a"}]', "amount: the policy allows 900"),
        ]:
            await ada.get_by_label("Amount").fill(amount)
            await ada.get_by_label("Lines").fill(lines)
            await approve(ada)
            await expect(ada.get_by_role("alert")).to_contain_text(why)
            await expect(ada.get_by_label("Amount")).to_have_value(amount)
            await expect(ada.get_by_label("Lines")).to_have_value(lines)
        assert (count_of(stage, "approver"), await ada.locator("img, b").count()) == (0, 0)
        for device, width in (("phone", 375), ("desktop", 1100)):
            await ada.set_viewport_size({"width": width, "height": 640})
            assert await ada.evaluate("document.documentElement.scrollWidth") <= width
            await ada.screenshot(path=pictures / f"answer-{device}.png", full_page=True)

        await ada.get_by_label("Amount").fill("123.45678901234567890")
        await approve(ada)
        await expect(ada.locator(".progress")).to_contain_text(["Approved by ada.", "1 more person must approve."])
        await expect(ada.get_by_role("button", name="Approve")).to_have_count(0)

        # Bob's page is from before Ada approved, so it still has a form.
        await bob.get_by_label("Amount").fill("800")
        await approve(bob)
        await expect(bob.get_by_role("alert")).to_contain_text("ada approved another value")
        await expect(bob.locator(".answer")).to_contain_text("123.45678901234567890")
        await bob.screenshot(path=pictures / "second-approver.png", full_page=True)
        assert outcome(stage) is None
        await approve(bob)
        await expect(bob.locator(".timeline")).to_contain_text('approved by bob with {"amount":"123.45678901234567890"')
        await expect(bob.locator(".timeline")).to_contain_text(": partly covered")

        assert await handle.result() == {
            "approved_by": ["ada", "bob"],
            "value": {
                "amount": "123.45678901234567890",
                "method": "voucher",
                "priority": 2,
                "days": 14,
                "notify": False,
                "pay_on": "2031-02-03",
                "note": note,
                "lines": [{"sku": "a", "count": 1}],
            },
        }


async def test_the_api_takes_a_value_from_two_people_and_says_what_came_of_each_request(stage):
    handle, approval_id = await claim(stage, answer="Payout", approvers=2, exclude=["eve"])
    exact = "0.12345678901234567891"

    async with served(stage, **TOKENS) as client, stage.relay():

        async def post(name, amount):
            body = f'{{"saga_id": "test", "id": "{approval_id}", "approved": true, "value": {{"amount": {amount}}}}}'
            headers = as_person(name) | {"content-type": "application/json"}
            response = await client.post("/api/decisions", headers=headers, content=body)
            return response.status_code, response.json().get("outcome") or response.json()["detail"]

        assert await post("ada", 950) == (422, "The value is not valid. amount: the policy allows 900")
        assert await post("eve", 5) == (409, "eve is excluded from approving payout.")
        assert (await post("ada", "NaN"))[0] == 422
        assert [await post("ada", exact), await post("ada", exact)] == [(200, "pending")] * 2
        [listed] = (await client.get("/api/approvals", headers=as_person("bob"))).json()
        assert (listed["approved_by"], listed["needed"], listed["value"]["amount"]) == (["ada"], 1, exact)
        assert listed["answer"]["required"] == ["amount"]
        assert await post("bob", 6) == (409, "ada approved another value. Approve that same value, or reject.")
        assert [await post(name, exact) for name in ("bob", "bob", "ada")] == [(200, "approved")] * 3
        assert (await post("bob", 6))[0] == 409
        assert (await client.get("/openapi.json", headers=as_person("bob"))).status_code == 200
    assert (await handle.result())["value"]["amount"] == exact


@pytest.mark.usefixtures("no_wait")
async def test_with_no_worker_a_value_is_only_stored_and_the_page_says_later_why_it_was_refused(empty_stage):
    async with empty_stage.worker(max_cached_workflows=0):
        _, approval_id = await claim(empty_stage, answer="Payout")
    decision = {"saga_id": "test", "id": approval_id, "approved": True}
    old_form = {"saga_id": "test", "id": approval_id, "verdict": "approve", "stepwell_form": "f"}
    ada = as_person("ada")

    async with served(empty_stage, **TOKENS) as client:
        for value in (None, {"amount": 0}, {"amount": 5, "method": "cash"}, {"amount": 5, "x": 1}, "x" * 20_000):
            assert (
                await client.post("/api/decisions", headers=ada, json=decision | {"value": value})
            ).status_code == 422
        assert (await client.post("/decide", headers=ada, data=old_form)).status_code == 422
        stored = await client.post("/api/decisions", headers=ada, json=decision | {"value": {"amount": "950.00"}})
        assert (stored.status_code, stored.json()["outcome"]) == (202, "submitted")
        assert "does not count until the workflow has validated it" in (await client.get("/", headers=ada)).text

        async with empty_stage.worker(), empty_stage.relay():
            await eventually(lambda: count_of(empty_stage, "discarded"))
        page = (await client.get("/", headers=ada)).text
        assert ("the policy allows 900" in page, 'value="950.00"' in page, outcome(empty_stage)) == (True, True, None)

        rejected = await client.post("/decide", headers=ada, data=old_form | {"verdict": "reject", "value.lines": "["})
        assert (rejected.status_code, outcome(empty_stage)) == (303, "rejected")


@pytest.mark.parametrize(("model", "value"), [("Doubled", {"count": 2}), ("Dated", {"note": "a"}), ("Stamped", None)])
async def test_a_second_approver_can_post_the_value_that_the_api_lists(stage, model, value):
    handle, approval_id = await claim(stage, answer=model, approvers=2)
    decision = {"saga_id": "test", "id": approval_id, "approved": True}

    async with served(stage, **TOKENS) as client, stage.relay():
        await client.post("/api/decisions", headers=as_person("ada"), json=decision | {"value": value})
        [listed] = (await client.get("/api/approvals", headers=as_person("bob"))).json()
        body = decision | {"value": listed["value"]}
        second = await client.post("/api/decisions", headers=as_person("bob"), json=body)

    assert (second.status_code, listed["value"]) == (200, value)
    assert list((await handle.result())["value"].values()) == list(listed["validated_value"].values())


async def test_a_form_does_not_approve_a_default_that_a_deploy_has_changed_since_it_was_shown(empty_stage):
    async with empty_stage.worker(max_cached_workflows=0), empty_stage.relay(), served(empty_stage, **TOKENS) as client:
        handle, approval_id = await claim(empty_stage, answer="Discount")
        POLICY.overrides = {"answer": "LongerDiscount"}
        form = {"saga_id": "test", "id": approval_id, "verdict": "approve", "stepwell_form": "f"}
        form |= {"value.rate": "0.05", "value.days": "14"}

        refused = await client.post("/decide", headers=as_person("ada"), data=form)
        assert (refused.status_code, "The default of days has changed" in refused.text) == (422, True)
        await client.post("/decide", headers=as_person("ada"), data=form)
        assert (await handle.result())["value"] == {"rate": "0.05", "days": 14}


async def test_two_people_approve_with_no_worker_when_there_is_no_value_to_validate(empty_stage):
    async with empty_stage.worker(max_cached_workflows=0):
        handle, approval_id = await claim(empty_stage, approvers=2)
    decision = {"saga_id": "test", "id": approval_id, "approved": True}

    async with served(empty_stage, **TOKENS) as client:
        replies = [
            await client.post("/api/decisions", headers=as_person(name), json=decision)
            for name in ("ada", "ada", "bob")
        ]

    assert [reply.json()["outcome"] for reply in replies] == ["pending", "pending", "approved"]
    async with empty_stage.worker(), empty_stage.relay():
        assert (await handle.result())["approved_by"] == ["ada", "bob"]


class Varied(BaseModel):
    model_config = ConfigDict(strict=True)

    price: Decimal | None = Decimal("1.10")
    count: int = 3
    ratio: float = 0.1
    agreed: bool | None = None
    method: Method | None = Method.VOUCHER
    size: Literal["1", 1] = 1
    day: date = date(2030, 1, 2)
    at: datetime = datetime(2030, 1, 2, tzinfo=UTC)
    remark: str | None = "none"
    line: Line = Line(sku="a")
    either: int | str = "5"
    odd: str = Field("", alias='a "b".c')


class Node(BaseModel):
    name: str = "root"
    children: list["Node"] = []


class Converting(BaseModel):
    cents: Annotated[int, AfterValidator(lambda euros: euros * 100)] = 250
    memo: Annotated[str, AfterValidator(lambda memo: f"Re: {memo}")] = "a\r\nb"
    sizes: list[Annotated[int, AfterValidator(lambda size: size + 1)]] = [1]
    document: Base64Str = "none"


class Amounts(RootModel[dict[str, Decimal]]):
    pass


def filled_in(model, **typed):
    """What the model makes of its form, as it is shown and with these changes."""
    schema = schema_of(model)
    form = {control.name: control.text for control in controls_for(schema)}
    form |= {name if name == "value" else f"value.{name}": text for name, text in typed.items()}
    text = value_as_text(value_in(form, schema))
    check_against_schema(Terms(answer=schema, schema_is_binding=not converts_input(adapter_for(model))), text)
    return read_answer(model, validate_answer(model, text).value)


@pytest.mark.parametrize("model", [Varied, Node, Discount, Converting])
def test_a_form_that_is_left_as_it_is_gives_the_defaults(model):
    assert filled_in(model) == model()


def test_what_is_typed_or_cleared_reaches_the_model_exactly():
    typed = {
        "price": "",
        "method": "",
        "remark": "",
        "count": " 12345678901234567890123 ",
        "size": '"1"',
        "agreed": "false",
    }
    expected = Varied(price=None, method=None, remark=None, count=12345678901234567890123, size="1", agreed=False)

    assert filled_in(Varied, **typed) == expected
    assert filled_in(Amounts, value='{"a": 1.00000000000000000001}').root == {"a": Decimal("1.00000000000000000001")}
    assert filled_in(Stamped, amountDue="2.50").amount == Decimal("2.50")
    assert filled_in(Discount, rate="7") == Discount(rate=7)
    assert filled_in(Doubled, count="2").count == 4


@pytest.mark.parametrize(
    "typed", [{"days": ""}, {"days": "1.5"}, {"pay_on": "soon"}, {"gone": "1"}, {"lines": "[" * 5000}]
)
def test_a_cleared_or_unreadable_field_never_becomes_its_default(typed):
    with pytest.raises(InvalidValue):
        filled_in(Payout, amount="5", **typed)
