"""Store the messages of a conversation. Each run adds one journal entry, which holds only what that run changed."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Self
from uuid import NAMESPACE_OID, uuid5

from sqlalchemy import Connection

from stepwell.protocol.keys import messages_key
from stepwell.protocol.values import Json
from stepwell.store import journal, scopes, transcript
from stepwell.store.journal import Entry

CONVERSATIONS_CHANNEL = "_conversations"
"""The state channel that has the number of each conversation's entries."""
UNDONE_CHANNEL = "_undone_runs"
"""The state channel that has the ids of the runs that were undone after they had added messages."""


@dataclass(frozen=True)
class Addition:
    """How a run's messages differ from those that it began with."""

    kept: int
    """How many of the earlier messages come first, unchanged. A history processor may have dropped the others."""
    messages: list[Json]
    new: int
    """How many messages, from the end, pydantic-ai counts as the run's own."""

    @classmethod
    def between(cls, before: list[Json], after: list[Json], new: int) -> Self:
        """Return what turns one list of messages into the other."""
        differences = (index for index, pair in enumerate(zip(before, after, strict=False)) if pair[0] != pair[1])
        kept = next(differences, min(len(before), len(after)))
        return cls(kept, after[kept:], new)


@dataclass(frozen=True)
class Head:
    """A conversation's latest entry, and the earliest that is needed to read it."""

    number: int
    first: int
    undone: list[str]
    """The ids of the runs whose messages are left out."""


def run_id_for(saga_id: str, run: str) -> str:
    """Return the id by which pydantic-ai knows a run, and which each of the run's messages has."""
    return str(uuid5(NAMESPACE_OID, ascii([saga_id, run])))


def without_runs(messages: list[Json], run_ids: Collection[str]) -> list[Json]:
    """Return the messages that are not from these runs."""
    return [message for message in messages if message.get("run_id") not in run_ids]


def entry_for(agent_name: str, conversation: str | None, scope: str, head: Head | None, addition: Addition) -> Entry:
    """Return the entry of a run that has gone on from `head`."""
    parent = head if addition.kept else None
    facts = {"conversation": conversation, "scope": scope, "kept": addition.kept, "new": addition.new}
    links = {"parent": parent and parent.number, "first": parent and parent.first}
    return Entry("messages", agent_name, arguments=facts | links, result=addition.messages)


def length_of(state: Mapping[str, Json], conversation: str) -> int:
    """Return how many entries a conversation has, with those of runs that were undone."""
    return int(state.get(CONVERSATIONS_CHANNEL, {}).get(conversation, 0))


def find_head(connection: Connection, saga_id: str, state: Mapping[str, Json], conversation: str) -> Head | None:
    """Return the entry of the conversation's latest run that stands."""
    for number in range(length_of(state, conversation), 0, -1):
        facts = journal.read(connection, saga_id, messages_key(conversation, number)).arguments
        if scopes.stands(connection, saga_id, facts["scope"]):
            return Head(number, facts["first"] or number, state.get(UNDONE_CHANNEL, []))
    return None


def read_messages(connection: Connection, saga_id: str, key: str, *, only_new: bool = False) -> list[Json]:
    """Return the messages as they were after the run whose entry has this key."""
    last = journal.read(connection, saga_id, key)
    facts, chain = last.arguments, [(last.arguments, last.result)]
    if facts["parent"] and not (only_new and facts["new"] <= len(last.result)):
        keys = [messages_key(facts["conversation"], number) for number in range(facts["first"], facts["parent"] + 1)]
        earlier = transcript.rows(connection, saga_id, keys)
        while parent := chain[-1][0]["parent"]:
            entry = earlier[messages_key(facts["conversation"], parent)]
            chain.append((entry.arguments, entry.result))
    messages: list[Json] = []
    for link, added in reversed(chain):
        messages[link["kept"] :] = added
    return messages[len(messages) - facts["new"] :] if only_new else messages
