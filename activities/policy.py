"""The shop's rules that differ from one deployment to the next."""

from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal


@dataclass(frozen=True)
class ApprovalPolicy:
    above: Decimal
    timeout: timedelta
