"""Agents whose tool calls happen once. Only a worker that calls a model imports pydantic-ai."""

from stepwell.agents.agent import DurableAgent
from stepwell.agents.memory import Phase, SystemContext
from stepwell.agents.memory_history import Memory, memory_at
from stepwell.agents.tools import Tool

__all__ = ["DurableAgent", "Tool", "Phase", "SystemContext", "Memory", "memory_at"]
