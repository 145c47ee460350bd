"""Journal keys: how each is made, and read. They are stored, so no format may change."""

import re

DECISION = "decision:"
COMPLETION = "saga:completed"
FORK = "saga:fork"


def numbered_key(name: str, occurrence: int) -> str:
    return f"{name}#{occurrence}"


def given_key(name: str, key: str) -> str:
    return f"{name}@{key}"


def step_name_in(key: str) -> str:
    return key.partition("#")[0].partition("@")[0]


def is_request(key_or_id: str) -> bool:
    return key_or_id.startswith("request:")


def is_approval(pending_id: str) -> bool:
    return ":" not in pending_id


def pending_effect(key: str) -> str:
    return f"effect:{key}"


def reply_key(key: str) -> str:
    """Where the outcome of a request or an effect is recorded."""
    return f"reply:{key}"


def undo_try_key(key: str, number: int) -> str:
    """Undoing a request or an effect takes another one, which may be refused and tried anew."""
    return f"undo-{number}:{key}"


def undone_by(key: str) -> str | None:
    """The key that this one is a try at undoing, if it is."""
    found = re.match(r"undo-\d+:", key)
    return key[found.end() :] if found else None


def lost_effect_key(key: str) -> str:
    """Where the arguments of an effect are kept once a failover has lost its reservation."""
    return f"lost:{key}"


def lost_effect_in(key: str) -> str | None:
    return key.removeprefix("lost:") if key.startswith("lost:") else None


def orphan_key(key: str) -> str:
    """The key of a lost effect that its saga did not reach again. No call of a workflow has such a key."""
    name = step_name_in(key)
    return f"{name}#lost{key[len(name) :]}"


def is_orphan(key: str) -> bool:
    """Whether this is an `orphan_key`, or a try at undoing one."""
    key = undone_by(key) or key
    return key.startswith(f"{step_name_in(key)}#lost")


def lease_name_in(key: str) -> str:
    return key.split(":", 2)[2]
