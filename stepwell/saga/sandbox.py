"""Which modules a workflow sandbox shares with the worker, so that workflows import steps plainly and cheaply."""

import inspect
import sys
from collections.abc import Iterable
from dataclasses import fields, is_dataclass, replace
from typing import Any, get_args

from pydantic import BaseModel
from temporalio.worker import WorkflowRunner
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner

from stepwell.definitions.callables import innermost
from stepwell.definitions.registry import Registry

# A module whose asserts pytest has rewritten imports `_pytest`, and importing that anew takes longer than a whole saga.
_LIBRARIES = ("stepwell", "sqlalchemy", "psycopg", "asyncpg", "annotated_types", "opentelemetry", "_pytest")


def with_passthrough_modules(runner: WorkflowRunner, registry: Registry, workflows: Iterable[type]) -> WorkflowRunner:
    """Return a runner that passes through the modules of steps, states and their types, but none with a workflow."""
    if not isinstance(runner, SandboxedWorkflowRunner):
        return runner
    seen: set[type] = set()
    for step in registry.steps.values():
        _collect_types(step.hints.values(), seen)
    _collect_types(registry.states.values(), seen)
    _collect_types((model for handler in registry.handlers.values() for model in (handler.event, handler.reply)), seen)
    modules = {kind.__module__ for kind in seen}
    modules |= {innermost(step.function).__module__ for step in registry.steps.values()}
    modules |= {module for bundle in registry.bundles for module in bundle.modules}
    sandboxed = {workflow.__module__ for workflow in workflows} | {"__main__"}
    shared = {
        module
        for module in modules
        # A package is shared with all that is under it.
        if module in sys.modules and not any(f"{name}.".startswith(f"{module}.") for name in sandboxed)
    }
    return replace(runner, restrictions=runner.restrictions.with_passthrough_modules(*_LIBRARIES, *shared))


def _collect_types(hints: Iterable[Any], seen: set[type]) -> None:
    for hint in hints:
        _collect_types(get_args(hint), seen)
        if inspect.isclass(hint) and not get_args(hint) and hint not in seen:
            seen.add(hint)
            if issubclass(hint, BaseModel):
                _collect_types((field.annotation for field in hint.model_fields.values()), seen)
            elif is_dataclass(hint):
                _collect_types((field.type for field in fields(hint)), seen)
