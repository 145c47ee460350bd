"""When a workflow's saga opens, and which exits from it complete it, undo it or leave it open."""

import asyncio
from collections.abc import Sequence
from contextvars import ContextVar

from temporalio import workflow

from stepwell.errors import Cause, StepwellError
from stepwell.protocol.messages import LookUpCall, Reply
from stepwell.protocol.names import LOOK_UP
from stepwell.protocol.values import digest, to_plain
from stepwell.protocol.values.notes import Notes
from stepwell.saga import ending
from stepwell.saga.approval_details import show_waiting
from stepwell.saga.call_tracker import CallTracker
from stepwell.saga.causes import cause_of, ends_the_workflow, error_for, unwrap_group
from stepwell.saga.continuation import save_continuation
from stepwell.saga.inputs import convert_for_saga
from stepwell.saga.run_state import RunState
from stepwell.saga.scope import OpenedScope
from stepwell.saga.tasks import start, wait_through_cancels


class OpenedSaga(OpenedScope):
    """A saga that this run has opened, and how it ended once it has."""

    def __init__(self, tracker: CallTracker) -> None:
        super().__init__(tracker)
        self._is_continuing = False
        self._interrupted: set[str] = set()

    def undo_interrupted_scopes(self, open_in_handlers: dict[str, str]) -> None:
        """Undo those of the handlers' open scopes whose handlers have gone with an earlier run."""
        tracker, run = self.tracker, self.tracker.run
        for key, message_id in open_in_handlers.items():
            is_in_hand = (
                key in run.scopes.entered or key in self._interrupted or run.handlers.may_be_running(message_id)
            )
            if not (is_in_hand or tracker.is_closed):
                self._interrupted.add(key)
                # Whatever lock the handler held has gone with it, so later calls must not see its half-made change.
                tracker.hold_calls_for(ending.undo_interrupted(tracker, key))
                run.scopes.open_in_handlers.pop(key, None)

    async def exit(self, error: BaseException | None) -> None:
        """Leave the saga's block: complete the saga, undo it, or leave it open, as `error` calls for.

        This raises only if the workflow must see another exception than `error`, such as the journal's own cause.
        """
        tracker = self.tracker
        if isinstance(error, GeneratorExit):
            return  # The worker has gone, and this is the garbage collector.
        raised = unwrap_group(error) if error else None

        if isinstance(raised, workflow.ContinueAsNewError) and not self.tracker.ending:
            self._is_continuing = True
            await wait_through_cancels(start(self._finish_calls()))
            # Temporal does not hand a cancellation on to the next run, so this run must act on it.
            if not tracker.cancel_is_pending() or await tracker.fence_or_ignore_cancel():
                if raised is error:
                    return
                raise raised from None
            raised = asyncio.CancelledError()
        if raised and not (ends_the_workflow(raised) or self.tracker.ending):
            return  # A bug or a cache eviction leaves the saga open.

        own_cause = cause_of(raised) if raised else None
        recorded = await wait_through_cancels(self._begin_ending(own_cause))
        if recorded and (own_cause is None or tracker.stopped or str(recorded) != str(own_cause)):
            raise error_for(recorded) from raised
        if raised and raised is not error:
            raise raised from None

    async def exit_from_handler(self, error: BaseException) -> bool:
        """Exit for a signal handler's exception, which bypasses the block. Return whether to raise it again."""
        if (self.tracker.ending or (self._is_continuing and _is_from_closing(error))) and ends_the_workflow(error):
            return False  # The run was ending anyway, which is why the handler's call failed.
        await self.exit(error)
        return True

    async def abandon(self, error: BaseException | None) -> None:
        """Undo the saga because the workflow is ending while another of its tasks is still inside the block."""
        if self.tracker.ending:
            await wait_through_cancels(self.tracker.ending)
        elif error:
            await self.exit(error)
        else:
            saga_id = workflow.info().workflow_id
            message = f"{saga_id} returned while its saga was open in another task. Wait for that task."
            abandoned = StepwellError(message, type="SagaAbandoned")
            await self.exit(abandoned)
            raise abandoned

    async def _finish_calls(self) -> None:
        await self.tracker.close(finish_steps=True)
        await self.tracker.close_inner(finish_steps=True)

    async def _end(self, cause: Cause | None, notes: Notes | None) -> Cause | None:
        cause = await super()._end(cause, notes)
        self._stop_deciding()
        self.tracker.run.stage = "ended"
        return cause

    def _on_closed(self) -> None:
        # An inner scope that can only go forward may still need a decision.
        if not self.tracker.inner:
            self._stop_deciding()

    def _stop_deciding(self) -> None:
        self.tracker.run.decisions.close("The saga has ended, and waits for no decision.")
        show_waiting(self.tracker.run.decisions)


def _is_from_closing(error: BaseException) -> bool:
    """Return whether an error only says that a call was cut short, or came too late, because the saga was closed."""
    return isinstance(error, asyncio.CancelledError) or getattr(error, "type", None) in ("SagaEnded", "ScopeEnded")


class SagaLifecycle:
    """Opens the one saga that a workflow run may have, and makes sure that it ends when the workflow does."""

    def __init__(self, run: RunState) -> None:
        self._run = run
        self.opened: OpenedSaga | None = None

    @property
    def open_saga(self) -> OpenedSaga | None:
        """The saga, from when this run opens it until it has ended."""
        return None if self._run.stage == "ended" else self.opened

    def open(self, input: object, state_name: str | None, watch: Sequence[str] = ()) -> OpenedSaga:
        """Open the saga in the workflow. The database learns of it with the first call."""
        run = self._run
        convert_for_saga(True)
        # Defaults are left out, so that a field added in a later version does not change the digest.
        run.input_digest = run.input_digest or digest(to_plain(input, "The saga's input", exclude_defaults=True))
        run.decisions.listen()
        run.wakeups.listen()
        self.opened = opened = OpenedSaga(CallTracker(run, state_name, watch=watch))
        if run.is_long_lived:
            save_continuation(opened.tracker)
        run.dispatcher.on_handler_scopes = opened.undo_interrupted_scopes
        opened.undo_interrupted_scopes(dict(run.scopes.open_in_handlers))
        return opened

    async def end_if_open(self, error: BaseException | None) -> None:
        """End a saga that is still open when the workflow returns, or fails with `error`, outside of its block."""
        run = self._run
        if not run.has_open_saga or (error and not ends_the_workflow(unwrap_group(error))):
            return
        if not workflow.patched("stepwell-close-open-saga"):
            return
        if saga := self.open_saga:
            await saga.abandon(error)
            return

        # Continue-as-new carried the saga over, and this run never entered it. End it as if the run had been inside.
        call = LookUpCall(workflow.info().workflow_id)
        found = await wait_through_cancels(
            start(run.dispatcher.call(LOOK_UP, call, Reply, "Find the saga that is open"))
        )
        if run.has_open_saga and not self.open_saga:
            state_name = found.result["state_model"] if found.result else None
            await self.open(None, state_name).exit(error)


LIFECYCLE: ContextVar[SagaLifecycle] = ContextVar("stepwell_lifecycle")


def current_lifecycle() -> SagaLifecycle:
    """Return the lifecycle of the current workflow run. Call `current_run` first, which reports a missing plugin."""
    return LIFECYCLE.get()
