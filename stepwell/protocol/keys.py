"""Build and parse journal keys. Keys are stored, so no format may change.

A call's key is its step's name with a number, `charge#1`, or with its caller's key, `charge@invoice-7`. In a message
handler a number is followed by the message's id, `charge#1@update-42`. In a graph it is followed by the task,
`charge#1@pay:2`. In a scope, the scope's key comes first: `period-3/charge#1`.
The keys of what follows from a call have a prefix before all of that: `undo:period-3/charge#1`.
"""

import re

OUTERMOST = ""
"""The key of the outermost scope, which is the saga."""

DECISION = "decision:"
"""The prefix of the key that records an approval's decision. The approval's id follows it."""
COMPLETION = "saga:completed"
"""The key that records that a saga completed."""
FORK = "saga:fork"
"""The key that records that a saga was forked from another."""

# A scope's key and a message's id have none of the characters by which the other parts of a key are found.
_SCOPED = re.compile(r"(?:(?:undo|reply|lost|withdraw|undo-\d+):)*([^:#@/]+)/")
_ESCAPES = {ord(character): f"%{ord(character):02X}" for character in "%:#@/"}


def escaped(given: str) -> str:
    """Return a scope's key or a message's id as it is stored, and as it appears in journal keys."""
    return given.translate(_ESCAPES)


def in_scope(scope: str, key: str) -> str:
    """Return a key as it is inside a scope."""
    return f"{scope}/{key}" if scope else key


def scope_in(key: str) -> str:
    """Return the key of the scope that a call, or its reply or undo, belongs to."""
    scoped = _SCOPED.match(key)
    return scoped[1] if scoped else OUTERMOST


def without_scope(key: str) -> str:
    """Return a call's key without the scope that `in_scope` put before it."""
    return key.removeprefix(f"{scope_in(key)}/")


def status_key(scope: str, status: str) -> str:
    """Return the key that records that a scope, or the saga, was `opened`, `completed`, `undoing` or `undone`."""
    return f"{scope}/scope:{status}" if scope else f"saga:{status}"


def handler_key(name: str, occurrence: int, message_id: str) -> str:
    """Return the key of a call that is identified by its occurrence in the handler of one message."""
    return f"{numbered_key(name, occurrence)}@{message_id}"


def numbered_key(name: str, occurrence: int) -> str:
    """Return the key of a call that is identified by its occurrence, such as `charge#1`."""
    return f"{name}#{occurrence}"


def explicit_key(name: str, key: str) -> str:
    """Return the key of a call whose caller supplied a key, such as `charge@invoice-7`."""
    return f"{name}@{key}"


def step_name_in(key: str) -> str:
    """Return the name with which a `numbered_key` or a `explicit_key` begins."""
    return without_scope(key).partition("#")[0].partition("@")[0]


def is_request(key_or_id: str) -> bool:
    """Return whether a journal key or a pending id belongs to a request."""
    return without_scope(key_or_id).startswith("request:")


def is_approval(pending_id: str) -> bool:
    """Return whether something that a saga waits for is an approval. Every other pending id has a prefix."""
    return ":" not in pending_id


def progress_key(approval_id: str, number: int) -> str:
    """Return the key of one entry on the way to an approval's decision. The first holds the approval's terms."""
    return f"{DECISION}{approval_id}:{number}"


def pending_effect(key: str) -> str:
    """Return the id under which a saga lists an effect that it waits for."""
    return f"effect:{key}"


def pending_lease(key: str) -> str:
    """Return the id by which a saga that waits for a lease is woken."""
    return f"waiter:{key}"


def reply_key(key: str) -> str:
    """Return the key that records the outcome of a request or an effect."""
    return f"reply:{key}"


def undo_attempt_key(key: str, number: int) -> str:
    """Return the key of one attempt to undo a request or an effect.

    Attempts are numbered because the undo is itself a request or an effect, which may be refused and attempted again.
    """
    return f"undo-{number}:{key}"


def key_being_undone(key: str) -> str | None:
    """Return the original key inside an `undo_attempt_key`, or `None` for any other key."""
    prefix = re.match(r"undo-\d+:", key)
    return key[prefix.end() :] if prefix else None


def lost_effect_key(key: str) -> str:
    """Return the key that stores an effect's arguments after a failover has lost its reservation."""
    return f"lost:{key}"


def lost_effect_in(key: str) -> str | None:
    """Return the original key inside a `lost_effect_key`, or `None` for any other key."""
    return key.removeprefix("lost:") if key.startswith("lost:") else None


def orphan_key(key: str) -> str:
    """Return the key for a lost effect that its saga did not reach again. No call from a workflow has such a key."""
    name = step_name_in(key)
    return in_scope(scope_in(key), f"{name}#lost{without_scope(key)[len(name) :]}")


def is_orphan(key: str) -> bool:
    """Return whether a key is an `orphan_key`, or an attempt to undo one."""
    key = key_being_undone(key) or key
    return without_scope(key).startswith(f"{step_name_in(key)}#lost")


def lease_name_in(key: str) -> str:
    """Return the lease's name from the journal key of a lease."""
    return key.split(":", 2)[2]


def graph_run_key(scope: str, graph: str) -> str:
    """Return the key that records that a graph began to run. A scope has at most one such run."""
    return in_scope(scope, numbered_key(f"graph:{graph}", 1))


def is_graph_run(key: str) -> bool:
    """Return whether a key is a `graph_run_key`."""
    return without_scope(key).startswith("graph:")


def agent_run_key(scope: str, agent: str) -> str:
    """Return the key that records that an agent began to run. A scope has at most one such run."""
    return in_scope(scope, numbered_key(f"agent:{agent}", 1))


def messages_key(conversation: str, number: int) -> str:
    """Return the key that holds what one run added to a conversation. It is in no scope, and so is not pruned."""
    return numbered_key(f"messages:{escaped(conversation)}", number)


def round_key(run: str, number: int) -> str:
    """Return the key that records how one round of a graph's or an agent's run ended."""
    return in_scope(scope_in(run), numbered_key("round:", number))


def task_key(name: str, occurrence: int, location: str) -> str:
    """Return the key of a call that is identified by its occurrence in one task of a graph."""
    return f"{numbered_key(name, occurrence)}@{location}"


def own_thread_id(saga_id: str, scope: str) -> str:
    """Return the thread of a graph's run that was given none."""
    return f"graph:{saga_id}/{scope}" if scope else f"graph:{saga_id}"
