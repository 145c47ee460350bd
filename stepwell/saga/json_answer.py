"""The answer to an approval whose schema only an activity can check, as a graph's or an agent's is."""

import json
from functools import lru_cache
from typing import Any

from pydantic import BaseModel, Field, field_validator
from temporalio import workflow

from stepwell.protocol.answers import AnyAnswer
from stepwell.protocol.values import Json, as_text


def json_answer(schema: dict[str, Any], default: Json) -> type[BaseModel]:
    """Return a model that takes any JSON, and shows this schema to the person who decides."""
    with workflow.unsafe.sandbox_unrestricted():
        return _answer_model(as_text(schema), as_text(default))


@lru_cache(maxsize=256)
def _answer_model(schema_text: str, default_text: str) -> type[BaseModel]:
    default = json.loads(default_text)

    class Answer(AnyAnswer):
        root: Any = Field(default=default)

        @field_validator("root", mode="before")
        @classmethod
        def _accept(cls, value: Any) -> Any:
            return value  # With a validator, the approvals page does not hold values to the schema.

        @classmethod
        def model_json_schema(cls, *_: Any, **__: Any) -> dict[str, Any]:
            return dict(json.loads(schema_text), default=default)

    return Answer
