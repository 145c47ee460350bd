"""Ids, counts and money, as people type them."""

import re
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

MOST_MONEY = Decimal(10) ** 12
MOST_UNITS = 1_000_000_000
MOST_DECIMALS = 20
LONGEST_ID = 100
LONGEST_PROSE = 50_000
CENT = Decimal("0.01")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_LARGEST_EXACT_FLOAT = 2**53


class Input(BaseModel):
    """A misspelt field is an error, and never a default."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def _as_id(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_EXACT_FLOAT:
        value = int(value)  # as spreadsheets write 17850
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("must be text or a whole number")
    text = str(value).strip()
    if not 1 <= len(text) <= LONGEST_ID:
        raise ValueError(f"must be 1 to {LONGEST_ID} characters")
    if re.search(r"[\x00-\x1f\x7f-\x9f]", text):
        raise ValueError("must not hold NUL or other control characters")
    return text


def _as_decimal(value: object) -> Decimal:
    # By way of its text, so that 2.675 is not taken for the binary fraction just below it.
    text = str(value).strip()
    if isinstance(value, bool) or len(text) > LONGEST_ID or not _NUMBER.fullmatch(text):
        advice = "; a comma is ambiguous, so write 1234.50" if isinstance(value, str) and "," in text else ""
        raise ValueError(f"must be a number{advice}")
    number = Decimal(text)
    if -int(number.as_tuple().exponent) > MOST_DECIMALS:
        raise ValueError(f"must have at most {MOST_DECIMALS} decimal places")
    return number


def _as_count(value: object) -> int:
    number = _as_decimal(value)
    if number != number.to_integral_value():
        raise ValueError("must be a whole number")
    return int(number)


def _in_cents(amount: Decimal) -> Decimal:
    if amount != amount.quantize(CENT):
        raise ValueError("must be in whole cents")
    return amount.quantize(CENT)


def _as_prose(text: str) -> str:
    if not (text := text.replace("\0", "").strip()):
        raise ValueError("must not be blank")
    return text


Id = Annotated[str, BeforeValidator(_as_id)]
Prose = Annotated[str, Field(max_length=LONGEST_PROSE), AfterValidator(_as_prose)]
Quantity = Annotated[int, Field(ge=1, le=MOST_UNITS), BeforeValidator(_as_count)]
Version = Annotated[int, Field(ge=0, le=2**31 - 1), BeforeValidator(_as_count)]
Price = Annotated[Decimal, Field(ge=0, le=MOST_MONEY), BeforeValidator(_as_decimal)]
Amount = Annotated[
    Decimal, Field(ge=-MOST_MONEY, le=MOST_MONEY), BeforeValidator(_as_decimal), AfterValidator(_in_cents)
]
