"""`Saga(watch=[...])` and `saga.watched`: a query reads the saga's state."""

import pytest
from temporalio.client import WorkflowQueryFailedError

from stepwell import App, Saga
from stepwell.saga.watched import WatchedChannels
from stepwell.testing import eventually
from tests.conftest import failure_of
from tests.saga.watching import Basket, Shopping, set_total, write_note

WATCH = ["total", "due", "note"]


@pytest.fixture
def stepwell_app():
    return App(task_queue="shopping", workflows=[Shopping], steps=[set_total, write_note], states=[Basket])


async def replies_in(handle):
    """Return the text of the history's events that hold the replies of local and regular activities."""
    events = (await handle.fetch_history()).events
    local = [event.marker_recorded_event_attributes for event in events]
    regular = [event.activity_task_completed_event_attributes for event in events]
    return "".join(map(str, [*local, *regular]))


async def test_a_query_sees_the_default_then_each_commit_and_then_the_undo(stepwell_worker):
    handle = await stepwell_worker.start(Shopping.run, WATCH)
    assert await handle.query("show", "total") == "Decimal('0.00')"

    await handle.execute_update("set_total", "12.50")
    assert await handle.query("show", "total") == "Decimal('12.50')"
    assert "ZoneInfo(key='Europe/Paris')" in await handle.query("show", "due")

    await handle.signal("end", "refuse")
    assert (await failure_of(handle)).type == "Refused"
    assert await handle.query("show", "total") == "Decimal('0.000')"


async def test_the_values_are_carried_across_continue_as_new(stepwell_worker):
    handle = await stepwell_worker.start(Shopping.run, WATCH)
    await handle.execute_update("set_total", "12.50")
    await handle.signal("end", "continue")

    async def has_continued():
        return (await handle.describe()).run_id != handle.result_run_id

    await eventually(has_continued)
    assert await handle.query("show", "total") == "Decimal('12.50')"
    assert "Europe/Paris" in await handle.query("show", "due")


async def test_only_watched_channels_enter_the_history_and_can_be_read(stepwell_worker):
    watching = await stepwell_worker.start(Shopping.run, WATCH, id="watching")
    plain = await stepwell_worker.start(Shopping.run, [], id="plain")
    for handle in (watching, plain):
        await handle.execute_update("set_total", "12.50")
        assert "card-4242" not in await replies_in(handle)

    assert "12.50" in await replies_in(watching)
    assert "channels" not in await replies_in(plain)
    with pytest.raises(WorkflowQueryFailedError, match="'card' is not watched"):
        await watching.query("show", "card")


async def test_a_large_value_fails_only_the_queries_that_read_it(stepwell_worker):
    handle = await stepwell_worker.start(Shopping.run, WATCH)
    await handle.execute_update("write_note", 100_000)
    await handle.execute_update("set_total", "12.50")

    with pytest.raises(WorkflowQueryFailedError, match="'note' is too large to watch: the limit is 4,000 bytes"):
        await handle.query("show", "note")
    assert await handle.query("show", "total") == "Decimal('12.50')"
    assert "xxxx" not in await replies_in(handle)

    await handle.execute_update("write_note", 3)
    assert await handle.query("show", "note") == "'xxx'"


async def test_a_run_with_other_input_does_not_show_the_first_sagas_state(stepwell_worker):
    first = await stepwell_worker.start(Shopping.run, WATCH)
    await first.execute_update("set_total", "12.50")
    await first.signal("end", "complete")
    await first.result()

    second = await stepwell_worker.start(Shopping.run, ["total"])
    await second.signal("end", "complete")
    assert (await failure_of(second)).type == "InputMismatch"
    assert await second.query("show", "total") == "Decimal('0.00')"


def test_a_late_reply_or_one_without_values_does_not_replace_newer_values():
    watched = WatchedChannels()
    watched.record({"seq": 5, "channels": {"note": "newer"}})
    watched.record({"seq": 4, "channels": {"note": "older"}})
    watched.record({"seq": 6})

    assert watched.read(Basket, "note") == "newer"


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"state": Basket, "watch": ["totl"]}, ValueError, "no channel 'totl' to watch. It has: total, due, note"),
        ({"state": Basket, "watch": "total"}, TypeError, r"Write watch=\['total'\]"),
        ({"watch": ["total"]}, TypeError, "needs a model"),
    ],
)
def test_a_mistake_in_watch_is_named(options, error, message):
    with pytest.raises(error, match=message):
        Saga(**options)
