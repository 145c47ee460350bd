"""Count the calls of each scope, which gives each call the same journal key in every run."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, Self

from stepwell.errors import StepwellError
from stepwell.protocol.keys import OUTERMOST, explicit_key, numbered_key
from stepwell.protocol.values import digest
from stepwell.text.escaping import printable

MAX_KEY_LENGTH = 200
# Callers' keys go into the header of continue-as-new. Past this many, only the step's name is kept, and no call of
# that step with a key is then reported as being off the workflow's path.
MAX_TRACKED_KEYS = 1000
# The characters that a scope's key would escape, which would make it hard to read.
_READABLE = str.maketrans("#@/:", "-...")


def check_key(given: object, what: str) -> str:
    """Return a caller's key as text. It is often made from input, so a bad one fails the workflow and not its task."""
    key = str(given)
    if not key or key != printable(key, MAX_KEY_LENGTH):
        raise StepwellError(f"The key given to {what} must be 1 to {MAX_KEY_LENGTH} printable characters.")
    return key


def scope_key_for(call_key: str) -> str:
    """Return the key of a scope that stands for one call. It is readable where that keeps it unique."""
    is_plain = "@" not in call_key and len(call_key) <= MAX_KEY_LENGTH
    readable = call_key.translate(_READABLE)
    return readable if is_plain else f"{readable[:150]}.{digest(call_key)[-16:]}"


@dataclass
class CallCounts:
    """The calls that the workflow has made in one scope. They are carried across continue-as-new while it is open."""

    scope: str = OUTERMOST
    numbered: Counter[str] = field(default_factory=Counter)
    """How often each name has been called without a key."""
    given: set[str] = field(default_factory=set)
    interrupted_approvals: dict[str, list[str]] = field(default_factory=dict)
    """The keys of undecided approvals, by a digest of name and subject, so that asking again resumes them."""

    def count(self, name: str, given: object = None) -> str:
        """Count a call, and return its key within the scope: made from the caller's key, or else from its number."""
        if given is None:
            self.numbered[name] += 1
            return numbered_key(name, self.numbered[name])
        key = check_key(given, name)
        self.given.add(explicit_key(name, key if len(self.given) < MAX_TRACKED_KEYS else ""))
        return explicit_key(name, key)

    def carry_over(self) -> dict[str, Any]:
        """Return the counts as JSON. The names are stored in histories, so none may change."""
        return {"counts": self.numbered, "given": sorted(self.given), "interrupted": self.interrupted_approvals}

    @classmethod
    def restore(cls, scope: str, carried: dict[str, Any]) -> Self:
        """Return the counts that `carry_over` gave."""
        return cls(scope, Counter(carried["counts"]), set(carried["given"]), carried["interrupted"])


@dataclass
class ScopeCounts:
    """What a run knows of its saga's inner scopes. Of those that have ended, only their number is carried over."""

    open: dict[str, CallCounts] = field(default_factory=dict)
    """The scopes that the run method has begun and not ended, in this run or an earlier one."""
    open_in_handlers: dict[str, str] = field(default_factory=dict)
    """The same for handlers, each with its message's id."""
    entered: set[str] = field(default_factory=set)
    """The keys that this run has used."""
    ended: int = 0
    """How many scopes the run method has ended."""
    ended_before: int = 0
    """How many it had when this run began."""

    def carry_over(self) -> dict[str, Any]:
        """Return the JSON for the next run, which is empty if the saga has had no scope."""
        counts = {key: scope.carry_over() for key, scope in self.open.items()}
        carried = {"open": counts, "handlers": self.open_in_handlers, "ended": self.ended}
        return {name: value for name, value in carried.items() if value}

    @classmethod
    def restore(cls, carried: dict[str, Any]) -> Self:
        """Return the counts that `carry_over` gave."""
        counts = {key: CallCounts.restore(key, scope) for key, scope in carried.get("open", {}).items()}
        ended = carried.get("ended", 0)
        return cls(counts, carried.get("handlers", {}), ended=ended, ended_before=ended)
