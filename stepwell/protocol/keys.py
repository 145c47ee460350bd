"""Build and parse journal keys. Keys are stored, so no format may change."""

import re

DECISION = "decision:"
"""The prefix of the key that records an approval's decision. The approval's id follows it."""
COMPLETION = "saga:completed"
"""The key that records that a saga completed."""
FORK = "saga:fork"
"""The key that records that a saga was forked from another."""


def numbered_key(name: str, occurrence: int) -> str:
    """Return the key of a call that is identified by its occurrence, such as `charge#1`."""
    return f"{name}#{occurrence}"


def explicit_key(name: str, key: str) -> str:
    """Return the key of a call whose caller supplied a key, such as `charge@invoice-7`."""
    return f"{name}@{key}"


def step_name_in(key: str) -> str:
    """Return the name with which a `numbered_key` or a `explicit_key` begins."""
    return key.partition("#")[0].partition("@")[0]


def is_request(key_or_id: str) -> bool:
    """Return whether a journal key or a pending id belongs to a request."""
    return key_or_id.startswith("request:")


def is_approval(pending_id: str) -> bool:
    """Return whether something that a saga waits for is an approval. Every other pending id has a prefix."""
    return ":" not in pending_id


def progress_key(approval_id: str, number: int) -> str:
    """Return the key of one entry on the way to an approval's decision. The first holds the approval's terms."""
    return f"{DECISION}{approval_id}:{number}"


def pending_effect(key: str) -> str:
    """Return the id under which a saga lists an effect that it waits for."""
    return f"effect:{key}"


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
    return f"{name}#lost{key[len(name) :]}"


def is_orphan(key: str) -> bool:
    """Return whether a key is an `orphan_key`, or an attempt to undo one."""
    key = key_being_undone(key) or key
    return key.startswith(f"{step_name_in(key)}#lost")


def lease_name_in(key: str) -> str:
    """Return the lease's name from the journal key of a lease."""
    return key.split(":", 2)[2]
