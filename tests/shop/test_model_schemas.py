"""llama.cpp turns the schemas of a request into a grammar. If it cannot, it answers without one, and only logs that."""

import json

import pytest
from pydantic import ValidationError

from activities.agents import AGENTS
from activities.fields import MAX_TEXT_LENGTH
from activities.meeting_models import Plan
from activities.models import MAX_LINES
from activities.refund_models import Reading
from tests.apps.shop import order
from tests.shop.scripted import PLAN, agent_of, attending, play, settings_with
from workers.main import create_app
from workers.settings import Settings

# llama.cpp allows 2,000 repetitions, less for a rule that has rules within it.
MAX_REPETITIONS = 100


@pytest.fixture
def stepwell_app(postbox, provider):
    provider.script = play
    return create_app(Settings(**settings_with(postbox)))


def beyond_the_grammar(schema):
    """Yield each large bound, and each pattern: llama.cpp knows only a part of their syntax."""
    if isinstance(schema, list):
        for part in schema:
            yield from beyond_the_grammar(part)
    elif isinstance(schema, dict):
        for keyword, value in schema.items():
            is_bound = keyword in ("minItems", "maxItems", "minLength", "maxLength")
            if (is_bound and value > MAX_REPETITIONS) or (keyword == "pattern" and isinstance(value, str)):
                yield keyword, value
            yield from beyond_the_grammar(value)


async def test_every_schema_that_the_shop_sends_to_a_model_fits_the_grammar(shop, provider, postbox):
    await shop.run("OrderWorkflow", order(), id="order")
    async with shop.relay():
        meeting = await shop.start("MeetingWorkflow", {"request": "Ada wants to meet grace@example.com."})
        await attending(postbox)(shop, meeting)
    await shop.start("RefundWorkflow", {"order_id": "1", "customer_id": "ada", "message": "It broke."}, id="refund")
    await shop.waiting("refund")

    assert {agent_of(request) for request in provider.requests} == {agent.name for agent in AGENTS}
    assert list(beyond_the_grammar([json.loads(request.text) for request in provider.requests])) == []


def test_what_llama_cpp_is_known_to_drop_is_found():
    schema = {"properties": {"to": {"anyOf": [{"maxItems": 5000, "items": {"pattern": r"^[^\s]+$"}}]}}}

    assert [keyword for keyword, _ in beyond_the_grammar(schema)] == ["maxItems", "pattern"]


@pytest.mark.parametrize(
    ("model", "value", "error"),
    [
        (Reading, {"items": [{"sku": "MUG", "quantity": 1}] * (MAX_LINES + 1)}, "too_long"),
        (Plan, PLAN | {"topic": "x" * (MAX_TEXT_LENGTH + 1)}, "string_too_long"),
        (Plan, PLAN | {"invitees": ["x" * 250 + "@example.com"]}, "string_too_long"),
        (Plan, PLAN | {"invitees": ["grace hopper@example.com"]}, "string_pattern_mismatch"),
    ],
)
def test_a_limit_that_the_model_is_not_shown_still_holds(model, value, error):
    with pytest.raises(ValidationError, match=f"type={error}"):
        model.model_validate(value)
