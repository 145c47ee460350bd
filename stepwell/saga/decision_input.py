"""Decisions as people send them, before any of them counts."""

import json
from dataclasses import dataclass
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue

from stepwell.errors import StepwellError
from stepwell.protocol.messages import Verdict
from stepwell.text.escaping import printable

_LONGEST = {"by": 200, "reason": 2000, "id": 100}


class VoteRefused(StepwellError):
    def __init__(self, why: str) -> None:
        super().__init__(why, type="DecisionRefused")


@dataclass(frozen=True)
class Vote:
    verdict: Verdict
    id: str | None


def read_vote(args: tuple[Any, ...], approved: bool | None = None) -> Vote:
    """A signal's name says whether it approves. The update says so in its field `approved`."""
    fields = _read_object(args)
    if approved is None:
        approved = fields.pop("approved", None)
        if not isinstance(approved, bool):
            raise VoteRefused('A decision needs "approved": true or "approved": false.')
    # A misspelt "id" must not pass for a decision that names no approval.
    for name, value in fields.items():
        if name not in _LONGEST:
            raise VoteRefused(f'A decision has no field "{printable(name, 50)}". It takes "by", "reason" and "id".')
        if not isinstance(value, str | None):
            raise VoteRefused(f'"{name}" must be a string.')
    by, reason, approval_id = (
        None if fields.get(name) is None else printable(fields[name], limit) for name, limit in _LONGEST.items()
    )
    verdict = Verdict("approved" if approved else "rejected", by, reason)
    return Vote(verdict, None if approval_id is None else approval_id.strip().lower())


def _read_object(args: tuple[Any, ...]) -> dict[str, Any]:
    if len(args) > 1:
        raise VoteRefused("A decision takes one JSON object, or nothing.")
    value = args[0] if args else None
    if isinstance(value, RawValue):
        try:
            if value.payload.metadata.get("encoding") == b"json/plain":
                # Pydantic's parser rejects odd characters, and they must not cost anyone their decision.
                value = json.loads(value.payload.data.decode(errors="surrogateescape"), strict=False)
            else:
                value = workflow.payload_converter().from_payload(value.payload)
        except (ValueError, KeyError, RuntimeError):
            raise VoteRefused("A decision must be valid JSON.") from None
    if not isinstance(value, dict | None):
        raise VoteRefused('A decision must be a JSON object, such as {"by": "ops"}.')
    return value or {}
