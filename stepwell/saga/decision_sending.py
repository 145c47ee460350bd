"""The client interceptor that keeps a model instance in a signal's or an update's `value` from changing on its way.

Only the sender can do this, since the workflow receives JSON that does not say what it was made from.
"""

from collections.abc import Sequence
from typing import Any

from temporalio import client

from stepwell.protocol.answer_instances import as_input

_DECISION_FIELDS = {"approved", "by", "reason", "id", "value"}


class DecisionInterceptor(client.Interceptor):
    """Applies `as_input` to the value of each approval that a client sends."""

    def intercept_client(self, next: client.OutboundInterceptor) -> client.OutboundInterceptor:
        return _Outbound(next)


class _Outbound(client.OutboundInterceptor):
    async def signal_workflow(self, input: client.SignalWorkflowInput) -> None:
        if input.signal == "approve":
            input.args = _with_input(input.args, is_update=False)
        await super().signal_workflow(input)

    async def start_workflow(self, input: client.StartWorkflowInput) -> client.WorkflowHandle[Any, Any]:
        if input.start_signal == "approve":
            input.start_signal_args = _with_input(input.start_signal_args, is_update=False)
        return await super().start_workflow(input)

    async def start_workflow_update(self, input: client.StartWorkflowUpdateInput) -> client.WorkflowUpdateHandle[Any]:
        if input.update == "decide":
            input.args = _with_input(input.args, is_update=True)
        return await super().start_workflow_update(input)

    async def start_update_with_start_workflow(
        self, input: client.StartWorkflowUpdateWithStartInput
    ) -> client.WorkflowUpdateHandle[Any]:
        update = input.update_workflow_input
        if update.update == "decide":
            update.args = _with_input(update.args, is_update=True)
        return await super().start_update_with_start_workflow(input)


def _with_input(args: Sequence[Any], *, is_update: bool) -> Sequence[Any]:
    match args:
        # A workflow may have its own handler of this name, so anything that is not shaped as an approval is left alone.
        case [{"value": value} as decision] if set(decision) <= _DECISION_FIELDS:
            if not is_update or decision.get("approved") is True:
                return [{**decision, "value": as_input(value)}]
    return args
