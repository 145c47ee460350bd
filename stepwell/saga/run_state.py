"""The state that Stepwell keeps for one run of a workflow, and carries across continue-as-new."""

import asyncio
import json
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import asdict
from typing import Any, Literal

from temporalio import workflow
from temporalio.api.common.v1 import Payload

from stepwell.definitions.registry import Registry
from stepwell.errors import SetupError, StepwellError
from stepwell.protocol.keys import explicit_key, numbered_key
from stepwell.protocol.messages import CallsMade, Start
from stepwell.saga.decision_input import SubmittedDecision
from stepwell.saga.decisions import DecisionQueue
from stepwell.saga.dispatch import ActivityDispatcher
from stepwell.saga.wakeups import Wakeups
from stepwell.saga.watched import WatchedChannels
from stepwell.text.escaping import printable

MAX_KEY_LENGTH = 200
# Callers' keys go into the header of continue-as-new. Past this many, only the step's name is kept, and no call of
# that step with a key is then reported as being off the workflow's path.
MAX_TRACKED_KEYS = 1000
_CARRIED_HEADER = "stepwell-carried"
# On a run that a recovery starts, this header holds the checkpoint that records the recovery.
KNOWN_COMMITS_HEADER = "stepwell-known"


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
        self.open_leases = 0
        self.running_agents = 0
        self.next_arguments: Callable[[], Sequence[Any]] | None = None
        """Set by an agent that continues as new. It is called last of all, so that it sees every signal."""

        # The rest is carried across continue-as-new.
        self.stage: Literal["new", "opened", "ended"] = "new"
        """The saga is `new` until a reply shows that the database has accepted it."""
        self.input_digest: str | None = None
        self.counts: Counter[str] = Counter()
        """How often each name has been called without a key."""
        self.paused_agents: dict[str, Any] = {}
        self.interrupted_approvals: dict[str, list[str]] = {}
        """The keys of undecided approvals, by a digest of name and subject, so that asking again resumes them."""
        self._calls_made = 0
        self._given_keys: set[str] = set()

    @property
    def has_open_saga(self) -> bool:
        """Whether a saga has been opened, in this run or an earlier one, and has not ended."""
        return self.input_digest is not None and self.stage != "ended"

    def key_for(self, name: str, given: object = None) -> str:
        """Count a call of `name`, and return its journal key: made from the caller's key, or else from its number."""
        self._calls_made += 1
        if given is None:
            self.counts[name] += 1
            return numbered_key(name, self.counts[name])
        key = str(given)
        if not key or key != printable(key, MAX_KEY_LENGTH):
            raise StepwellError(f"The key given to {name} must be 1 to {MAX_KEY_LENGTH} printable characters.")
        self._given_keys.add(explicit_key(name, key if len(self._given_keys) < MAX_TRACKED_KEYS else ""))
        return explicit_key(name, key)

    def position(self) -> list[int]:
        """Return when this run began, in milliseconds, and how many calls the workflow has made."""
        return [round(workflow.info().workflow_start_time.timestamp() * 1000), self._calls_made]

    def path(self) -> CallsMade:
        """Return the calls that the workflow has made, which the journal is compared with on completion."""
        return CallsMade(dict(self.counts), sorted(self._given_keys))

    def carry_over(self) -> dict[str, Payload]:
        """Return the headers for the next run. There are none if this run never used Stepwell."""
        decisions = self.decisions.carry_over()
        if not (decisions or self.counts or self.input_digest):
            return {}
        # These names are stored in histories, so none may change.
        carried = {
            "counts": self.counts,
            "calls_made": self._calls_made,
            "given": sorted(self._given_keys),
            "interrupted": self.interrupted_approvals,
            "paused_agents": self.paused_agents,
            "stage": self.stage,
            "input_digest": self.input_digest,
            "votes": [decision.to_header() for decision in decisions],
            "takes_unnamed": self.decisions.accepts_unnamed,
            "known": self.dispatcher.commits.checkpoints,
        }
        if self.dispatcher.watched.seq:
            carried["watched"] = asdict(self.dispatcher.watched)
        return {_CARRIED_HEADER: json_payload(carried)}

    def restore(self, headers: Mapping[str, Payload]) -> None:
        """Take up what the previous run, or a recovery, put in this run's headers."""
        if KNOWN_COMMITS_HEADER in headers:
            self.dispatcher.commits.checkpoints = json.loads(headers[KNOWN_COMMITS_HEADER].data)
        if _CARRIED_HEADER not in headers:
            return
        carried = json.loads(headers[_CARRIED_HEADER].data)
        self.counts.update(carried["counts"])
        self._calls_made = carried.get("calls_made", 0)
        self._given_keys.update(carried["given"])
        self.interrupted_approvals = carried["interrupted"]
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
IN_HANDLER = ContextVar("stepwell_in_handler", default=False)


def current_run() -> RunState:
    """Return the state of the current workflow run, or raise `SetupError` if its worker lacks the plugin."""
    try:
        return CURRENT_RUN.get()
    except LookupError:
        raise SetupError(
            "This must be called in a workflow whose worker has the plugin: "
            "Client.connect(..., plugins=[Stepwell(...)])."
        ) from None
