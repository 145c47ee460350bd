"""The messages between workflows and activities. A class whose name ends in `Call` is an activity's argument.

They are in the histories of running workflows, so only ever add a field, with a default. They are dataclasses of plain
JSON, so that any payload converter can carry them.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Literal

from typing_extensions import TypeVar

from stepwell.errors import Cause
from stepwell.protocol.keys import OUTERMOST, explicit_key, is_orphan, status_key, step_name_in, without_scope


def reply_address(activity: str, call: object) -> str:
    """Return what a reply repeats in its field `to`, so that a replay cannot hand the reply to another call."""
    return getattr(call, "key", None) or activity


class ActivityResult(dict[str, Any]):
    """A reply on its way to the workflow. Its class tells the payload converter that it is Stepwell's own."""


@dataclass(frozen=True)
class Start:
    """What is needed to start a saga's workflow again after Temporal has forgotten it."""

    task_queue: str
    input: str | None
    """The workflow's arguments as `pack_input` packs them, unless they are too large."""
    trace: str | None = None
    """The traceparent of whatever started it."""


@dataclass(frozen=True)
class SentAttempt:
    """An attempt of an effect that may have reached its provider. The times are in ISO 8601."""

    number: int
    provider_key: str
    key_since: str
    """When the lifetime of the idempotency key began."""
    deadline: str


@dataclass(frozen=True)
class Receipt:
    """The saga's latest commit at the time of a reply. It travels in the reply's `RECEIPT_FIELD`."""

    checkpoint: str
    seq: int
    installation: str | None = None
    """Identifies the database that made the commit."""
    no_return: str | None = None
    """The journal key of the saga's point of no return, once it has one."""
    keys: list[str] = field(default_factory=list)
    """The journal keys that the activity committed."""
    sent: dict[str, SentAttempt] = field(default_factory=dict)
    channels: dict[str, Any] = field(default_factory=dict)
    """The values at this commit of the channels in `SagaRef.watch`, with their notes."""
    oversized: list[str] = field(default_factory=list)
    """The watched channels that were too large to include."""
    handler_scopes: dict[str, str] = field(default_factory=dict)
    """The open scopes that message handlers began, each with its message's id."""
    scope_no_return: dict[str, str] = field(default_factory=dict)
    """The points of no return of the scopes around the call, by scope."""


@dataclass(frozen=True)
class SagaRef:
    """What every call says about its saga. The saga's id is not here, since an activity takes it from its workflow."""

    opening: str | None = None
    """The digest of the saga's input, until a reply shows that the database has accepted it."""
    state: str | None = None
    """The name of the state's model."""
    seed: str | None = None
    """The workflow's random seed, which the checkpoint records."""
    leases: list[str] = field(default_factory=list)
    """The keys of the leases under which this call is made."""
    start: Start | None = None
    position: list[int] | None = None
    """When the run began, in milliseconds, and how many calls the workflow has made so far."""
    known: list[str] = field(default_factory=list)
    """The checkpoints that replies have reported. The call commits only if the database has them."""
    sent: dict[str, SentAttempt] = field(default_factory=dict)
    """The attempts that replies have reported of this call's effect. Attempts have no checkpoints."""
    watch: list[str] = field(default_factory=list)
    """The channels whose values the reply's receipt is to include."""
    scope: str = OUTERMOST
    """The key of the scope in which the call is made."""
    message_id: str | None = None
    """The update or the signal whose handler makes the call."""
    is_replay: bool = False
    """The call is made in a scope that is `REPLAYED`, and gets its recorded outcome although it has been undone."""


