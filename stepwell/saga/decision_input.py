"""Parse a decision as a person sends it, by signal or by update."""

import json
from dataclasses import dataclass
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue

from stepwell.errors import StepwellError
from stepwell.protocol.messages import Approval, Verdict
from stepwell.text.escaping import printable

_MAX_LENGTHS = {"by": 200, "reason": 2000, "id": 100}


class DecisionRefused(StepwellError):
    """A submitted decision does not count, and the message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(message, type="DecisionRefused")


@dataclass(frozen=True)
class SubmittedDecision:
    """A decision that has been sent to the workflow and not yet recorded. Its fields are stored in headers."""

    verdict: Verdict
    id: str | None

    def is_for(self, approval: Approval) -> bool:
        """Return whether this decision names the approval, or names none where the approval allows that."""
        return self.id == approval.id or (self.id is None and approval.takes_unnamed)


def parse_decision(args: tuple[Any, ...], approved: bool | None = None) -> SubmittedDecision:
    """Parse the arguments of a signal or an update, or raise `DecisionRefused`.

    A signal's name gives `approved`. The update has it as a field.
    """
    fields = _parse_object(args)
    if approved is None:
        approved = fields.pop("approved", None)
        if not isinstance(approved, bool):
            raise DecisionRefused('A decision needs "approved": true or "approved": false.')
    # A misspelt "id" must not pass for a decision that names no approval.
    for name, value in fields.items():
        if name not in _MAX_LENGTHS:
            raise DecisionRefused(f'A decision has no field "{printable(name, 50)}". It takes "by", "reason" and "id".')
        if not isinstance(value, str | None):
            raise DecisionRefused(f'"{name}" must be a string.')
    escaped = {name: printable(value, _MAX_LENGTHS[name]) for name, value in fields.items() if value is not None}
    verdict = Verdict("approved" if approved else "rejected", escaped.get("by"), escaped.get("reason"))
    return SubmittedDecision(verdict, escaped["id"].strip().lower() if "id" in escaped else None)


def _parse_object(args: tuple[Any, ...]) -> dict[str, Any]:
    if len(args) > 1:
        raise DecisionRefused("A decision takes one JSON object, or nothing.")
    value = args[0] if args else None
    if isinstance(value, RawValue):
        try:
            if value.payload.metadata.get("encoding") == b"json/plain":
                # Pydantic's parser rejects odd characters, and they must not cost anyone their decision.
                value = json.loads(value.payload.data.decode(errors="surrogateescape"), strict=False)
            else:
                value = workflow.payload_converter().from_payload(value.payload)
        except (ValueError, KeyError, RuntimeError):
            raise DecisionRefused("A decision must be valid JSON.") from None
    if not isinstance(value, dict | None):
        raise DecisionRefused('A decision must be a JSON object, such as {"by": "ops"}.')
    return value or {}
