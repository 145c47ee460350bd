"""The amounts that Stripe takes, from https://docs.stripe.com/currencies.

Stripe has the last word: the true minimum is that of the currency in which the account is paid out.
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
_MINIMUM = {name: Decimal(least) for least, names in _CURRENCIES_BY_MINIMUM.items() for name in names.split()}
_USUAL_DIGITS = 8
_MORE_DIGITS = {"inr": 9, "cop": 10, "idr": 12}


def require_chargeable(amount: Decimal, currency: str) -> None:
    least = _MINIMUM.get(currency, Decimal(0))
    most = Decimal(10 ** _MORE_DIGITS.get(currency, _USUAL_DIGITS) - 1) / 100
    if amount < least:
        raise Refused(TOO_SMALL, f"a card pays at least {least} {currency.upper()}, and the total is {amount}")
    if amount > most:
        raise Refused(TOO_LARGE, f"a card pays at most {most} {currency.upper()}, and the total is {amount}")


def cents(amount: Decimal) -> int:
    return int(amount * 100)
