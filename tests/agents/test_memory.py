"""An agent's system context, working memory and trace."""

import pytest

from stepwell import Operations
from stepwell.agents import memory_at
from tests.faults.models import Reply, call


@pytest.mark.slow
async def test_nothing_of_one_phases_working_memory_reaches_the_next_but_what_is_promoted(stage, provider):
    provider.script = [
        call("remember", hunch="PRIVATE hunch", finding="a shared finding"),
        call("remember", hunch="PRIVATE " * 100),
        Reply("PRIVATE thoughts"),
        call("remember", text="a draft"),
        "done",
    ]

    assert await stage.run("Phases") == ["memory_scope", "memory_scope", "a draft"]

    *researching, first, last = provider.requests
    assert researching[1].text.count("PRIVATE hunch") == 2  # its own call, and the memory
    assert "memory_budget" in researching[2].results[1]
    for request in (first, last):
        assert "PRIVATE" not in request.text
        assert all(words in request.text for words in ("Be kind.", "It was looked into.", "a shared finding"))

    story = await Operations(stage.client).story("test")
    hand_off = next(moment.seq for moment in story.journal if "hand_off" in moment.key)
    before, after = [await memory_at(stage.client, "test", seq) for seq in (hand_off - 1, hand_off)]
    assert (before.phase, before.working["hunch"], len(before.trace)) == ("research", "PRIVATE hunch", 3)
    assert (after.working, after.promoted, after.trace[:3]) == ({}, {"finding": "a shared finding"}, before.trace)
    assert (after.trace[3].arguments[0], after.system["rules"]["version"]) == ("It was looked into.", 1)
    assert story.state["_trace"].keys() == {"position", "digest"}
