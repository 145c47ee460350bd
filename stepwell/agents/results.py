"""What a run gives besides its output: its usage, and its messages, which stay in Postgres until they are asked for."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Generic, TypeVar

from sqlalchemy import Connection
from temporalio.client import Client

from stepwell.agents import conversations
from stepwell.agents.inputs import adapter_for
from stepwell.errors import SetupError, StepwellError
from stepwell.ops.operations import runtime_of
from stepwell.protocol.agents import AgentOutcome, MessagesCall
from stepwell.protocol.keys import messages_key
from stepwell.protocol.messages import Reply
from stepwell.protocol.names import messages_activity
from stepwell.protocol.values import Json, as_text
from stepwell.saga.run_state import current_run
from stepwell.store import queries, transcript

if TYPE_CHECKING:
    from pydantic_ai.messages import ModelMessage
    from pydantic_ai.usage import RunUsage

Output = TypeVar("Output")


@dataclass(frozen=True)
class RunResult(Generic[Output]):
    """The result of an agent's run, as `DurableAgent.run_with_result` returns it.

    Attributes:
        output: The agent's output.
    """

    output: Output
    _agent_name: str = field(repr=False)
    _outcome: AgentOutcome = field(repr=False)

    @property
    def usage(self) -> "RunUsage":
        """The run's requests, tool calls and tokens, as pydantic-ai counts them."""
        self._require_recorded()
        usage: RunUsage = adapter_for("usage").validate_python(self._outcome.usage)
        return usage

    async def all_messages(self) -> "list[ModelMessage]":
        """Read the run's messages, after those that it went on from. They are added to the workflow's history.

        Returns:
            The messages, which a later run can take as its `message_history`.

        Raises:
            StepwellError: They are too large for the history, or have been pruned.
        """
        return await self._read(only_new=False)

    async def new_messages(self) -> "list[ModelMessage]":
        """Read only the run's own messages, as `all_messages` does.

        Returns:
            The messages.
        """
        return await self._read(only_new=True)

    async def _read(self, *, only_new: bool) -> "list[ModelMessage]":
        self._require_recorded()
        call = MessagesCall(self._outcome.messages_key or "", only_new)
        activity = messages_activity(self._agent_name)
        reply = await current_run().dispatcher.call(activity, call, Reply, "Read the run's messages")
        if reply.cause:
            raise reply.cause.as_error()
        return _parse(reply.result)

    def _require_recorded(self) -> None:
        if not self._outcome.messages_key:
            raise StepwellError(f"This run of {self._agent_name} was begun by a call that keeps only its output.")


async def conversation_messages(client: Client, saga_id: str, conversation: str) -> "list[ModelMessage]":
    """Return the messages of one of a saga's conversations, from outside its workflow.

    Args:
        client: A Temporal client that has the `Stepwell` plugin.
        saga_id: The saga's workflow id.
        conversation: The name that its runs were given.

    Returns:
        The messages that the next run would go on from. The list is empty before the first run has ended.

    Raises:
        SetupError: The client lacks the plugin, or the saga is unknown, archived or forgotten.
    """

    def read(connection: Connection) -> list[Json]:
        saga = queries.origin(connection, saga_id)
        if not saga or saga.retired:
            raise SetupError(f"There is no saga {saga_id}, or it has been archived or forgotten.")
        head = conversations.find_head(connection, saga_id, transcript.state(connection, saga_id), conversation)
        if not head:
            return []
        stored = conversations.read_messages(connection, saga_id, messages_key(conversation, head.number))
        return conversations.without_runs(stored, head.undone)

    return _parse(await runtime_of(client).database.run(read))


def _parse(messages: list[Json]) -> "list[ModelMessage]":
    return list(adapter_for("message_history").validate_json(as_text(messages)))
