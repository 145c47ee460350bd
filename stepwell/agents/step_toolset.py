"""Offer steps and effects to pydantic-ai as tools."""

import copy
import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

from pydantic import PydanticUserError, TypeAdapter
from pydantic_ai import RunContext
from pydantic_ai.tools import GenerateToolJsonSchema, ToolDefinition
from pydantic_ai.toolsets import AbstractToolset, ToolsetTool
from pydantic_core import to_jsonable_python

from stepwell.agents.tool_calls import ToolCalls
from stepwell.agents.tools import Tool


@dataclass(frozen=True)
class _Validator:
    """Checks a model's arguments, and gives them by name, which is how pydantic-ai's hooks get them."""

    tool: Tool

    def validate_json(self, input: str | bytes | bytearray, *, allow_partial: Any = False, **options: Any) -> Any:
        context, extra = options.get("context"), options.get("extra")
        return self.tool.by_name(self.tool.arguments.model_validate_json(input, context=context, extra=extra))

    def validate_python(self, input: Any, *, allow_partial: Any = False, **options: Any) -> Any:
        # As JSON, since a strict type takes its value only from that.
        return self.validate_json(json.dumps(input, default=to_jsonable_python), **options)


@cache
def _definition_of(tool: Tool) -> ToolDefinition:
    """Describe a step as pydantic-ai describes a function."""
    parameters, returned = tool.arguments.model_json_schema(schema_generator=GenerateToolJsonSchema), None
    del parameters["title"]
    with suppress(PydanticUserError):
        adapter = TypeAdapter[Any](tool.step.hints.get("return", Any))
        returned = adapter.json_schema(mode="serialization", schema_generator=GenerateToolJsonSchema)
    return ToolDefinition(
        name=tool.name,
        description=tool.description,
        parameters_json_schema=parameters,
        return_schema=returned,
        sequential=True,
    )


class StepToolset(AbstractToolset[Any]):
    """The `tools` of a `DurableAgent`. They run one at a time, in the order in which the model calls them."""

    def __init__(self, tools: Mapping[str, Tool], tool_calls: ToolCalls) -> None:
        self._tools, self._tool_calls = tools, tool_calls

    @property
    def id(self) -> None:
        return None

    @property
    def label(self) -> str:
        return "the DurableAgent's tools"

    async def get_tools(self, ctx: RunContext[Any]) -> dict[str, ToolsetTool[Any]]:
        return {
            name: ToolsetTool(
                toolset=self,
                tool_def=copy.deepcopy(_definition_of(tool)),
                max_retries=ctx.max_retries,
                args_validator=_Validator(tool),
            )
            for name, tool in self._tools.items()
        }

    async def call_tool(
        self, name: str, tool_args: dict[str, Any], ctx: RunContext[Any], tool: ToolsetTool[Any]
    ) -> Any:
        return await self._tool_calls.call_step(self._tools[name], tool_args, ctx)
