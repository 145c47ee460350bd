"""Put an interrupt or a breakpoint to a person, as an approval."""

from datetime import timedelta

from stepwell.protocol.graphs import Pause
from stepwell.protocol.values import Json
from stepwell.saga.approval import Approvals
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.json_answer import json_answer


async def ask(tracker: CallTracker, pause: Pause, key: str, timeout: timedelta | None) -> Json:
    """Wait for a pause to be approved, and return what its `interrupt()` is to return."""
    model = json_answer(pause.schema or {}, pause.default) if pause.interrupt_id else None
    # A graph may pause for what a model chose, so a decision has to name what it is for.
    approvals = Approvals(tracker)
    decision = await approvals.wait(pause.name, pause.subject, timeout, require_id=True, key=key, answer=model)
    if not model:
        return None
    return pause.default if decision.value.root is True else decision.value.root
