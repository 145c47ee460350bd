"""The wait for an approval that has terms: an answer, several approvers, or people who are excluded.

Only the workflow has the answer's model, so it validates every value, whether that came by signal or through the page.
Only the database says what counts, so a replay follows the recorded replies and never its own validation.
"""

from collections.abc import Iterable
from dataclasses import replace

from pydantic import BaseModel, TypeAdapter
from temporalio import workflow

from stepwell.errors import InvalidValue
from stepwell.protocol.answers import AnyAnswer, schema_of, validate_answer
from stepwell.protocol.approvals import (
    MAX_NAME_LENGTH,
    ApprovalStatus,
    AskWithTermsCall,
    Submission,
    SubmitCall,
    Terms,
    as_response,
)
from stepwell.protocol.messages import Approval, AskCall, Reply, Verdict
from stepwell.protocol.names import ASK_WITH_TERMS, SUBMIT
from stepwell.protocol.values import to_plain
from stepwell.protocol.values.exact import adapter_for
from stepwell.protocol.values.validators import converts_input
from stepwell.saga.approval_wait import ApprovalWait, summary_of_recording, terms_changed
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.decision_input import DecisionRefused, SubmittedDecision
from stepwell.text.escaping import printable

MAX_APPROVERS = 100

_STATUS = TypeAdapter(ApprovalStatus)


def make_terms(answer: type[BaseModel] | None, approvers: int, exclude: str | Iterable[str]) -> Terms | None:
    """Check the arguments of `Saga.approval`. Return `None` if any one decision settles the approval."""
    if type(approvers) is not int or not 1 <= approvers <= MAX_APPROVERS:
        raise ValueError(f"An approval takes 1 to {MAX_APPROVERS} approvers, and not {approvers!r}.")
    names = list(exclude) if isinstance(exclude, Iterable) and not isinstance(exclude, str) else [exclude]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"The people to exclude from an approval must be given by name, and not as {exclude!r}.")
    terms = Terms(approvers, sorted({printable(name, MAX_NAME_LENGTH) for name in names}))
    if answer is None:
        return terms if terms.needs_names else None
    with workflow.unsafe.sandbox_unrestricted():
        schema = to_plain(schema_of(answer), f"The schema of {answer.__name__}")
        is_binding = not converts_input(adapter_for(answer))
    return replace(terms, answer=schema, schema_is_binding=is_binding, takes_any_value=issubclass(answer, AnyAnswer))


class WaitWithTerms(ApprovalWait):
    """Asks for one approval, and hands the database one decision after another until its terms are met."""

    def __init__(self, tracker: CallTracker, call: AskCall, terms: Terms, model: type[BaseModel] | None) -> None:
        super().__init__(tracker, call)
        self._terms, self._model = terms, model

    async def until_decided(self) -> Approval:
        # The marker makes an older worker fail its task, where it would take the approval for one without terms.
        workflow.patched("stepwell-approval-terms")
        try:
            approval = await self._ask()
            while approval.decision is None:
                approval = await self._advance(approval)
        finally:
            self._stop_timer()
        return approval

    async def _advance(self, approval: Approval) -> Approval:
        assert self.status
        if self.status.unchecked:
            return (await self._submit(approval, self.status.unchecked)).approval
        await self._await_news(approval)
        if submitted := self._decisions.first_for(approval):
            return await self._submit_queued(approval, submitted)
        if self._was_woken():
            return await self._ask()
        self._stop_timer()
        return (await self._submit(approval, Submission(Verdict("expired")))).approval

    async def _submit_queued(self, approval: Approval, submitted: SubmittedDecision) -> Approval:
        status = await self._submit(approval, Submission(submitted.verdict, submitted.value))
        if status.problem:
            self._decisions.respond_to(submitted, DecisionRefused(status.problem.message))
        elif status.recorded:
            self._decisions.respond_to(submitted, as_response(status.recorded, has_terms=True))
        return status.approval

    async def _submit(self, approval: Approval, submission: Submission) -> ApprovalStatus:
        call = SubmitCall(self._tracker.next_saga_ref(), approval.id, submission)
        if self._model and submission.verdict.outcome == "approved":
            try:
                # A validator may read the clock or draw a random id, since its result only goes into the call.
                with workflow.unsafe.sandbox_unrestricted():
                    call = replace(call, answer=validate_answer(self._model, submission.value))
            except InvalidValue as error:
                call = replace(call, invalid_because=str(error))
        status = await self._exchange(SUBMIT, call, summary_of_recording(approval.name, submission.verdict))
        self._decisions.start_waiting(status.approval, status)
        return status

    async def _send_ask(self, summary: str) -> Approval:
        terms = self._terms
        if self.status:
            # A deploy may change the rules while the approval waits. It keeps those that it was asked with.
            terms = replace(terms, approvers=self.status.terms.approvers, exclude=self.status.terms.exclude)
        call = AskWithTermsCall(**vars(self.call), terms=terms)
        return (await self._exchange(ASK_WITH_TERMS, call, summary)).approval

    async def _exchange(self, activity: str, call: object, summary: str) -> ApprovalStatus:
        reply = await self._tracker.run.dispatcher.call(activity, call, Reply, summary)
        self._tracker.record_reply(reply.cause)
        status = _STATUS.validate_python(reply.result) if reply.result else None
        if status is None or (status.terms.answer is None) != (self._model is None):
            raise terms_changed(self.call.name)
        self.status = status
        return status
