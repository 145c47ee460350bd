"""The state that Stepwell keeps for one run of a workflow, and carries across continue-as-new."""

import asyncio
import json
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import asdict
from typing import Any, Literal
from weakref import WeakValueDictionary

from temporalio import workflow
from temporalio.api.common.v1 import Payload

from stepwell.definitions.registry import Registry
from stepwell.errors import Cause, SetupError
from stepwell.protocol.keys import OUTERMOST, in_scope
from stepwell.protocol.messages import Start
from stepwell.saga.call_counts import CallCounts, ScopeCounts
from stepwell.saga.decision_input import SubmittedDecision
from stepwell.saga.decisions import DecisionQueue
from stepwell.saga.dispatch import ActivityDispatcher
from stepwell.saga.handlers import CURRENT_HANDLER, Handlers
from stepwell.saga.tasks import PostponedCancels
from stepwell.saga.wakeups import Wakeups
from stepwell.saga.watched import WatchedChannels

CARRIED_HEADER = "stepwell-carried"
# On a run that a recovery starts, these headers hold the checkpoint that records the recovery, and the scopes that
# handlers had left open.
KNOWN_COMMITS_HEADER = "stepwell-known"
HANDLER_SCOPES_HEADER = "stepwell-handler-scopes"


class RunState:
    """The state of one workflow run, shared by its run method and its handlers. It makes no calls itself."""

    def __init__(self, registry: Registry) -> None:
        self.registry = registry
        self.dispatcher = ActivityDispatcher()
        self.wakeups = Wakeups()
        self.decisions = DecisionQueue(self.wakeups)
        self.buffered_checkpoint_lock = asyncio.Lock()
        self.start: Start | None = None
        self.headers_for_children: dict[str, Payload] = {}
        self.cancels = PostponedCancels()
        self.bug: Exception | None = None
        """A mistake in the workflow's code that could not be raised where it was found. The next call raises it."""
        self._halt_cause: Cause | None = None
        self.open_leases = 0
        self.running_agents = 0
        self.agent_locks = WeakValueDictionary[str, asyncio.Lock]()
        """Agents' runs take turns if they have the same key or the same conversation."""
        self.next_arguments: Callable[[], Sequence[Any]] | None = None
        """Set by an agent that continues as new. It is called last of all, so that it sees every signal."""

        # The rest is carried across continue-as-new.
        self.stage: Literal["new", "opened", "ended"] = "new"
        """The saga is `new` until a reply shows that the database has accepted it."""
        self.input_digest: str | None = None
        self.calls = CallCounts()
        """The calls of the outermost scope."""
        self.scopes = ScopeCounts()
        self.handlers = Handlers(self.dispatcher)
        self.is_long_lived = False
        """Whether an earlier run had a scope, or a handler that made a call."""
        self.paused_agents: dict[str, Any] = {}
        self._calls_made = 0

    @property
    def halt_cause(self) -> Cause | None:
        """Why this run may neither go on nor undo anything. The saga stays open, for a recovery."""
        return self.dispatcher.loss_cause or self._halt_cause

    def halt(self, cause: Cause) -> None:
        """Give the run a `halt_cause`."""
        self._halt_cause = self._halt_cause or cause

    @property
    def current_calls(self) -> CallCounts:
        """The calls of the scope that the current task is in."""
        return CURRENT_COUNTS.get() or self.calls

    @property
    def has_open_saga(self) -> bool:
        """Whether a saga has been opened, in this run or an earlier one, and has not ended."""
        return self.input_digest is not None and self.stage != "ended"

    def key_for(self, name: str, given: object = None) -> str:
        """Count a call of `name` in the current scope or handler, and return its journal key."""
        self._calls_made += 1
        return self.count(name, given)

    def count(self, name: str, given: object = None) -> str:
        """Return what `key_for` does, for something that is no call of an activity, such as a child workflow."""
        calls, handler = self.current_calls, CURRENT_HANDLER.get()
        if given is None and handler and handler.is_keyed and not calls.scope:
            return handler.count(name)
        return in_scope(calls.scope, calls.count(name, given))

    def position(self) -> list[int]:
        """Return when this run began, in milliseconds, and how many calls the workflow has made."""
        return [round(workflow.info().workflow_start_time.timestamp() * 1000), self._calls_made]

    def carry_over(self) -> dict[str, Payload]:
        """Return the headers for the next run. There are none if this run never used Stepwell."""
        decisions = self.decisions.carry_over()
        if not (decisions or self.calls.numbered or self.input_digest):
            return {}
        # These names are stored in histories, so none may change.
        carried = {
            **self.calls.carry_over(),
            "calls_made": self._calls_made,
            "paused_agents": self.paused_agents,
            "stage": self.stage,
            "input_digest": self.input_digest,
            "votes": [decision.to_header() for decision in decisions],
            "takes_unnamed": self.decisions.accepts_unnamed,
            "known": self.dispatcher.commits.checkpoints,
            "handlers": self.handlers.carry_over(),
            "scopes": self.scopes.carry_over(),
            "long_lived": self.is_long_lived or bool(self.scopes.entered) or self.handlers.have_made_calls,
        }
        if self.dispatcher.watched.seq:
            carried["watched"] = asdict(self.dispatcher.watched)
        return {CARRIED_HEADER: json_payload(carried)}

    def restore(self, info: workflow.Info) -> None:
        """Take up what the previous run, or a recovery, put in this run's headers."""
        headers = info.headers
        carried = json.loads(headers[CARRIED_HEADER].data) if CARRIED_HEADER in headers else {}
        self.handlers.begin(info, carried.get("handlers"))
        if carried:
            self._restore_carried(carried)
        if KNOWN_COMMITS_HEADER in headers:
            self.dispatcher.commits.checkpoints = json.loads(headers[KNOWN_COMMITS_HEADER].data)
            self.handlers.are_keyed = True  # This run is given no message that an older worker has handled.
        if HANDLER_SCOPES_HEADER in headers:
            self.scopes.open_in_handlers = json.loads(headers[HANDLER_SCOPES_HEADER].data)

    def _restore_carried(self, carried: dict[str, Any]) -> None:
        self.calls = CallCounts.restore(OUTERMOST, carried)
        self.scopes = ScopeCounts.restore(carried.get("scopes", {}))
        self.is_long_lived = carried.get("long_lived", False)
        self._calls_made = carried.get("calls_made", 0)
        self.paused_agents = carried["paused_agents"]
        self.stage = carried["stage"]
        self.input_digest = carried["input_digest"]
        decisions = [SubmittedDecision.from_header(plain) for plain in carried["votes"]]
        self.decisions.restore(decisions, accepts_unnamed=carried["takes_unnamed"])
        self.dispatcher.commits.checkpoints = carried.get("known", [])
        self.dispatcher.watched = WatchedChannels(**carried.get("watched", {}))


def json_payload(value: object) -> Payload:
    """Return a value as the JSON payload of a header."""
    return Payload(metadata={"encoding": b"json/plain"}, data=json.dumps(value).encode())


CURRENT_RUN: ContextVar[RunState] = ContextVar("stepwell_run")
CURRENT_COUNTS: ContextVar[CallCounts | None] = ContextVar("stepwell_counts", default=None)


def current_run() -> RunState:
    """Return the state of the current workflow run, or raise `SetupError` if its worker lacks the plugin."""
    try:
        return CURRENT_RUN.get()
    except LookupError:
        raise SetupError(
            "This must be called in a workflow whose worker has the plugin: "
            "Client.connect(..., plugins=[Stepwell(...)])."
        ) from None
