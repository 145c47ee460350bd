"""The amounts that Stripe accepts, from https://docs.stripe.com/currencies.

Stripe may still reject an amount, because the true minimum is that of the currency in which the account is paid out.
"""

from decimal import Decimal

from stepwell import Refused

TOO_SMALL, TOO_LARGE = "amount_too_small", "amount_too_large"

_CURRENCIES_BY_MINIMUM = {
    "0.30": "gbp",
    "0.50": "ars aud brl cad chf cop eur idr ils inr nzd php rub sgd usd zar",
    "2.00": "aed myr pln ron",
    "2.50": "dkk",
    "3.00": "nok sek",
    "4.00": "hkd",
    "10.00": "mxn thb",
    "15.00": "czk",
    "175.00": "huf",
}
_MINIMUM = {name: Decimal(minimum) for minimum, names in _CURRENCIES_BY_MINIMUM.items() for name in names.split()}
_DEFAULT_MAX_DIGITS = 8
_MAX_DIGITS_BY_CURRENCY = {"inr": 9, "cop": 10, "idr": 12}


def require_chargeable(amount: Decimal, currency: str) -> None:
    """Refuse an amount that is too small or too large to charge to a card in this currency."""
    minimum = _MINIMUM.get(currency, Decimal(0))
    maximum = Decimal(10 ** _MAX_DIGITS_BY_CURRENCY.get(currency, _DEFAULT_MAX_DIGITS) - 1) / 100
    if amount < minimum:
        raise Refused(TOO_SMALL, f"a card pays at least {minimum} {currency.upper()}, and the total is {amount}")
    if amount > maximum:
        raise Refused(TOO_LARGE, f"a card pays at most {maximum} {currency.upper()}, and the total is {amount}")


def cents(amount: Decimal) -> int:
    """Convert an amount to whole cents, as Stripe expects it."""
    return int(amount * 100)
