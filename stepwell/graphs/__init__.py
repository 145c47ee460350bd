"""LangGraph programs whose steps happen once."""

from stepwell.errors import import_extra

import_extra("langgraph.graph", "graphs", "stepwell.graphs")

from stepwell.execution.inline_steps import run_step, run_step_sync  # noqa: E402
from stepwell.graphs.graph import DurableGraph  # noqa: E402

__all__ = ["DurableGraph", "run_step", "run_step_sync"]