@dataclass(frozen=True)
class Reply:
    """The answer to most calls: a `result`, a `cause` for why there is none, or something to wait for."""

    result: Any = None
    cause: Cause | None = None
    awaiting: str | None = None
    """The request, effect or lease to wait for, after which the workflow makes the same call again."""
    seconds_left: float | None = None
    """The longest time to wait."""
    why: str | None = None
    """The reason for the wait, for people."""
    stalled: bool = False
    """The effect needs attention, so the saga's other undos should run first."""
    completed: bool = False
    """In the reply to a last step: the saga has completed too."""
    notes: Any = None
    """What the JSON of the result leaves out, or the class of the error."""
    unfinished: list[str] | None = None
    """In the reply to a completion: the inner scopes that must be undone first."""


@dataclass(frozen=True)
class CallsMade:
    """The calls that a workflow has made in one scope. A name that ends in `@` stands for any key given to it."""

    counts: dict[str, int]
    """How often each step was called without `key=`."""
    given: list[str]
    """The keys, without their scope, of the calls that had `key=`."""
    scopes_ended: int = 0
    """How many scopes the run method has ended, anywhere in the saga."""
    interrupted_approvals: list[str] = field(default_factory=list)
    """The keys of the approvals whose wait was cancelled, and which were not asked for again."""

    def without(self, keys: Iterable[str]) -> list[str]:
        """Return those of `keys` that the workflow has not called."""
        given = set(self.given)

        def is_taken(key: str) -> bool:
            if is_orphan(key):
                return False
            name, key = step_name_in(key), without_scope(key)
            if key[len(name)] == "#":
                number, _, message_id = key[len(name) + 1 :].partition("@")
                return bool(message_id) or int(number) <= self.counts.get(name, 0)
            return key in given or explicit_key(name, "") in given

        return [key for key in keys if not is_taken(key)]


@dataclass(frozen=True)
class StepCall:
    """Runs a step or an effect under a journal key."""

    saga: SagaRef
    key: str
    args: list[Any]
    give_up: bool = False
    """The workflow cancelled this call: make sure that it never commits, unless it has already."""
    only: list[str] | None = None
    """Send back just these fields of the result, to keep the rest out of the workflow's history."""
    completing: CallsMade | None = None
    """Set for a last step, which completes the saga in the same commit if it can."""
    notes: Any = None
    """What the JSON of the arguments leaves out."""


@dataclass(frozen=True)
class PlainEvent:
    """An event as plain JSON."""

    aggregate: str
    type: str
    data: Any
    notes: Any = None

    def for_journal(self) -> dict[str, Any]:
        """Return the event without its notes, which have a column of their own."""
        return {"aggregate": self.aggregate, "type": self.type, "data": self.data}


@dataclass(frozen=True)
class RequestCall:
    """Sends a request unless it has been sent, and records its reply if there is one."""

    saga: SagaRef
    key: str
    event: PlainEvent
    undo: PlainEvent | None
    timeout_seconds: float | None
    point_of_no_return: bool
    give_up: bool = False
    overdue: bool = False
    """A withdrawal has had no answer for too long, so the saga needs attention."""
    into: str | None = None
    """The channel that the answer is merged into, in the commit that records it."""


@dataclass(frozen=True)
class DispatchCall:
    """Sends the requests of several subtasks in one commit."""

    requests: list[RequestCall]


@dataclass(frozen=True)
class SubtaskOrder:
    """The input of the workflow that runs a subtask, or without a `workflow_type` undoes it. `input` is JSON."""

    request_id: str
    saga_id: str
    workflow_type: str | None = None
    input: str | None = None
    trace: str | None = None
    is_abandoned: bool = False
    """The workflow that was to answer this request was terminated, so the subtask is undone and fails."""


@dataclass(frozen=True)
class AnswerCall:
    """Records a subtask's outcome as the reply to its request."""

    request_id: str
    outcome: Literal["committed", "refused", "failed"]
    result: Any


@dataclass(frozen=True)
class LeaseCall:
    """Acquires, renews or releases a lease, or records that the wait for it timed out or was given up."""

    saga: SagaRef
    key: str
    name: str
    ttl_seconds: float
    action: Literal["acquire", "renew", "release", "time_out", "give_up"]
    limit: int = 1


