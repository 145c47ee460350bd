"""Agents whose tool calls happen once. Only a worker that calls a model imports pydantic-ai."""

from stepwell.agents.agent import DurableAgent
from stepwell.agents.memory import Phase, SystemContext
from stepwell.agents.memory_history import Memory, memory_at
from stepwell.agents.results import RunResult, conversation_messages
from stepwell.agents.tools import Tool
from stepwell.execution.inline_steps import run_step, run_step_sync

__all__ = [
    "DurableAgent",
    "Tool",
    "RunResult",
    "conversation_messages",
    "run_step",
    "run_step_sync",
    "Phase",
    "SystemContext",
    "Memory",
    "memory_at",
]
