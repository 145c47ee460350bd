"""An effect is never repeated blindly."""

import asyncio
import threading
from dataclasses import replace
from datetime import timedelta

import pytest
from pydantic import TypeAdapter
from temporalio.exceptions import CancelledError

from stepwell import Attempt, NotDone, Operations, Refused, SetupError, StepwellError, effect
from stepwell.protocol.values import digest
from stepwell.testing import eventually
from tests.apps.ledger import lines, switch
from tests.apps.outside import TIMING, Late, Lost, pay, pay_blind
from tests.conftest import failure_of
from tests.faults.temporal import events_of, reset, reset_points, worker_of
from tests.guarantees.chain import whole_chain


async def needs_attention(stage, saga_id="test"):
    await eventually(lambda: stage.database.status(saga_id) == "needs_attention")
    return (await Operations(stage.client).story(saga_id)).saga.attention


def with_steps(database, *steps):
    return replace(database, app=replace(database.app, steps=steps))


async def test_it_is_reserved_before_the_call_and_recorded_after_it_with_no_connection_held(stage, world):
    database, seen = stage.database, []

    async def look():
        busy = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND xact_start IS NOT NULL"
        seen.append((database.journal("test"), lines(database), database.value(f"{busy} AND pid <> pg_backend_pid()")))

    world.scripts["pay a"] = [look]
    assert await stage.run("Play", ["pay a"]) == ["receipt 1"]

    assert seen == [(["pay#1"], [], 0)]
    assert (lines(database), database.events()) == (["paid a"], ["Written.v1"])
    recorded = whole_chain(database)[1]
    assert (recorded.checkpoint["channel_values"]["last"], len(recorded.metadata["effects"])) == ("paid a", 1)
    facts = (await Operations(stage.client).story("test")).journal[1].arguments
    assert facts == {"request": digest(["a"]), "response": digest("receipt 1"), "source": "call"}


async def test_a_reset_and_a_second_start_repeat_nothing(stage, world):
    handle = await stage.start("Play", ["pay a", "mail b"])
    first = await handle.result()

    assert await (await reset(stage, "test", (await reset_points(handle))[0])).result() == first
    assert await stage.run("Play", ["pay a", "mail b"]) == first
    assert len(world.requests) == 2


async def test_each_effect_has_its_own_key_and_keeps_it(database, world):
    world.scripts["pay a"] = [Lost, Lost]
    await database.run(pay, "a")
    await database.run(pay, "b")
    await database.run(pay, "b", saga_id="other")

    assert world.log == ["pay a", "pay b", "pay b"]
    assert (len(world.sent("pay a")), len({key for _, key, _ in world.requests})) == (3, 3)


async def test_a_key_that_may_expire_before_the_retry_lands_is_not_trusted(database, world):
    brief = with_steps(database, pay.using(key_lifetime=TIMING["timeout"] + TIMING["settling"]))
    world.scripts["pay a"] = [Lost]

    with pytest.raises(StepwellError, match="waits for a person"):
        await brief.run(pay, "a")
    assert len(world.requests) == 1


async def test_without_a_key_a_lost_reply_is_looked_up_and_its_events_are_not_lost(database, world):
    world.scripts["pay a"] = [Lost]

    assert await database.run(pay_blind, "a") == "receipt 1"
    assert (len(world.requests), lines(database), database.events()) == (1, ["paid a"], ["Written.v1"])


async def test_a_no_counts_only_after_the_settling_time_past_the_deadline(database, world):
    world.scripts["pay a"] = [ConnectionResetError()]

    await database.run(pay_blind, "a")

    [(key, _), (same_key, _)] = world.sent("pay a")
    waited = database.value("SELECT sent_at - at FROM stepwell.effects, stepwell.journal WHERE seq = 1")
    assert (key, world.log, waited >= TIMING["timeout"] + TIMING["settling"]) == (same_key, ["pay a"], True)


