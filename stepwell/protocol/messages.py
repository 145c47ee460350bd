"""What workflows and activities say to each other.

These messages, and the activity names, are in the histories of running workflows: only ever add a field, with a
default. They are dataclasses of plain JSON so that any payload converter can carry them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from stepwell.errors import Cause
from stepwell.protocol.keys import given_key, is_orphan, step_name_in


def subject_of(activity: str, call: object) -> str:
    """Each reply repeats this in its field `to`, so that a replay cannot hand it to some other call."""
    return getattr(call, "key", None) or activity


class ActivityResult(dict[str, Any]):
    """A reply on its way to the workflow. Its class tells the payload converter that it is Stepwell's own."""


@dataclass(frozen=True)
class Start:
    """What it takes to start a saga's workflow again when Temporal has forgotten it."""

    task_queue: str
    input: str | None
    """The workflow's arguments as `pack_input` gives them, unless they are too large."""
    trace: str | None = None
    """The traceparent of whatever started it."""


@dataclass(frozen=True)
class SentAttempt:
    """An attempt of an effect that may have reached its provider. The times are in ISO 8601."""

    number: int
    provider_key: str
    key_since: str
    deadline: str


@dataclass(frozen=True)
class Receipt:
    """Goes with each reply, as `RECEIPT_FIELD`, and names the saga's latest commit at that moment."""

    checkpoint: str
    seq: int
    installation: str | None = None
    no_return: str | None = None
    keys: list[str] = field(default_factory=list)
    """The journal keys that the activity committed."""
    sent: dict[str, SentAttempt] = field(default_factory=dict)
    channels: dict[str, Any] = field(default_factory=dict)
    """The values at this commit of the channels in `SagaRef.watch`, with their notes."""
    oversized: list[str] = field(default_factory=list)
    """The watched channels that were too large to include."""


@dataclass(frozen=True)
class SagaRef:
    """Sent with every call. The saga's id is not here: an activity takes it from its workflow."""

    opening: str | None = None
    """The digest of the saga's input, until a reply shows that the database has accepted it."""
    state: str | None = None
    seed: str | None = None
    leases: list[str] = field(default_factory=list)
    """The keys of the leases under which this call is made."""
    start: Start | None = None
    position: list[int] | None = None
    """When its run began, in milliseconds, and how many calls the workflow has made so far."""
    known: list[str] = field(default_factory=list)
    """Checkpoints that the workflow has heard of. The call commits only if the database has them."""
    sent: dict[str, SentAttempt] = field(default_factory=dict)
    """Likewise the attempts of the effect that the call is for, which have no checkpoints."""
    watch: list[str] = field(default_factory=list)
    """The channels whose values the reply's receipt is to include."""


@dataclass(frozen=True)
class Reply:
    result: Any = None
    cause: Cause | None = None
    awaiting: str | None = None
    """The request, effect or lease that has to be waited for. Then make the same call again."""
    seconds_left: float | None = None
    why: str | None = None
    stalled: bool = False
    """It has been put to a person, so what else there is to undo goes first."""
    completed: bool = False
    """In the reply to a last step: the saga has completed too."""
    notes: Any = None
    """What the JSON of the result leaves out, or the class of the error."""


@dataclass(frozen=True)
class Path:
    """The calls that a workflow has made. A name that ends in `@` stands for any key that was given to it."""

    counts: dict[str, int]
    given: list[str]

    def without(self, keys: Iterable[str]) -> list[str]:
        """Those of `keys` that are not on it."""
        given = set(self.given)

        def is_taken(key: str) -> bool:
            name = step_name_in(key)
            if is_orphan(key):
                return False
            if key[len(name)] == "#":
                return int(key[len(name) + 1 :]) <= self.counts.get(name, 0)
            return key in given or given_key(name, "") in given

        return [key for key in keys if not is_taken(key)]


@dataclass(frozen=True)
class StepCall:
    saga: SagaRef
    key: str
    args: list[Any]
    give_up: bool = False
    """Make sure that it never commits, unless it has already."""
    only: list[str] | None = None
    """Send back just these fields of the result, to keep the rest out of the workflow's history."""
    completing: Path | None = None
    """It is the last step, so complete the saga in the same commit if nothing stands in the way."""
    notes: Any = None
    """What the JSON of the arguments leaves out."""


@dataclass(frozen=True)
class PlainEvent:
    aggregate: str
    type: str
    data: Any
    notes: Any = None

    def for_journal(self) -> dict[str, Any]:
        """Without its notes, which have a column of their own."""
        return {"aggregate": self.aggregate, "type": self.type, "data": self.data}


