"""Word that a request has been answered. It is only a reason to look, so a stray or repeated one is harmless."""

import asyncio
from collections.abc import Callable
from typing import Any

from temporalio import workflow

from stepwell.protocol.keys import DECISION
from stepwell.protocol.names import ANSWERED_SIGNAL, LOOK_AGAIN
from stepwell.saga.dispatch import start

# How long an outcome may stay unknown, once the saga wants to withdraw or undo, before a person is told.
OVERDUE_SECONDS = 300.0


class Wakeups:
    def __init__(self) -> None:
        self._heard: dict[str, asyncio.Event] = {}
        self.on_decision: Callable[[], None] = lambda: None
        """For word that an approval was decided in the database."""
        self.wakeup_count = 0
        """Rises whenever word may have been lost. Read it before looking, and give it to `wait`."""

    def listen(self) -> None:
        workflow.set_signal_handler(ANSWERED_SIGNAL, self._hear)
        # The seed changes only on a reset, which may have dropped the signal from the history.
        workflow.register_random_seed_callback(lambda _seed: self.look_again())

    def look_again(self) -> None:
        self.wakeup_count += 1
        self._hear(*self._heard)

    async def wait(self, request_id: str, seconds: float | None, what: str, wakeup_count: int) -> bool:
        """False if the time ran out first."""
        if wakeup_count != self.wakeup_count:
            return True
        heard = self._heard.setdefault(request_id, asyncio.Event())
        waits: list[asyncio.Task[Any]] = []
        try:
            if not heard.is_set():
                waits.append(start(heard.wait()))
                if seconds is not None:
                    waits.append(start(workflow.sleep(max(seconds, 0.001), summary=f"Wait for {what}")))
                await workflow.wait(waits, return_when=asyncio.FIRST_COMPLETED)
            return heard.is_set()
        finally:
            heard.clear()
            for wait in waits:
                wait.cancel()

    def _hear(self, *request_ids: Any) -> None:
        for request_id in request_ids:
            if request_id == LOOK_AGAIN:
                self.on_decision()
                self.look_again()
            elif str(request_id).startswith(DECISION):
                self.on_decision()
            else:
                self._heard.setdefault(str(request_id), asyncio.Event()).set()