@pytest.mark.slow
async def test_an_attempt_that_timed_out_and_lands_late_is_found_and_not_repeated(database, world):
    world.scripts["pay a"] = [Late(0.5)]

    await with_steps(database, pay_blind.using(settling=timedelta(seconds=60))).run(pay_blind, "a")

    assert (world.log, len(world.requests)) == (["pay a"], 1)


@pytest.mark.slow
async def test_a_verify_that_fails_is_not_a_no(database, world):
    world.scripts["pay a"], world.verify_error = [Lost], StepwellError("the credential was revoked")

    with pytest.raises(StepwellError, match="waits for a person: the credential"):
        await database.run(pay_blind, "a")
    assert len(world.requests) == 1


async def test_what_was_certainly_not_done_is_sent_again_no_sooner_than_asked(stage, world):
    world.scripts["mail a"] = [NotDone("slow down", retry_after=timedelta(seconds=1.5))]

    await stage.run("Play", ["mail a"])

    [(_, first), (_, second)] = world.sent("mail a")
    assert (world.log, second - first >= 1.5) == (["mail a"], True)


async def test_an_error_in_reading_the_reply_is_not_taken_for_a_failure(database, world):
    try:
        TypeAdapter(int).validate_python("x")
    except ValueError as error:
        world.scripts["pay a"] = [error]

    assert await database.run(pay, "a") == "receipt 1"


async def test_a_final_error_is_final_only_if_no_earlier_attempt_is_in_doubt(database, world):
    world.scripts["pay a"] = [StepwellError("bad credential")]
    world.scripts["pay b"] = [Lost, StepwellError("bad credential")]

    with pytest.raises(StepwellError, match="Effect pay failed: bad credential"):
        await database.run(pay, "a")
    assert await database.run(pay, "b") == "receipt 1"


@pytest.mark.slow
async def test_an_after_that_fails_is_tried_again_and_the_call_is_not(stage, world):
    switch(stage.database, "paid a", "refuse")
    handle = await stage.start("Play", ["mail a"])
    assert "mail#1 cannot be recorded" in (await needs_attention(stage))["reply:mail#1"]

    switch(stage.database, "paid a", None)
    await handle.result()
    assert (len(world.requests), lines(stage.database), stage.database.status("test")) == (1, ["paid a"], "completed")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fate", "word", "result", "ending", "requests"),
    [
        (Lost, "done", "by hand", ["by hand"], 1),
        (ConnectionResetError(), "retry", None, ["receipt 1"], 2),
        (ConnectionResetError(), "give_up", None, ["given_up"], 1),
    ],
)
async def test_with_no_key_and_no_verify_only_a_person_settles_it(stage, world, fate, word, result, ending, requests):
    world.scripts["mail a"] = [fate]
    handle = await stage.start("Play", ["try mail a"])
    assert "The outcome of mail#1 is unknown" in (await needs_attention(stage))["reply:mail#1"]
    # It looks again, and again, well past its settling time.
    past_it = "SELECT clock_timestamp() > deadline + interval '1.5 s' FROM stepwell.effects"
    await eventually(lambda: stage.database.value(past_it))
    assert len(world.requests) == 1

    assert await Operations(stage.client).resolve("test", word, result=result, by="ops") == "mail#1"

    assert (await handle.result(), len(world.requests)) == (ending, requests)
    assert lines(stage.database) == ([] if word == "give_up" else ["paid a"])
    assert (stage.database.status("test"), stage.database.events().count("SagaNeedsAttention.v1")) == ("completed", 1)


async def test_a_persons_word_is_checked(stage, world):
    world.scripts["mail a"] = [Lost]
    await stage.start("Play", ["mail a"])
    await needs_attention(stage)
    operations = Operations(stage.client)

    for word, options, why in [
        ("done", {}, r"needs the result that it would have returned \(string\)"),
        ("done", {"result": 5}, "valid string"),
        ("retry", {"key": "pay"}, "which of these you mean: mail#1"),
        ("retry", {"result": "x"}, "Only an effect that is done"),
    ]:
        with pytest.raises(SetupError, match=why):
            await operations.resolve("test", word, **options)
    assert not any(key.startswith("resolution") for key in stage.database.journal("test"))