@dataclass(frozen=True)
class RequestCall:
    """Sends the request if that has not been done, and records its answer if there is one."""

    saga: SagaRef
    key: str
    event: PlainEvent
    undo: PlainEvent | None
    timeout_seconds: float | None
    point_of_no_return: bool
    give_up: bool = False
    overdue: bool = False
    into: str | None = None
    """The channel that the answer is merged into, in the commit that records it."""


@dataclass(frozen=True)
class DispatchCall:
    requests: list[RequestCall]


@dataclass(frozen=True)
class SubtaskOrder:
    """Without a `workflow_type`, the subtask is to be undone. `input` is JSON."""

    request_id: str
    saga_id: str
    workflow_type: str | None = None
    input: str | None = None
    trace: str | None = None
    is_abandoned: bool = False
    """The workflow that was to answer this request was terminated, so it is undone, and fails."""


@dataclass(frozen=True)
class AnswerCall:
    request_id: str
    outcome: Literal["committed", "refused", "failed"]
    result: Any


@dataclass(frozen=True)
class LeaseCall:
    saga: SagaRef
    key: str
    name: str
    ttl_seconds: float
    action: Literal["acquire", "renew", "release"]


@dataclass(frozen=True)
class StateCall:
    saga: SagaRef
    key: str


@dataclass(frozen=True)
class ConfirmCall:
    """Checks many known checkpoints at once, so that later calls need to name only the one in its receipt."""

    saga: SagaRef


@dataclass(frozen=True)
class LookUpCall:
    saga_id: str


@dataclass(frozen=True)
class MirrorCall:
    """Without `saga`, the workflow has none. Without `key`, the activity's id tells one call from the next."""

    update: dict[str, Any] = field(default_factory=dict)
    state: str | None = None
    key: str | None = None
    saga: SagaRef | None = None
    buffered: bool = False
    position: list[int] | None = None
    """For a workflow that has no saga."""
    notes: Any = None


@dataclass(frozen=True)
class AskCall:
    saga: SagaRef
    key: str
    name: str
    subject: Any
    timeout_seconds: float | None
    takes_unnamed: bool


@dataclass(frozen=True)
class Verdict:
    """How an approval ends, before that is recorded."""

    outcome: Literal["approved", "rejected", "expired", "withdrawn"]
    by: str | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Decision:
    """The one recorded answer to an approval: who decided, why, and when (ISO 8601, by the database's clock)."""

    id: str
    outcome: Literal["approved", "rejected", "expired", "withdrawn"]
    by: str | None
    reason: str | None
    at: str


@dataclass(frozen=True)
class DecideCall:
    saga: SagaRef
    id: str
    verdict: Verdict


@dataclass(frozen=True)
class Approval:
    id: str
    name: str
    takes_unnamed: bool
    seconds_left: float | None
    decision: Decision | None


@dataclass(frozen=True)
class ApprovalReply:
    approval: Approval | None = None
    cause: Cause | None = None


@dataclass(frozen=True)
class BeginUndoCall:
    saga: SagaRef
    cause: Cause
    may_go_on: bool = False
    """The workflow can still go forward if it is too late to undo, so that needs nobody's attention."""
    before: int | None = None
    """List only the steps before this place in the journal."""
    despite_forks: bool = False
    even_if_completed: bool = False
    only_strays: bool = False
    """Leave the saga completed, and list only what committed on a path that its workflow did not take."""


@dataclass(frozen=True)
class Undoable:
    key: str
    seq: int
    activity: str
    summary: str
    local: bool
    timeout_seconds: float
    heartbeat_seconds: float | None = None


@dataclass(frozen=True)
class UndoPlan:
    """With `undoing`, the saga is fenced, `cause` is the first one recorded, and `steps` are newest first."""

    standing: Literal["undoing", "too_late", "foreign"]
    cause: Cause | None = None
    steps: list[Undoable] = field(default_factory=list)
    more: bool = False


@dataclass(frozen=True)
class UndoCall:
    saga: SagaRef
    keys: list[str]
    overdue: bool = False


@dataclass(frozen=True)
class CloseCall:
    saga: SagaRef
    status: Literal["completed", "undone"]
    path: Path | None = None


def saga_of(call: object) -> SagaRef | None:
    """The saga for which a call is made, if it is one's own call."""
    return call.requests[0].saga if isinstance(call, DispatchCall) and call.requests else getattr(call, "saga", None)


def with_saga(call: Any, saga: SagaRef) -> Any:
    if isinstance(call, DispatchCall):
        return DispatchCall([replace(call.requests[0], saga=saga), *call.requests[1:]])
    return replace(call, saga=saga)
