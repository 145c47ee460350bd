"""Whoever called a workflow, an update or an activity can read the reason and the detail of its refusal."""

import asyncio
import copy
import json
import pickle
from datetime import timedelta
from enum import Enum
from pathlib import Path

import pytest
from temporalio import activity, workflow
from temporalio.api.failure.v1 import Failure
from temporalio.client import Client, WorkflowFailureError, WorkflowHistory, WorkflowUpdateFailedError
from temporalio.converter import DataConverter
from temporalio.exceptions import ApplicationError, ChildWorkflowError
from temporalio.worker import Replayer

from stepwell import App, Refused, Saga, StepwellError, Subtask, Transaction, step
from stepwell.protocol.values.errors import error_notes
from tests.apps.configured import new_key, readable
from tests.conftest import servers_of

REASON, DETAIL = "card: expired", "since May: ask for another"


class Declined(Refused):
    def __init__(self, *, code):
        super().__init__(REASON, DETAIL)
        self.code = code


@step
async def pay(tx: Transaction) -> None:
    raise Declined(code=51)


@step
async def reserve(tx: Transaction) -> None:
    pass


@reserve.undo
async def release(tx: Transaction, _: None) -> None:
    tx.update(undo_reason=tx.undo_reason)


@activity.defn
async def refuse() -> None:
    raise Declined(code=51)


def read(error):
    refused = Refused.find(error)
    return refused and [refused.reason, refused.detail]


@workflow.defn(sandboxed=False)
class Calls:
    """Does the first of its moves, and passes the others on to a child."""

    @workflow.run
    async def run(self, moves: list[str]) -> list | None:
        move, *rest = moves
        try:
            async with Saga(moves) as self.saga:
                await self.saga.run(reserve)
                await self.act(move, rest)
        except ChildWorkflowError as error:
            if move != "catch":
                raise
            return read(error)
        return None

    async def act(self, move, rest):
        match move:
            case "step":
                await self.saga.run(pay)
            case "activity":
                await workflow.execute_activity(refuse, start_to_close_timeout=timedelta(seconds=10))
            case "child" | "catch":
                await workflow.execute_child_workflow(Calls.run, rest)
            case "subtask":
                await self.saga.delegate(Subtask("part", Calls.run, rest))
            case "unrelated":
                try:
                    await self.saga.run(pay)
                except Refused:
                    raise ApplicationError("the fallback is broken", type="Broken")  # noqa: B904
            case "wait":
                await workflow.wait_condition(lambda: False)

    @workflow.update
    async def change(self, is_valid: bool) -> None:
        raise Declined(code=51)

    @change.validator
    def check(self, is_valid: bool) -> None:
        if not is_valid:
            raise Refused("invalid: plan")


@pytest.fixture
def key():
    return None


@pytest.fixture
def stepwell_app(key, monkeypatch):
    if key:
        monkeypatch.setenv("STEPWELL_MASTER_KEYS", key)
    return App(workflows=[Calls], steps=[pay, reserve], activities=[refuse])


async def failure(handle):
    with pytest.raises(WorkflowFailureError) as caught:
        await handle.result()
    return caught.value


async def without_plugin(harness):
    client = await Client.connect(servers_of(harness)["TEMPORAL_ADDRESS"], namespace=harness.client.namespace)
    return client.get_workflow_handle("test")


@pytest.mark.parametrize("moves", ["step", "activity", "child child step", "child activity", "subtask step"])
async def test_a_client_reads_the_refusal_with_or_without_the_plugin(stepwell_worker, moves):
    async with stepwell_worker.relay():
        error = await failure(await stepwell_worker.start(Calls.run, moves.split()))

    assert read(error) == read(error.cause) == [REASON, DETAIL]
    assert read(await failure(await without_plugin(stepwell_worker))) == [REASON, DETAIL]


async def test_other_languages_get_json_details_and_the_same_message(stepwell_worker):
    handle = await stepwell_worker.start(Calls.run, ["step"])
    await failure(handle)
    sent = (await handle.fetch_history()).events[-1].workflow_execution_failed_event_attributes.failure

    [payload] = sent.application_failure_info.details.payloads
    assert (payload.metadata["encoding"], json.loads(payload.data)) == (
        b"json/plain",
        {"reason": REASON, "detail": DETAIL},
    )
    assert (sent.application_failure_info.type, sent.message) == ("Refused", f"{REASON}: {DETAIL}")


async def test_a_later_run_of_the_parent_fails_with_the_same_refusal(stepwell_worker):
    for _ in range(2):
        assert read(await failure(await stepwell_worker.start(Calls.run, ["child", "step"]))) == [REASON, DETAIL]