@pytest.mark.slow
async def test_verify_overrules_a_person_who_says_no(stage, world):
    world.scripts["pay a"], world.verify_error = [Lost], OSError("down")
    handle = await stage.start("Play", ["pay_blind a"])
    await needs_attention(stage)
    world.verify_error = None
    await Operations(stage.client).resolve("test", "retry")

    assert (await handle.result(), len(world.requests)) == (["receipt 1"], 1)


async def test_undoing_passes_over_what_is_irreversible_and_says_that_it_stands(stage, world):
    await failure_of(stage.run("Play", ["add a", "pay b", "mail c", "add d", "refuse"]))

    assert world.log == ["pay b", "mail c", "repay b"]
    assert [line for line in lines(stage.database) if line[0] == "-"] == ["-d", "-a"]
    story = await Operations(stage.client).story("test")
    assert ([one.name for one in story.journal if one.kind == "standing"], story.saga.status) == (["mail"], "undone")
    whole_chain(stage.database)


async def test_a_refused_effect_is_not_undone(stage, world):
    world.scripts["pay b"] = [Refused("declined")]

    assert (await failure_of(stage.run("Play", ["pay a", "pay b"]))).message == "declined"
    assert world.log == ["pay a", "repay a"]


@pytest.mark.parametrize("name", ["pay", "pay_blind"])
async def test_a_cancel_during_the_call_waits_for_its_outcome_and_undoes_it_once(stage, world, name):
    async def until_undoing():
        await handle.cancel()
        await eventually(lambda: "saga:undoing" in stage.database.journal("test"))

    world.scripts["pay a"], world.scripts["repay a"] = [until_undoing], [Lost]
    handle = await stage.start("Play", ["add first", f"{name} a", "add never"])

    assert isinstance(await failure_of(handle), CancelledError)
    assert (world.log, lines(stage.database)) == (["pay a", "repay a"], ["+first", "paid a", "-first"])


async def test_an_undo_never_sends_what_is_known_not_to_have_happened(stage, world):
    world.scripts["pay a"] = [NotDone(retry_after=timedelta(hours=1))]
    handle = await stage.start("Play", ["pay a"])
    await eventually(lambda: stage.database.value("SELECT failures FROM stepwell.effects"))
    await handle.cancel()

    await failure_of(handle)
    assert (world.log, stage.database.status("test")) == ([], "undone")


async def test_an_unknown_outcome_holds_up_no_other_undo_once_a_person_is_asked(stage, world):
    world.scripts["mail b"] = [Lost]
    handle = await stage.start("Play", ["pay a", "mail b"])
    await needs_attention(stage)
    await handle.cancel()
    await eventually(lambda: "undo:pay#1" in stage.database.journal("test"))
    assert stage.database.status("test") == "needs_attention"

    await Operations(stage.client).resolve("test", "done", result="seen in the log")

    assert isinstance(await failure_of(handle), CancelledError)
    assert (world.log, stage.database.status("test")) == (["pay a", "mail b", "repay a"], "undone")


async def test_an_undo_that_is_refused_needs_attention_and_a_later_run_tries_anew(stage, world):
    world.scripts["repay b"] = [Refused("account_closed")]
    script = ["add a", "pay b", "refuse"]
    assert "undo:pay#1 failed: account_closed" in (await failure_of(stage.run("Play", script))).message
    assert lines(stage.database)[-1] == "-a"

    assert (await failure_of(stage.run("Play", script))).message == "scripted"
    assert (world.log, len({key for key, _ in world.sent("repay b")})) == (["pay b", "repay b"], 2)


async def test_a_call_that_the_workflow_gives_up_on_is_reported_if_it_happened(stage, world):
    async def outlast_the_workflow():
        await asyncio.sleep(0.6)

    world.scripts["mail a"] = [outlast_the_workflow]
    outcome = await stage.run("Play", ["within 0.4 mail a"])

    assert (outcome, world.log) in [(["receipt 1"], ["mail a"]), (["gave up"], [])]


