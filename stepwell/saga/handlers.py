"""Give each update and signal an id, by which the calls of its handler are keyed.

A recovery starts a workflow again without its old messages. If handlers' calls were numbered along with the run
method's, a new message would get an old one's key, and so its recorded result.

An update has an id. A signal is numbered among those of its name, within an epoch. The epoch lasts through
continue-as-new, and through a reset that applies the same signals again. It changes whenever they are not repeated.
"""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from temporalio import workflow

from stepwell.protocol.keys import escaped, handler_key
from stepwell.protocol.messages import DroppedSignalsCall, MessageKeysCall, Reply
from stepwell.protocol.names import ADOPT_MESSAGE_KEYS, FIND_DROPPED_SIGNALS
from stepwell.protocol.values import digest
from stepwell.saga.dispatch import ActivityDispatcher
from stepwell.saga.tasks import start
from stepwell.text.escaping import printable

_LONGEST_NAME = 100
# Both bound the header of continue-as-new. Signals with further names share one count.
_MAX_SIGNAL_NAMES = 100
_MAX_UNCHECKED_RESETS = 20


class Reset(NamedTuple):
    """A reset of which it is not yet known whether it dropped signals, and the epoch that began if it did."""

    run_id: str
    epoch: str


@dataclass(eq=False)
class Handler:
    """The handling of one update or signal."""

    name: str
    """The message's id, except for a signal's epoch."""
    epoch: str | None = None
    arrived_at: int | None = None
    """For a signal, the length of the history in the workflow task that brought it."""
    unchecked_resets: list[Reset] = field(default_factory=list)
    is_keyed: bool = False
    """Whether its calls are keyed by its id. In a run that an older worker began, they are numbered as before."""
    _counts: Counter[str] = field(default_factory=Counter)

    @property
    def is_update(self) -> bool:
        return self.epoch is None

    @property
    def message_id(self) -> str:
        return self.name if self.is_update else f"{self.name}-{self.epoch}"

    def count(self, name: str) -> str:
        """Count a call that has no key, and return the one that it gets."""
        self._counts[name] += 1
        return handler_key(name, self._counts[name], self.message_id)


CURRENT_HANDLER: ContextVar[Handler | None] = ContextVar("stepwell_handler", default=None)


class Handlers:
    """The handlers of one workflow run."""

    def __init__(self, dispatcher: ActivityDispatcher) -> None:
        self.are_keyed = False
        """Set once it is certain that no older worker has numbered the calls of this run's handlers."""
        self.have_made_calls = False
        self._dispatcher = dispatcher
        self._running: list[Handler] = []
        self._signals: Counter[str] = Counter()
        self._epoch = ""
        self._unchecked_resets: list[Reset] = []
        self._loop: asyncio.AbstractEventLoop | None = None
        self._answers: dict[object, asyncio.Task[Reply]] = {}

    def for_update(self, update_id: str) -> Handler:
        """Return the handler of an update that has just arrived."""
        return Handler(f"update-{_short(update_id)}")

    def for_signal(self, name: str) -> Handler:
        """Count a signal that has just arrived, and return its handler."""
        counted = _short(name) if _short(name) in self._signals or len(self._signals) < _MAX_SIGNAL_NAMES else ""
        self._signals[counted] += 1
        self._loop, arrived_at = asyncio.get_running_loop(), workflow.info().get_current_history_length()
        return Handler(f"signal-{counted}-{self._signals[counted]}", self._epoch, arrived_at, [*self._unchecked_resets])

    @contextmanager
    def running(self, handler: Handler) -> Iterator[None]:
        """Make `handler` the current task's, for the length of a block."""
        CURRENT_HANDLER.set(handler)
        self._running.append(handler)
        try:
            yield
        finally:
            self._running.remove(handler)

    def may_be_running(self, message_id: str) -> bool:
        """Return whether a handler of this message is running, or one whose id is not certain yet."""
        return any(handler.message_id == message_id or handler.unchecked_resets for handler in self._running)

    async def prepare(self, handler: Handler) -> None:
        """Settle how a handler's calls are keyed. Call this before each of them."""
        if not workflow.patched("stepwell-message-keys"):
            return
        call, summary = MessageKeysCall(workflow.info().workflow_start_time.isoformat()), "Check how to key messages"
        if not self.are_keyed:
            # A regular activity puts the patch in the history first, so no older worker can take the run over later.
            self.are_keyed = await self._ask_once(None, ADOPT_MESSAGE_KEYS, call, summary, local=False)
        elif not handler.is_update:
            # The SDK hands over signals before it reports a reset, so a signal must wait for something.
            await self._ask_once(handler.arrived_at, ADOPT_MESSAGE_KEYS, call, summary)
        handler.is_keyed, self.have_made_calls = self.are_keyed, True
        for reset in list(handler.unchecked_resets):
            summary = "Check whether the reset dropped signals"
            dropped = await self._ask_once(reset, FIND_DROPPED_SIGNALS, DroppedSignalsCall(reset.run_id), summary)
            if reset in handler.unchecked_resets:
                handler.unchecked_resets.remove(reset)
                handler.epoch = reset.epoch if dropped else handler.epoch
            if reset in self._unchecked_resets:
                self._unchecked_resets.remove(reset)
                self._epoch = reset.epoch if dropped else self._epoch

    async def _ask_once(
        self, question: object, activity: str, call: object, summary: str, *, local: bool = True
    ) -> bool:
        if question not in self._answers:
            self._answers[question] = start(self._dispatcher.call(activity, call, Reply, summary, local=local))
        if not (answer := self._answers[question]).done():
            await workflow.wait([answer])
        return bool(answer.result().result)

    def _on_reset(self, run_id: str, seed: int) -> None:
        """Note a reset. The SDK calls this outside of the workflow's event loop, when the random seed changes."""
        self._unchecked_resets.append(reset := Reset(run_id, _epoch_of(seed)))
        if self._loop:
            self._loop.call_soon(self._add_to_signals_of_this_task, reset)

    def _add_to_signals_of_this_task(self, reset: Reset) -> None:
        now = workflow.info().get_current_history_length()
        for handler in self._running:
            if handler.arrived_at == now and reset not in handler.unchecked_resets:
                handler.unchecked_resets.append(reset)

    def carry_over(self) -> dict[str, Any]:
        """Return the JSON for the next run. The names are stored in histories, so none may change."""
        resets = self._unchecked_resets[-_MAX_UNCHECKED_RESETS:]
        return {"keyed": self.are_keyed, "signals": self._signals, "epoch": self._epoch, "resets": resets}

    def begin(self, info: workflow.Info, carried: dict[str, Any] | None) -> None:
        """Begin the run's epoch, or take up what the previous run's `carry_over` gave."""
        self._epoch = _epoch_of(workflow.random_seed())
        workflow.register_random_seed_callback(partial(self._on_reset, info.run_id))
        self.are_keyed = bool(carried and carried["keyed"])
        # A recovery or a workflow retry begins again from the same header, and is not given the same signals.
        if carried and info.continued_run_id and info.attempt == 1:
            self._signals, self._epoch = Counter(carried["signals"]), carried["epoch"]
            self._unchecked_resets = [Reset(*reset) for reset in carried["resets"]]


def _epoch_of(seed: int) -> str:
    return f"{seed:016x}"[-12:]


def _short(name: str) -> str:
    return escaped(name) if name == printable(name, _LONGEST_NAME) else digest(name)[-32:]
