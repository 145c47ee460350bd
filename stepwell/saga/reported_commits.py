"""The commits that a workflow knows of. Each call names them, and the database refuses the call if one is missing."""

from collections.abc import Iterable
from typing import Any

from stepwell.protocol.keys import key_being_undone
from stepwell.protocol.messages import RequestCall, SentAttempt, StepCall, UndoCall
from stepwell.protocol.names import RECEIPT_FIELD


class ReportedCommits:
    """The checkpoints and the attempts of effects that receipts have reported to the workflow."""

    def __init__(self) -> None:
        self.checkpoints: list[str] = []
        """The latest checkpoint. Overlapping calls leave several, since a failover may have come between them."""
        self.receipt_count = 0
        self.past_no_return: set[str] = set()
        """The keys of the open scopes that were last reported to have a point of no return."""
        self._sent: dict[str, SentAttempt] = {}

    def record(self, required: Iterable[str], call: object, reply: dict[str, Any]) -> None:
        """Record a reply's receipt. Its checkpoint follows those that the call required, and so replaces them."""
        receipt = reply.get(RECEIPT_FIELD)
        if not receipt:
            return
        replaced = {*required, receipt["checkpoint"]}
        self.checkpoints = [checkpoint for checkpoint in self.checkpoints if checkpoint not in replaced]
        self.checkpoints.append(receipt["checkpoint"])
        self.receipt_count += 1
        if isinstance(call, StepCall | RequestCall) and call.saga.scope:
            self.past_no_return.discard(call.saga.scope)
            self.past_no_return.update(receipt.get("scope_no_return", ()))
        if reply.get("awaiting"):
            self._sent |= {key: SentAttempt(**attempt) for key, attempt in receipt.get("sent", {}).items()}
        else:
            for key in self.attempts_for(call):
                del self._sent[key]

    def attempts_for(self, call: object) -> dict[str, SentAttempt]:
        """Return the attempts that have no outcome yet, of the effects that a call runs or undoes."""
        if isinstance(call, StepCall):
            keys = [call.key]
        elif isinstance(call, UndoCall):
            keys = call.keys
        else:
            return {}
        return {key: attempt for key, attempt in self._sent.items() if (key_being_undone(key) or key) in keys}
