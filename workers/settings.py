"""The shop's settings, from the environment."""

from datetime import timedelta
from decimal import Decimal
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict

from activities.cards import KEY_LIFETIME
from activities.fields import Price
from activities.smtp_gateway import SmtpUrl
from stepwell import Duration

# Stripe counts these in whole units or in thousandths, and the shop counts in cents.
_CURRENCIES_WITHOUT_CENTS = "bif clp djf gnf jpy kmf krw mga pyg rwf ugx vnd vuv xaf xof xpf bhd jod kwd omr tnd"


def _require_cents(currency: str) -> str:
    if currency.lower() in _CURRENCIES_WITHOUT_CENTS.split():
        raise ValueError("must be a currency with two decimal places")
    return currency.lower()


def _check_smtp_url(url: SecretStr) -> SecretStr:
    SmtpUrl.parse(url.get_secret_value())
    return url


Currency = Annotated[str, Field(pattern=r"^[A-Za-z]{3}$"), AfterValidator(_require_cents)]
MailUrl = Annotated[SecretStr, AfterValidator(_check_smtp_url)]
# `none` or `0` means that the provider does not remember idempotency keys at all.
Lifetime = Annotated[
    Duration | None, BeforeValidator(lambda value: None if str(value).lower() in ("none", "0") else value)
]


class Settings(BaseSettings):
    """The shop's settings. Each is read from the environment variable that its alias names."""

    model_config = SettingsConfigDict(
        env_ignore_empty=True, validate_by_name=True, str_strip_whitespace=True, title="settings"
    )

    shop_approval_above: Price = Field(Decimal(100), alias="SHOP_APPROVAL_ABOVE")
    shop_approval_timeout: Duration = Field(timedelta(days=3), alias="SHOP_APPROVAL_TIMEOUT")
    shop_currency: Currency = Field("usd", alias="SHOP_CURRENCY")
    shop_mail_from: str = Field("shop@example.com", alias="SHOP_MAIL_FROM", pattern=r"^[^\r\n]+@[^\r\n]+$")
    shop_effect_timeout: Duration = Field(timedelta(seconds=30), alias="SHOP_EFFECT_TIMEOUT")
    shop_effect_settling: Duration = Field(timedelta(minutes=5), alias="SHOP_EFFECT_SETTLING")
    shop_model: str | None = Field(None, alias="SHOP_MODEL")
    shop_model_timeout: Duration = Field(timedelta(minutes=5), alias="SHOP_MODEL_TIMEOUT")
    smtp_url: MailUrl | None = Field(None, alias="SMTP_URL")
    stripe_api_key: SecretStr | None = Field(None, alias="STRIPE_API_KEY")
    stripe_api_base: str | None = Field(None, alias="STRIPE_API_BASE", pattern=r"^https?://")
    stripe_key_lifetime: Lifetime = Field(KEY_LIFETIME, alias="STRIPE_KEY_LIFETIME")
