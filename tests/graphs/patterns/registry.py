"""The list of patterns, with what each is run on."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Pattern:
    build: Callable[[], Any]
    """Returns a new graph, so that no cache, store or counter is shared between two runs of the pattern."""
    turns: tuple[Any, ...]
    """The input of each run on the thread."""
    answer: Callable[[Any], Any] = lambda question: True
    options: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    """The class of the exception that the last turn raises."""


PATTERNS: dict[str, Pattern] = {}


def pattern(*turns, **settings):
    def register(build):
        assert build.__name__ not in PATTERNS
        PATTERNS[build.__name__] = Pattern(build, turns, **settings)
        return build

    return register
