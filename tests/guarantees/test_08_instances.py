"""A model's instance that is given as an approval's value arrives as it is, or is refused."""

from decimal import Decimal
from functools import partial
from typing import Annotated

import pytest
from pydantic import BaseModel, Field, PlainSerializer, computed_field

from stepwell import Operations, SetupError
from stepwell.protocol.answer_instances import as_input
from tests.apps.claims import Discount, Doubled, Line, Stamped
from tests.apps.claims_fixtures import claim, outcome, stepwell_app  # noqa: F401
from tests.apps.configured import configured, settings  # noqa: F401


class Rounded(BaseModel):
    amount: Annotated[Decimal, PlainSerializer(lambda amount: f"{amount:.2f}")]


class Hiding(BaseModel):
    memo: str = Field("", exclude=True)


class Crossed(BaseModel):
    net: int = Field(alias="amount")
    amount: int = Field(alias="gross")

    @computed_field
    def tax(self) -> int:
        return self.amount - self.net


@pytest.mark.parametrize(
    "value", [Doubled(count=2), Rounded(amount="1.005"), Hiding(memo="m"), {"parts": [Discount(rate=7)]}], ids=repr
)
def test_an_instance_that_would_change_is_refused_at_any_depth(value):
    with pytest.raises(SetupError, match="would not arrive as it is"):
        as_input(value)


@pytest.mark.parametrize(
    "value", [Discount(days=3), Rounded(amount="1.50"), Hiding(), Crossed(amount=7, gross=9), Stamped(), Line(sku="a")]
)
def test_any_other_instance_is_sent_as_what_makes_it_again(value):
    assert type(value).model_validate(as_input(value), by_name=True) == value


async def test_deciding_with_an_instance_never_runs_its_validators_twice(stage):
    handle, approval_id = await claim(stage, answer="Discount")
    decide = partial(Operations(stage.client).decide, "test", approval_id, approved=True, by="ada")

    with pytest.raises(SetupError, match="This Discount would not arrive as it is"):
        await decide(value=Discount(rate=7))
    assert outcome(stage) is None

    await decide(value=Discount(days=3))
    assert (await handle.result())["value"] == {"rate": "0.05", "days": 3}