@pytest.mark.parametrize("key", [None, new_key()], ids=["clear", "encrypted"])
async def test_an_updates_caller_reads_the_refusal(stepwell_worker):
    handle = await stepwell_worker.start(Calls.run, ["wait"])

    for is_valid, expected in [(True, [REASON, DETAIL]), (False, ["invalid: plan", ""])]:
        with pytest.raises(WorkflowUpdateFailedError) as caught:
            await handle.execute_update(Calls.change, is_valid)
        assert read(caught.value) == expected


async def test_a_parent_reads_its_childs_refusal_and_records_it_as_its_cause(stepwell_worker):
    handle = await stepwell_worker.start(Calls.run, ["catch", "child", "step"])

    assert await handle.result() == [REASON, DETAIL]
    cause = stepwell_worker.database.value("SELECT cause FROM stepwell.sagas WHERE id = 'test'")
    assert cause == {"kind": "refused", "reason": REASON, "detail": DETAIL}
    plugin = stepwell_worker.app.plugin("postgresql://unused")
    await Replayer(workflows=[Calls], plugins=[plugin]).replay_workflow(await handle.fetch_history())


async def test_a_parent_whose_childs_refusal_the_release_recorded_replays(stepwell_app):
    text = (Path(__file__).parent / "histories" / "parent-of-refused-child.json").read_text()
    replayer = Replayer(workflows=[Calls], plugins=[stepwell_app.plugin("postgresql://unused")])

    assert (await replayer.replay_workflow(WorkflowHistory.from_json("test", text))).replay_failure is None


@pytest.mark.parametrize("moves", ["unrelated", "child unrelated"])
async def test_a_failure_that_was_raised_while_a_refusal_was_handled_is_no_refusal(stepwell_worker, moves):
    assert read(await failure(await stepwell_worker.start(Calls.run, moves.split()))) is None
    cause = stepwell_worker.database.value("SELECT cause FROM stepwell.sagas WHERE id = 'test'")
    assert (cause["kind"], cause["reason"]) == ("failed", "Broken")


@pytest.mark.parametrize("key", [new_key()], ids=["encrypted"])
@pytest.mark.parametrize("moves", ["step", "child activity"])
async def test_with_encryption_only_a_client_with_the_key_reads_the_reason(stepwell_worker, moves):
    assert read(await failure(await stepwell_worker.start(Calls.run, moves.split()))) == [REASON, DETAIL]

    handle = await without_plugin(stepwell_worker)
    assert Refused.find(await failure(handle)).reason == "unreadable"
    history = readable(b"".join(event.SerializeToString() for event in (await handle.fetch_history()).events))
    assert b"expired" not in history and b"since May" not in history


@pytest.mark.parametrize(
    ("message", "expected"), [("sold_out", ["sold_out", ""]), ("rejected: by ops: no", ["rejected", "by ops: no"])]
)
def test_a_refusal_that_has_only_a_message_is_read_from_it(message, expected):
    assert read(WorkflowFailureError(cause=ApplicationError(message, type="Refused"))) == expected


def test_other_errors_are_no_refusal():
    caused = RuntimeError("a bug")
    caused.__cause__ = Refused("no")
    mixed = ExceptionGroup("", [Refused("no"), KeyError()])

    for error in (None, caused, mixed, asyncio.CancelledError(), StepwellError("no"), ApplicationError("Refused: no")):
        assert Refused.find(error) is None
    assert read(ExceptionGroup("", [Refused("first"), Refused("second")])) == ["first", ""]


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda error: pickle.loads(pickle.dumps(error))])
def test_a_copy_keeps_everything(clone):
    error = Declined(code=51)
    copied = clone(error)

    assert (type(copied), str(copied), vars(copied)) == (Declined, str(error), vars(error))
    assert str(clone(Refused("a", "b"))) == "Refused: a: b"


async def test_a_subclass_keeps_its_own_details_first_and_a_long_detail_whole():
    error, sent = Refused(REASON, "x" * 2000), Failure()
    error._details = ({"code": 51},)
    await DataConverter.default.encode_failure(error, sent)
    received = await DataConverter.default.decode_failure(sent)

    assert (received.details[0], read(received)) == ({"code": 51}, [REASON, "x" * 2000])


def test_the_journal_stores_a_refusals_reason_only_once():
    assert error_notes(Refused(REASON, DETAIL)) is None


def test_an_enum_stands_for_its_value():
    reason = Enum("Why", {"LIMIT": "limit"}, type=str).LIMIT

    assert Refused(reason).reason == reason == "limit"
