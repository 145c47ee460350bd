"""What Stepwell keeps for one run of a workflow, and hands on across continue-as-new."""

import asyncio
import json
from collections import Counter
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from temporalio import workflow
from temporalio.api.common.v1 import Payload

from stepwell.definitions.registry import Registry
from stepwell.errors import SetupError, StepwellError
from stepwell.protocol.keys import given_key, numbered_key
from stepwell.protocol.messages import Path, Start, Verdict
from stepwell.protocol.values import SIZE_LIMIT
from stepwell.saga.decision_input import Vote
from stepwell.saga.decisions import Ballot, Mailbox
from stepwell.saga.dispatch import ActivityDispatcher
from stepwell.saga.wakeups import Wakeups
from stepwell.text.escaping import printable

if TYPE_CHECKING:
    pass

if TYPE_CHECKING:
    from stepwell.saga.call_tracker import CallTracker

LONGEST_KEY = 200
# They go into the header of continue-as-new. Past this many, a step that is given keys is never taken for a stray.
MOST_KEYS_TRACKED = 1000
_HEADER = "stepwell-carried"
# On a run that a recovery starts: the checkpoint that records the recovery.
KNOWN_HEADER = "stepwell-known"


@dataclass
class RunState:
    registry: Registry
    most_bytes: int
    dispatcher: ActivityDispatcher = field(default_factory=ActivityDispatcher)
    mailbox: Mailbox = field(default_factory=Mailbox)
    answers: Wakeups = field(default_factory=Wakeups)
    buffering: asyncio.Lock = field(default_factory=asyncio.Lock)
    counts: Counter[str] = field(default_factory=Counter)
    calls_made: int = 0
    given: set[str] = field(default_factory=set)
    start: Start | None = None
    headers_for_children: dict[str, Payload] = field(default_factory=dict)
    running_agents: int = 0
    paused_agents: dict[str, Any] = field(default_factory=dict)
    next_arguments: Callable[[], Sequence[Any]] | None = None
    """Set by an agent that continues as new. It is called last of all, so that it sees every signal."""
    interrupted: dict[str, list[str]] = field(default_factory=dict)
    """The keys of approvals that were left undecided, by name and subject, so that asking again resumes them."""
    stage: Literal["new", "opened", "ended"] = "new"
    input_digest: str | None = None
    calls: "CallTracker | None" = None
    interrupt: Callable[[BaseException], Awaitable[bool]] | None = None
    abandon: Callable[[BaseException | None], Awaitable[None]] | None = None
    """These three are set while the workflow is inside its saga."""

    def enter(self, *, is_handler: bool = False) -> None:
        """The run method and each handler begin with a context of their own."""
        CURRENT.set(self)
        IN_HANDLER.set(is_handler)
        SIZE_LIMIT.set(self.most_bytes)

    def key_for(self, name: str, given: object = None) -> str:
        self.calls_made += 1
        if given is None:
            self.counts[name] += 1
            return numbered_key(name, self.counts[name])
        key = str(given)
        if not key or key != printable(key, LONGEST_KEY):
            raise StepwellError(f"The key given to {name} must be 1 to {LONGEST_KEY} printable characters.")
        self.given.add(given_key(name, key if len(self.given) < MOST_KEYS_TRACKED else ""))
        return given_key(name, key)

    @property
    def has_open_saga(self) -> bool:
        """In this run, or carried over from the one before."""
        return self.input_digest is not None and self.stage != "ended"

    def position(self) -> list[int]:
        return [round(workflow.info().workflow_start_time.timestamp() * 1000), self.calls_made]

    def path(self) -> Path:
        return Path(dict(self.counts), sorted(self.given))

    def carry_over(self) -> dict[str, Payload]:
        """The header for the next run. There is none if this one never used Stepwell."""
        votes = self.mailbox.carry_over()
        if not (votes or self.counts or self.input_digest):
            return {}
        carried = {
            "counts": self.counts,
            "calls_made": self.calls_made,
            "given": sorted(self.given),
            "interrupted": self.interrupted,
            "paused_agents": self.paused_agents,
            "stage": self.stage,
            "input_digest": self.input_digest,
            "votes": [asdict(vote) for vote in votes],
            "takes_unnamed": self.mailbox.takes_unnamed,
            "known": self.dispatcher.heard.checkpoints,
        }
        return {_HEADER: json_payload(carried)}

    def take_over(self, headers: Mapping[str, Payload]) -> None:
        if KNOWN_HEADER in headers:
            self.dispatcher.heard.checkpoints = json.loads(headers[KNOWN_HEADER].data)
        if _HEADER not in headers:
            return
        carried = json.loads(headers[_HEADER].data)
        self.counts.update(carried["counts"])
        self.calls_made = carried.get("calls_made", 0)
        self.given.update(carried["given"])
        self.dispatcher.heard.checkpoints = carried.get("known", [])
        self.paused_agents = carried["paused_agents"]
        self.interrupted, self.stage = carried["interrupted"], carried["stage"]
        self.input_digest = carried["input_digest"]
        self.mailbox.ballots = [Ballot(Vote(Verdict(**vote["verdict"]), vote["id"])) for vote in carried["votes"]]
        self.mailbox.takes_unnamed = carried["takes_unnamed"]


def json_payload(value: object) -> Payload:
    return Payload(metadata={"encoding": b"json/plain"}, data=json.dumps(value).encode())


CURRENT: ContextVar[RunState] = ContextVar("stepwell_run")
IN_HANDLER = ContextVar("stepwell_in_handler", default=False)


def current_run() -> RunState:
    try:
        return CURRENT.get()
    except LookupError:
        raise SetupError(
            "This must be called in a workflow whose worker has the plugin: "
            "Client.connect(..., plugins=[Stepwell(...)])."
        ) from None
