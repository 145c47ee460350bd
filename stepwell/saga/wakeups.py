"""Wake the calls and approvals that are waiting, when the database may have something new for them.

A wake-up is only a reason to ask the database again, so a stray or repeated one is harmless.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from temporalio import workflow

from stepwell.protocol.keys import DECISION
from stepwell.protocol.names import ANSWERED_SIGNAL, RECHECK_ALL
from stepwell.saga.tasks import start

# How long an outcome may stay unknown, once the saga wants to withdraw or undo, before a person is told.
OVERDUE_SECONDS = 300.0
# Temporal needs a timer to be longer than zero.
MIN_TIMER_SECONDS = 0.001


class Wakeups:
    """The wake-ups of one workflow run, which come from Stepwell's signal and from resets.

    A waiter reads its count before it asks the database, and does not wait if the count has changed since. The counts
    are separate because waking one kind of waiter for the other's news would add calls to recorded histories.
    """

    def __init__(self) -> None:
        self.wakeup_count = 0
        """Incremented when the signal for a request, an effect or a lease may have been missed."""
        self.approval_wakeup_count = 0
        """Incremented when the database may hold a decision that the workflow has not received."""
        self._signalled: defaultdict[str, asyncio.Event] = defaultdict(asyncio.Event)
        self._changed = asyncio.Event()

    def listen(self) -> None:
        """Start handling the wake-up signal and resets."""
        workflow.set_signal_handler(ANSWERED_SIGNAL, self._on_signal)
        # The seed changes only on a reset, which may have dropped a signal or a decision from the history.
        workflow.register_random_seed_callback(self._on_reset)

    async def wait(self, pending_id: str, seconds: float | None, description: str, wakeup_count: int) -> bool:
        """Wait for a wake-up for one request, effect or lease. Return False if `seconds` passed first."""
        if wakeup_count != self.wakeup_count:
            return True
        signalled = self._signalled[pending_id]
        tasks: list[asyncio.Task[Any]] = []
        try:
            if not signalled.is_set():
                tasks.append(start(signalled.wait()))
                if seconds is not None:
                    tasks.append(start_timer(seconds, f"Wait for {description}"))
                await workflow.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            return signalled.is_set()
        finally:
            signalled.clear()
            for task in tasks:
                task.cancel()

    async def wait_until(self, condition: Callable[[], object]) -> None:
        """Wait until `condition` is true. It is checked again after each `notify`."""
        # `workflow.wait_condition` would raise for a cancellation that a saga past its point of no return must survive.
        while not condition():
            await self._changed.wait()

    def notify(self) -> None:
        """Have every `wait_until` check its condition again."""
        self._changed.set()
        self._changed = asyncio.Event()

    def wake_calls(self) -> None:
        """Have every waiting request, effect and lease ask the database again."""
        self.wakeup_count += 1
        for signalled in self._signalled.values():
            signalled.set()

    def _wake_approvals(self) -> None:
        self.approval_wakeup_count += 1
        self.notify()

    # In both handlers, the order of waking decides the order of the calls that follow, which histories have recorded.
    def _on_reset(self, _seed: int) -> None:
        self.wake_calls()
        self._wake_approvals()

    def _on_signal(self, *pending_ids: Any) -> None:
        for pending_id in map(str, pending_ids):
            if pending_id == RECHECK_ALL:
                self._wake_approvals()
                self.wake_calls()
            elif pending_id.startswith(DECISION):
                self._wake_approvals()
            else:
                self._signalled[pending_id].set()


def start_timer(seconds: float, summary: str) -> asyncio.Task[None]:
    """Start a Temporal timer in a task of its own."""
    return start(workflow.sleep(max(seconds, MIN_TIMER_SECONDS), summary=summary))
