"""Graphs in the patterns that LangGraph's docs teach. They know nothing of Stepwell."""

from tests.graphs.patterns import agents, control, functional, interrupts, state, subgraphs  # noqa: F401
from tests.graphs.patterns.registry import PATTERNS, Pattern

__all__ = ["PATTERNS", "Pattern"]
