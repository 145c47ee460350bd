"""The shop's rules that differ from one deployment to the next."""

from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

from stepwell import StepwellError


@dataclass(frozen=True)
class ApprovalPolicy:
    above: Decimal
    timeout: timedelta


@dataclass(frozen=True)
class ModelChoice:
    name: str | None

    def require(self, what: str) -> None:
        if not self.name:
            advice = "Set SHOP_MODEL for the worker to a pydantic-ai model, as in provider:name"
            raise StepwellError(f"{what} needs a model. {advice}", type="NotConfigured")