@dataclass(frozen=True)
class StateCall:
    """Reads the saga's state, and records the reading."""

    saga: SagaRef
    key: str


@dataclass(frozen=True)
class ConfirmCall:
    """Checks many known checkpoints at once, so that later calls need to name only the one in its receipt."""

    saga: SagaRef


@dataclass(frozen=True)
class ContinuationCall:
    """Stores what a run that was continued as new began with, so that a recovery can resume the saga from there."""

    saga: SagaRef
    workflow_type: str
    task_queue: str
    input: str
    carried: str
    """The header that the previous run handed on, as JSON."""


@dataclass(frozen=True)
class LookUpCall:
    """Asks whether a saga has anything left to undo."""

    saga_id: str


@dataclass(frozen=True)
class MirrorCall:
    """Writes a checkpoint. `saga` is missing if the workflow has none. Without `key`, the activity's id is used."""

    update: dict[str, Any] = field(default_factory=dict)
    state: str | None = None
    key: str | None = None
    saga: SagaRef | None = None
    buffered: bool = False
    position: list[int] | None = None
    """As `SagaRef.position`, for a workflow that has no saga."""
    notes: Any = None


@dataclass(frozen=True)
class AskCall:
    """Asks for an approval. With `takes_unnamed`, a decision that names no approval counts for it."""

    saga: SagaRef
    key: str
    name: str
    subject: Any
    timeout_seconds: float | None
    takes_unnamed: bool


@dataclass(frozen=True)
class Verdict:
    """A decision on an approval, before it is recorded."""

    outcome: Literal["approved", "rejected", "expired", "withdrawn"]
    by: str | None = None
    reason: str | None = None


Value = TypeVar("Value", default=Any, covariant=True)


@dataclass(frozen=True)
class Decision(Generic[Value]):
    """The recorded decision on an approval.

    Attributes:
        id: The approval's id.
        outcome: How it was decided. `Operations.decide` may also return `pending`, when more people must approve, or
            `submitted`, when the workflow has not yet validated the value.
        by: Who decided, as the sender gave it or as the approvals page checked it. Of several approvers, the last.
        reason: Why, if a reason was given.
        at: When, in ISO 8601, by the database's clock.
        value: The approved answer: an instance of the model from `Saga.approval`, and JSON data elsewhere. It is `None`
            if the approval takes no answer.
        approved_by: The names of those who approved, in order.
        needed: How many more people must approve.
    """

    id: str
    outcome: Literal["approved", "rejected", "expired", "withdrawn", "pending", "submitted"]
    by: str | None
    reason: str | None
    at: str
    if TYPE_CHECKING:
        value: Value = field(default=None)  # type: ignore[assignment]
    else:
        value: Any = None  # Temporal's default converter cannot read a field whose type is a variable.
    approved_by: tuple[str, ...] = ()
    needed: int = 0

    def __post_init__(self) -> None:
        if self.outcome == "approved" and self.by and not self.approved_by:
            object.__setattr__(self, "approved_by", (self.by,))


@dataclass(frozen=True)
class DecideCall:
    """Records a decision on an approval, unless it has one."""

    saga: SagaRef
    id: str
    verdict: Verdict


@dataclass(frozen=True)
class Approval:
    """An approval as its workflow sees it."""

    id: str
    name: str
    takes_unnamed: bool
    seconds_left: float | None
    decision: Decision | None


@dataclass(frozen=True)
class ApprovalReply:
    """The answer to an `AskCall` or a `DecideCall`."""

    approval: Approval | None = None
    cause: Cause | None = None


REPLAYED = "replayed"
"""In place of the status of an undone scope that has final scopes in it, which stand.

Its block must run again, or the workflow would not know of their work, and might do it a second time.
"""


