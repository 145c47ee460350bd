"""Agents in the patterns that pydantic-ai's docs teach. Only those that have steps know of Stepwell."""

from tests.agents.patterns import deferred, guards, hooks, models, outputs, prompts, steps, tools, toolsets  # noqa: F401
from tests.agents.patterns.registry import PATTERNS, Pattern

__all__ = ["PATTERNS", "Pattern"]