@pytest.mark.parametrize(
    ("fate", "kind", "written"), [(None, "NeedsAttention", ["+a"]), (Refused("no"), "Refused", ["+a", "-a"])]
)
async def test_an_effect_is_a_point_of_no_return_only_if_it_happens(stage, world, fate, kind, written):
    world.scripts["wire b"] = [fate]

    assert (await failure_of(stage.run("Play", ["add a", "wire b", "refuse"]))).type == kind
    assert lines(stage.database) == written


async def test_a_thread_that_finishes_late_still_reports(database):
    release, calls = threading.Event(), []

    @effect(timeout=timedelta(seconds=1), settling=timedelta(0))
    def slow(attempt: Attempt) -> int:
        calls.append(attempt.key)
        release.wait(60)
        return 7

    database = with_steps(database, slow)
    with pytest.raises(StepwellError, match="waits for a person"):
        await database.run(slow, key="k")
    release.set()
    await eventually(lambda: database.value("SELECT finding FROM stepwell.effects"))

    assert (await database.run(slow, key="k"), len(calls)) == (7, 1)


async def test_an_attempt_that_lands_after_it_was_written_off_is_put_to_a_person(database):
    release, calls = threading.Event(), []

    @effect(timeout=timedelta(seconds=1), settling=timedelta(0))
    def slow(attempt: Attempt) -> None:
        calls.append(attempt.key)
        if len(calls) == 1:
            release.wait(60)

    @slow.verify
    def never(attempt: Attempt) -> None:
        raise NotDone

    await with_steps(database, slow).run(slow)
    release.set()

    await eventually(lambda: database.status("test") == "needs_attention")


async def test_a_long_call_heartbeats(stepwell_client, database, world):
    async def until_three_heartbeats():
        beats = set()

        async def look():
            beats.update(
                str(one.last_heartbeat_time) for one in (await handle.describe()).raw_description.pending_activities
            )
            return len(beats) > 2

        await eventually(look)

    patient = pay.using(timeout=timedelta(seconds=60))
    app = replace(stepwell_client.app, steps=[patient])
    world.scripts["pay a"] = [until_three_heartbeats]
    handle = await stepwell_client.start("Play", ["pay a"])

    async with worker_of(stepwell_client, app, max_heartbeat_throttle_interval=timedelta(seconds=0.5)):
        await handle.result()
    assert len(world.requests) == 1


def test_a_definition_that_cannot_work_is_refused_at_once():
    def call(attempt, amount): ...

    with pytest.raises(TypeError, match="irreversible, so it can have no undo"):
        effect(irreversible=True)(call).undo(lambda attempt, amount, result: None)
    with pytest.raises(TypeError, match=r"verify of call must take \(attempt, amount\)"):
        effect(call).verify(lambda attempt: None)
    with pytest.raises(ValueError, match="key_lifetime above zero"):
        effect(call).using(key_lifetime=timedelta(0))


async def test_a_cancel_is_heard_while_a_timed_out_effect_is_being_settled(stage, world):
    world.scripts["mail a"] = [Lost]
    handle = await stage.start("Play", ["until 1 mail a", "add b"])

    async def is_giving_up():
        return len(await events_of(handle, "TIMER_FIRED")) > 4

    await needs_attention(stage)
    await eventually(is_giving_up)
    await handle.cancel()
    await eventually(lambda: "saga:undoing" in stage.database.journal("test"))
    await Operations(stage.client).resolve("test", "done", result="seen")

    assert isinstance(await failure_of(handle), CancelledError)
    assert "+b" not in lines(stage.database)


async def test_a_repeatable_effect_is_not_undone_while_an_earlier_attempt_may_land(database, world):
    @effect(repeatable=True, timeout=timedelta(seconds=1), settling=timedelta(seconds=1))
    async def grant(attempt: Attempt) -> str:
        return await world.request(attempt, "grant", remembers_keys=False)

    @grant.undo
    async def revoke(attempt: Attempt, receipt: str) -> None:
        world.log.append("revoke")

    world.scripts["grant"] = [Late(0.9)]
    database = with_steps(database, grant)
    await database.run(grant)
    await database.undo()

    assert world.log == ["grant", "grant", "revoke"]
