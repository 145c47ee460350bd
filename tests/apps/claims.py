"""A workflow whose approval takes an answer, several approvers, or both."""

import asyncio
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from typing import Annotated, Literal
from uuid import UUID, uuid4

from pydantic import AfterValidator, BaseModel, Field, SecretStr, create_model, field_validator
from temporalio import workflow

from stepwell import App, Saga
from tests.apps.ledger import STEPS, add

with workflow.unsafe.imports_passed_through():
    from tests.apps.claims_policy import POLICY


class Method(Enum):
    CARD = "card"
    VOUCHER = "voucher"


class Line(BaseModel):
    sku: str
    count: int = 1


class Payout(BaseModel):
    amount: Decimal = Field(gt=0, le=1000, description="What to pay, in <b>euros</b>.")
    method: Method = Method.CARD
    priority: Literal[1, 2] | None = None
    days: int = 14
    notify: bool = True
    pay_on: date | None = None
    note: str = ""
    lines: list[Line] = Field(default_factory=list)

    @field_validator("amount")
    @classmethod
    def is_within_policy(cls, amount: Decimal) -> Decimal:
        if amount == 13:
            raise KeyError("a bug")
        if amount > POLICY.limit:
            raise ValueError(f"the policy allows {POLICY.limit}")
        return amount


class Stamped(BaseModel):
    """Every field has a default, and two of them differ each time."""

    amount: Decimal = Field(Decimal(100), alias="amountDue")
    reference: UUID = Field(default_factory=uuid4)
    at: datetime = Field(default_factory=lambda: datetime.now(UTC))


class Doubled(BaseModel):
    count: int
    code: SecretStr | None = None

    @field_validator("count")
    @classmethod
    def double(cls, count: int) -> int:
        return count * 2


class Discount(BaseModel):
    """It is typed in percent, and kept as a fraction."""

    rate: Annotated[Decimal, AfterValidator(lambda percent: percent / 100)] = Decimal("0.05")
    days: int = 14


class LongerDiscount(Discount):
    days: int = 30


class Dated(BaseModel):
    """Its validator gives another result each time."""

    note: Annotated[str, AfterValidator(lambda note: f"{note} {uuid4()}")]


class PayoutWithAccount(Payout):
    account: str


MODELS = {model.__name__: model for model in (Payout, Stamped, Doubled, Discount, LongerDiscount, Dated)}


@workflow.defn
class Claim:
    """Takes the arguments of `saga.approval`. With `pause`, it waits for `go` before it asks, or `after`."""

    def __init__(self):
        self.may_go = False

    @workflow.run
    async def run(self, terms: dict) -> dict:
        terms = terms | POLICY.overrides
        model = PayoutWithAccount if POLICY.needs_account else MODELS.get(terms.get("answer"))
        async with Saga() as saga:
            await saga.run(add, "claim", key="claim")
            if terms.get("pause") == "continue":
                await workflow.wait_condition(lambda: self.may_go)
                workflow.continue_as_new(terms | {"pause": None})
            asking = saga.approval(
                "payout",
                about={"claimed": "800.00"},
                answer=model,
                approvers=terms.get("approvers", 1),
                exclude=terms.get("exclude", ()),
                timeout=timedelta(seconds=terms["seconds"]) if "seconds" in terms else None,
            )
            if terms.get("pause") == "while asking":
                self.asking = asyncio.ensure_future(asking)
                await workflow.wait_condition(lambda: self.may_go)
                workflow.continue_as_new(terms | {"pause": None})
            decision = await asking
            assert type(decision.value) is (model or type(None))
            await saga.run(add, "paid", key="paid")
            if terms.get("pause") == "after":
                await workflow.wait_condition(lambda: self.may_go)
        return {"approved_by": decision.approved_by, "value": decision.value}

    @workflow.signal
    def go(self):
        self.may_go = True


@workflow.defn
class TwoClaims:
    """Opens its saga with two approvals at once, whose models are made for the occasion."""

    @workflow.run
    async def run(self) -> list[int]:
        async with Saga() as saga:
            asking = (
                saga.approval(f"up to {most}", answer=create_model("Part", count=(int, Field(le=most))), approvers=2)
                for most in (5, 50)
            )
            return [decision.value.count for decision in await asyncio.gather(*asking)]


app = App(task_queue="claims", workflows=[Claim, TwoClaims], steps=STEPS)
