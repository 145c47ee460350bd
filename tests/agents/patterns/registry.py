"""The list of patterns, with what each is run on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from pydantic_ai import Agent

from stepwell.agents import Tool


@dataclass(frozen=True)
class Pattern:
    build: Callable[[], Agent]
    prompt: Any = "Go."
    options: dict[str, Any] = field(default_factory=dict)
    """The other arguments of the run."""
    steps: Sequence[Tool] = ()
    approves: Callable[[dict], bool] | None = None
    """What a person says to a call that has these arguments."""
    error: str | None = None
    """The class of the exception that the plain run raises."""


PATTERNS: dict[str, Pattern] = {}


def pattern(prompt="Go.", *, steps=(), approves=None, error=None, **options):
    def register(build):
        assert build.__name__ not in PATTERNS
        tools = [one if isinstance(one, Tool) else Tool(one) for one in steps]
        PATTERNS[build.__name__] = Pattern(build, prompt, options, tools, approves, error)
        return build

    return register
