"""Field types for ids, counts and money, which accept them as people type them."""

import re
from decimal import Decimal
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

MAX_MONEY = Decimal(10) ** 12
MAX_UNITS = 1_000_000_000
MAX_DECIMALS = 20
MAX_ID_LENGTH = 100
MAX_TEXT_LENGTH = 50_000
CENT = Decimal("0.01")

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_LARGEST_EXACT_FLOAT = 2**53


class Input(BaseModel):
    """The base of workflow inputs. A misspelt field is an error, rather than being ignored in favour of a default."""

    model_config = ConfigDict(extra="forbid", frozen=True)


def _parse_id(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < _LARGEST_EXACT_FLOAT:
        value = int(value)  # Spreadsheets export the id 17850 as 17850.0.
    if isinstance(value, bool) or not isinstance(value, str | int):
        raise ValueError("must be text or a whole number")
    text = str(value).strip()
    if not 1 <= len(text) <= MAX_ID_LENGTH:
        raise ValueError(f"must be 1 to {MAX_ID_LENGTH} characters")
    if re.search(r"[\x00-\x1f\x7f-\x9f]", text):
        raise ValueError("must not hold NUL or other control characters")
    return text


def _parse_decimal(value: object) -> Decimal:
    # Convert through text, so that 2.675 is not taken for the binary fraction just below it.
    text = str(value).strip()
    if isinstance(value, bool) or len(text) > MAX_ID_LENGTH or not _NUMBER.fullmatch(text):
        advice = "; a comma is ambiguous, so write 1234.50" if isinstance(value, str) and "," in text else ""
        raise ValueError(f"must be a number{advice}")
    number = Decimal(text)
    if -int(number.as_tuple().exponent) > MAX_DECIMALS:
        raise ValueError(f"must have at most {MAX_DECIMALS} decimal places")
    return number


def _parse_count(value: object) -> int:
    number = _parse_decimal(value)
    if number != number.to_integral_value():
        raise ValueError("must be a whole number")
    return int(number)


def _require_whole_cents(amount: Decimal) -> Decimal:
    if amount != amount.quantize(CENT):
        raise ValueError("must be in whole cents")
    return amount.quantize(CENT)


def _clean_text(text: str) -> str:
    if not (text := text.replace("\0", "").strip()):
        raise ValueError("must not be blank")
    return text


def hide_limits(schema: dict[str, Any]) -> None:
    """Leave a field's maximum length and pattern out of the JSON Schema that a model is shown. Both still validate.

    llama.cpp turns the schema into a grammar, and drops all of it over a large maximum or an escape that it lacks.
    """
    for keyword in ("maxLength", "maxItems", "pattern"):
        schema.pop(keyword, None)


Id = Annotated[str, BeforeValidator(_parse_id)]
FreeText = Annotated[str, Field(max_length=MAX_TEXT_LENGTH, json_schema_extra=hide_limits), AfterValidator(_clean_text)]
Quantity = Annotated[int, Field(ge=1, le=MAX_UNITS), BeforeValidator(_parse_count)]
Version = Annotated[int, Field(ge=0, le=2**31 - 1), BeforeValidator(_parse_count)]
Price = Annotated[Decimal, Field(ge=0, le=MAX_MONEY), BeforeValidator(_parse_decimal)]
Amount = Annotated[
    Decimal, Field(ge=-MAX_MONEY, le=MAX_MONEY), BeforeValidator(_parse_decimal), AfterValidator(_require_whole_cents)
]
