"""Resources for the shop's rules that differ from one deployment to the next."""

from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

from stepwell import StepwellError


@dataclass(frozen=True)
class ApprovalPolicy:
    """An order or a refund whose amount is over `above` waits for approval, for at most `timeout`."""

    above: Decimal
    timeout: timedelta


@dataclass(frozen=True)
class ModelChoice:
    """The name of the language model that the agents use, if one is configured."""

    name: str | None

    def require(self, what: str) -> None:
        """Raise an error that says that `what` needs a model, unless one is configured."""
        if not self.name:
            advice = "Set SHOP_MODEL for the worker to a pydantic-ai model, as in provider:name"
            raise StepwellError(f"{what} needs a model. {advice}", type="NotConfigured")
