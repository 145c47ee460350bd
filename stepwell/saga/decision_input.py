"""Parse a decision as a person sends it, by signal or by update."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

from temporalio import workflow
from temporalio.common import RawValue

from stepwell.errors import InvalidValue, StepwellError
from stepwell.protocol.answers import parse_json, value_as_text
from stepwell.protocol.approvals import MAX_NAME_LENGTH
from stepwell.protocol.messages import Approval, Verdict
from stepwell.text.escaping import printable

_MAX_LENGTHS = {"by": MAX_NAME_LENGTH, "reason": 2000, "id": 100}


class DecisionRefused(StepwellError):
    """A submitted decision does not count, and the message says why."""

    def __init__(self, message: str) -> None:
        super().__init__(message, type="DecisionRefused")


@dataclass(frozen=True)
class SubmittedDecision:
    """A decision that has been sent to the workflow and not yet recorded. Its fields are stored in headers."""

    verdict: Verdict
    id: str | None
    value: str | None = None
    """The value of an approval, as JSON text."""

    def to_header(self) -> dict[str, Any]:
        """Return the decision as continue-as-new carries it."""
        # An older worker fails its task on an unknown field of the verdict. One beside the verdict it would drop.
        value = {} if self.value is None else {"value": self.value}
        return {"verdict": asdict(self.verdict) | value, "id": self.id}

    @classmethod
    def from_header(cls, plain: dict[str, Any]) -> Self:
        """Read what `to_header` returned."""
        verdict = dict(plain["verdict"])
        value = verdict.pop("value", None)
        return cls(Verdict(**verdict), plain["id"], value)

    def is_for(self, approval: Approval) -> bool:
        """Return whether this decision names the approval, or names none where the approval allows that."""
        return self.id == approval.id or (self.id is None and approval.takes_unnamed)


def parse_decision(args: tuple[Any, ...], approved: bool | None = None) -> SubmittedDecision:
    """Parse the arguments of a signal or an update, or raise `DecisionRefused`.

    A signal's name gives `approved`. The update has it as a field.
    """
    fields = _parse_object(args)
    # Older workers ignored a signal with this field, and their histories must replay. A refused update left no history.
    takes_value = "value" in fields and (approved is None or workflow.patched("stepwell-decision-value"))
    value = fields.pop("value") if takes_value else None
    if approved is None:
        approved = fields.pop("approved", None)
        if not isinstance(approved, bool):
            raise DecisionRefused('A decision needs "approved": true or "approved": false.')
    # A misspelt "id" must not pass for a decision that names no approval.
    for name, given in fields.items():
        if name not in _MAX_LENGTHS:
            raise DecisionRefused(
                f'A decision has no field "{printable(name, 50)}". It takes "by", "reason", "id" and "value".'
            )
        if not isinstance(given, str | None):
            raise DecisionRefused(f'"{name}" must be a string.')
    escaped = {name: printable(given, _MAX_LENGTHS[name]) for name, given in fields.items() if given is not None}
    verdict = Verdict("approved" if approved else "rejected", escaped.get("by"), escaped.get("reason"))
    try:
        text = value_as_text(value) if approved else None
    except InvalidValue as error:
        raise DecisionRefused(str(error)) from None
    return SubmittedDecision(verdict, escaped["id"].strip().lower() if "id" in escaped else None, text)


def _parse_object(args: tuple[Any, ...]) -> dict[str, Any]:
    if len(args) > 1:
        raise DecisionRefused("A decision takes one JSON object, or nothing.")
    value = args[0] if args else None
    if isinstance(value, RawValue):
        try:
            if value.payload.metadata.get("encoding") == b"json/plain":
                # Pydantic's parser rejects odd characters, and they must not cost anyone their decision.
                text = value.payload.data.decode(errors="surrogateescape")
                value = json.loads(text, strict=False)
                if isinstance(value, dict) and "value" in value:
                    value["value"] = parse_json(text)["value"]
            else:
                value = workflow.payload_converter().from_payload(value.payload)
        except (ValueError, KeyError, RuntimeError):
            raise DecisionRefused("A decision must be valid JSON.") from None
    if not isinstance(value, dict | None):
        raise DecisionRefused('A decision must be a JSON object, such as {"by": "ops"}.')
    return value or {}
