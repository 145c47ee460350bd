"""Where decisions wait, in the order they came, until an approval takes one."""

import asyncio
import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, TypeVar

from temporalio import workflow
from temporalio.common import RawValue

from stepwell.protocol.messages import Approval, Decision, Verdict
from stepwell.saga.decision_input import Vote, VoteRefused, read_vote

MOST_KEPT = 100

Handler = TypeVar("Handler", bound=Callable[..., Any])


def _undecoded(handler: Handler) -> Handler:
    """Have the SDK pass a single argument on as it came. It ignores hints on `*args`, which a stray extra needs."""

    def declared(self: Any, decision: RawValue) -> Any: ...

    vars(handler).update(__signature__=inspect.signature(declared))
    handler.__annotations__ = declared.__annotations__
    return handler


@dataclass(eq=False)
class Ballot:
    """A vote, and in time the answer for the update that brought it."""

    vote: Vote
    answer: dict[str, Any] | VoteRefused | None = None


@dataclass
class Mailbox:
    ballots: list[Ballot] = field(default_factory=list)
    waiting: dict[str, Approval] = field(default_factory=dict)
    asking: int = 0
    """Approvals whose ids the database may have announced before this workflow has heard them."""
    takes_unnamed: bool = True
    """False once the saga's first approval is over."""
    listening: bool = False
    _decided: dict[str, Decision] = field(default_factory=dict)
    _closed: str | None = None
    _carried_over: bool = False
    _news: asyncio.Event = field(default_factory=asyncio.Event)

    def listen(self) -> None:
        """Take the signals `approve` and `reject` and the update `decide`, unless the workflow has its own."""
        if self.listening or any(map(workflow.get_signal_handler, ("approve", "reject"))):
            return
        self.listening = True
        workflow.set_signal_handler("approve", self._approve)
        workflow.set_signal_handler("reject", self._reject)
        if not workflow.get_update_handler("decide"):
            workflow.set_update_handler("decide", self._decide, validator=self._validate)

    def ballot_for(self, approval: Approval) -> Ballot | None:
        return next((ballot for ballot in self.ballots if _is_for(ballot.vote, approval)), None)

    def settle(self, approval: Approval, decision: Decision) -> None:
        """Answer every ballot for this approval: the recorded decision stands, whichever run made it."""
        self._decided[approval.id] = decision
        self.takes_unnamed &= not approval.takes_unnamed
        stands = Verdict(decision.outcome, decision.by, decision.reason)
        for ballot in [ballot for ballot in self.ballots if _is_for(ballot.vote, approval)]:
            self._answer(ballot, asdict(decision) if ballot.vote.verdict == stands else _already(decision))

    def demand_ids(self) -> None:
        self.takes_unnamed = False
        for ballot in [ballot for ballot in self.ballots if ballot.vote.id is None]:
            self._answer(ballot, self._needs_id())

    def close(self, why: str) -> None:
        if self._carried_over:
            return
        self._closed = self._closed or why
        for ballot in list(self.ballots):
            self._answer(ballot, VoteRefused(self._closed))

    def carry_over(self) -> list[Vote]:
        """The votes for the next run, after continue-as-new. An update cannot wait across that."""
        self._carried_over = True
        self.wake()
        return [ballot.vote for ballot in self.ballots]

    def wake(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    async def until(self, condition: Callable[[], object]) -> None:
        # Not `wait_condition`, which raises for a cancel that a saga past its point of no return must outlive.
        while not condition():
            await self._news.wait()

    @_undecoded
    def _approve(self, *args: RawValue) -> None:
        self._take_signal(args, approved=True)

    @_undecoded
    def _reject(self, *args: RawValue) -> None:
        self._take_signal(args, approved=False)

    def _take_signal(self, args: tuple[Any, ...], *, approved: bool) -> None:
        try:
            self._keep(self._admit(args, approved))
        except VoteRefused as refusal:
            workflow.logger.warning("A signal decided nothing: %s", refusal.message)

    def _validate(self, *args: RawValue) -> None:
        self._admit(args)

    @_undecoded
    async def _decide(self, *args: RawValue) -> dict[str, Any]:
        ballot = self._keep(self._admit(args))
        await self.until(lambda: ballot.answer or self._carried_over or self._names_nothing(ballot.vote))
        if ballot.answer is None and not self._carried_over:
            self._answer(ballot, self._unknown(ballot.vote))
        if isinstance(ballot.answer, VoteRefused):
            raise ballot.answer
        return ballot.answer or {"outcome": "kept"}

    def _admit(self, args: tuple[Any, ...], approved: bool | None = None) -> Vote:
        vote = read_vote(args, approved)
        if vote.id in self._decided:
            raise _already(self._decided[vote.id])
        if vote.id is None and not self.takes_unnamed:
            first = next(iter(self._decided.values()), None)
            raise _already(first) if first and not self.waiting else self._needs_id()
        if self._closed:
            raise VoteRefused(self._closed)
        if any(ballot.vote.id == vote.id for ballot in self.ballots):
            raise VoteRefused("An earlier decision is waiting to be recorded, and the first one stands.")
        return vote

    def _keep(self, vote: Vote) -> Ballot:
        self.ballots.append(ballot := Ballot(vote))
        strays = [kept for kept in self.ballots if kept.vote.id is not None and kept.vote.id not in self.waiting]
        if len(strays) > MOST_KEPT:
            self._answer(strays[0], self._unknown(strays[0].vote))
        self.wake()
        return ballot

    def _answer(self, ballot: Ballot, answer: dict[str, Any] | VoteRefused) -> None:
        ballot.answer = answer
        with suppress(ValueError):
            self.ballots.remove(ballot)
        if isinstance(answer, VoteRefused):
            workflow.logger.info("A decision did not count: %s", answer.message)
        self.wake()

    def _names_nothing(self, vote: Vote) -> bool:
        return vote.id is not None and vote.id not in self.waiting and not self.asking

    def _unknown(self, vote: Vote) -> VoteRefused:
        return VoteRefused(f"No approval with the id {vote.id} is waiting. {self._open_ids()}")

    def _needs_id(self) -> VoteRefused:
        return VoteRefused(f'This decision must name its approval with "id". {self._open_ids()}')

    def _open_ids(self) -> str:
        return f"Waiting: {', '.join(f'{a.id} ({a.name})' for a in self.waiting.values()) or 'none'}."


def _is_for(vote: Vote, approval: Approval) -> bool:
    return vote.id == approval.id or (vote.id is None and approval.takes_unnamed)


def _already(decision: Decision) -> VoteRefused:
    by = f" by {decision.by}" if decision.by else ""
    return VoteRefused(f"The approval {decision.id} was already {decision.outcome}{by}, and the first decision stands.")
