"""Put an interrupt or a breakpoint to a person, as an approval."""

import json
from datetime import timedelta
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, Field, RootModel, field_validator
from temporalio import workflow

from stepwell.protocol.graphs import Pause
from stepwell.protocol.values import Json, as_text
from stepwell.saga.approval import Approvals
from stepwell.saga.call_tracker import CallTracker


async def ask(tracker: CallTracker, pause: Pause, key: str, timeout: timedelta | None) -> Json:
    """Wait for a pause to be approved, and return what its `interrupt()` is to return."""
    model = None
    if pause.interrupt_id:
        with workflow.unsafe.sandbox_unrestricted():
            model = _answer_model(as_text(pause.schema or {}), as_text(pause.default))
    # A graph may pause for what a model chose, so a decision has to name what it is for.
    approvals = Approvals(tracker)
    decision = await approvals.wait(pause.name, pause.subject, timeout, require_id=True, key=key, answer=model)
    if not model:
        return None
    return pause.default if decision.value.root is True else decision.value.root


@lru_cache(maxsize=256)
def _answer_model(schema_text: str, default_text: str) -> type[BaseModel]:
    """Return a model that takes any JSON, and shows the interrupt's schema. LangGraph does the validating."""
    default = json.loads(default_text)

    class Answer(RootModel[Any]):
        root: Any = Field(default=default)

        @field_validator("root", mode="before")
        @classmethod
        def _accept(cls, value: Any) -> Any:
            return value  # With a validator, the approvals page does not hold values to the schema.

        @classmethod
        def model_json_schema(cls, *_: Any, **__: Any) -> dict[str, Any]:
            return dict(json.loads(schema_text), default=default)

    return Answer