@dataclass(frozen=True)
class OpenScopeCall:
    """Opens a scope inside `saga.scope`, unless an earlier run has. The reply's result is the scope's status."""

    saga: SagaRef
    scope: str
    is_final: bool
    ended_before: int
    """How many scopes the run method had ended when this run began."""

    @property
    def key(self) -> str:
        return status_key(self.scope, "opened")


def scope_reused(scope: str) -> Cause:
    """Return why a scope cannot be opened under a key that its saga has used."""
    advice = "Put what tells them apart in the key, such as a period's number or the update's id."
    return Cause(
        "failed", "ScopeReused", f"This saga has had a scope {scope} already, and a key is used once. {advice}"
    )


@dataclass(frozen=True)
class MessageKeysCall:
    """Asks whether the run that began at this time, in ISO 8601, may key its handlers' calls by their messages."""

    run_began: str


@dataclass(frozen=True)
class DroppedSignalsCall:
    """Asks whether the reset that made this run left out signals which the earlier run had been given."""

    run_id: str


@dataclass(frozen=True)
class BeginUndoCall:
    """Fences `saga.scope`, which may be the whole saga, against further steps, and lists what there is to undo."""

    saga: SagaRef
    cause: Cause
    may_go_on: bool = False
    """The workflow can still go forward if it is too late to undo, so that needs nobody's attention."""
    before: int | None = None
    """List only the steps before this place in the journal."""
    despite_forks: bool = False
    even_if_completed: bool = False
    """Set when a completed subtask is undone with its parent."""
    only_strays: bool = False
    """Leave the saga completed, and list only what committed on a path that its workflow did not take."""
    notes: Any = None
    """The class and the attributes of the error that a scope is undone for."""

    @property
    def key(self) -> str | None:
        return status_key(self.saga.scope, "undoing") if self.saga.scope else None


@dataclass(frozen=True)
class Undoable:
    """A step, effect or request to undo, with the activity that undoes it."""

    key: str
    seq: int
    activity: str
    summary: str
    local: bool
    timeout_seconds: float
    heartbeat_seconds: float | None = None


@dataclass(frozen=True)
class UndoPlan:
    """The answer to a `BeginUndoCall`.

    When `standing` is `undoing`, the saga is fenced, `cause` is the first cause that was recorded, and `steps` are
    newest first. `too_late` means that it cannot be undone, and `foreign` that it is not the caller's saga.
    """

    standing: Literal["undoing", "too_late", "foreign"]
    """The status of the request to undo. It is unrelated to `Saga.left_standing`."""
    cause: Cause | None = None
    steps: list[Undoable] = field(default_factory=list)
    more: bool = False
    notes: Any = None
    going_forward: list[str] | None = None
    """The final scopes inside this one that the fence does not stop: they are past a point of no return, or stand."""


@dataclass(frozen=True)
class UndoCall:
    """Undoes the first of these journal keys, and as many more as go quickly."""

    saga: SagaRef
    keys: list[str]
    overdue: bool = False


@dataclass(frozen=True)
class CloseCall:
    """Ends `saga.scope`, which may be the whole saga."""

    saga: SagaRef
    status: Literal["completed", "undone"]
    path: CallsMade | None = None
    number: int | None = None
    """For a scope of the run method: how many it has ended, with this one."""
    not_undoable: list[str] = field(default_factory=list)
    """The unfinished inner scopes that the workflow has tried to undo, and that must not hold up the completion."""

    @property
    def key(self) -> str | None:
        return status_key(self.saga.scope, self.status) if self.saga.scope else None


def saga_of(call: object) -> SagaRef | None:
    """Return the `SagaRef` in a call, or `None` for a call that no saga makes for itself."""
    return call.requests[0].saga if isinstance(call, DispatchCall) and call.requests else getattr(call, "saga", None)


def with_saga(call: Any, saga: SagaRef) -> Any:
    """Return a copy of the call with another `SagaRef`."""
    if isinstance(call, DispatchCall):
        return DispatchCall([replace(call.requests[0], saga=saga), *call.requests[1:]])
    return replace(call, saga=saga)
