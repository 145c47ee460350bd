"""The commits that a workflow has heard of. Each call names them, and the database refuses it if one is missing."""

from collections.abc import Iterable
from typing import Any

from stepwell.protocol.keys import undone_by
from stepwell.protocol.messages import SentAttempt, StepCall, UndoCall
from stepwell.protocol.names import RECEIPT_FIELD


class HeardCommits:
    def __init__(self) -> None:
        self.checkpoints: list[str] = []
        """The latest one. After calls that overlapped there are several, since a failover may have come between."""
        self.replies = 0
        self._sent: dict[str, SentAttempt] = {}

    def record(self, required: Iterable[str], call: object, reply: dict[str, Any]) -> None:
        """Take in a reply. Its checkpoint comes after those that the call required, and so stands for them."""
        if not (receipt := reply.get(RECEIPT_FIELD)):
            return
        replaced = {*required, receipt["checkpoint"]}
        self.checkpoints = [*(one for one in self.checkpoints if one not in replaced), receipt["checkpoint"]]
        self.replies += 1
        if reply.get("awaiting"):
            self._sent |= {key: SentAttempt(**attempt) for key, attempt in receipt.get("sent", {}).items()}
        else:
            for key in self.attempts_for(call):
                del self._sent[key]

    def attempts_for(self, call: object) -> dict[str, SentAttempt]:
        """The attempts, still without an outcome, of the effects that this call works on."""
        keys = [call.key] if isinstance(call, StepCall) else call.keys if isinstance(call, UndoCall) else []
        return {key: attempt for key, attempt in self._sent.items() if (undone_by(key) or key) in keys}
