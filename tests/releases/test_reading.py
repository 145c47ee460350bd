"""The current code reads a database and an archive that the release wrote."""

import json

import pytest
from langgraph.checkpoint.postgres import PostgresSaver
from sqlalchemy import create_engine, make_url
from typer.testing import CliRunner

from stepwell import Stepwell
from stepwell.cli.main import cli
from tests.releases.recorded import V1, shown

ARCHIVED = "quote-archived"

both = pytest.mark.parametrize("recording", ["clear", "encrypted"])
pytestmark = pytest.mark.usefixtures("stepwell_database")


def stepwell(*words, status=0):
    """In this process, since a new one for each saga would take a minute."""
    done = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done.stdout


def without_new_fields(now, then):
    """Later versions may print more. The user's own values must be exactly the same."""
    if isinstance(now, dict) and isinstance(then, dict):
        exact = ("state", "changed", "arguments")
        return {key: now[key] if key in exact else without_new_fields(now[key], then[key]) for key in now.keys() & then}
    if isinstance(now, list) and isinstance(then, list) and len(now) == len(then):
        return list(map(without_new_fields, now, then))
    return now


def check_show(saga_id, then):
    assert without_new_fields(json.loads(stepwell("show", saga_id, "--json")), then) == then


def check_audit(recording):
    report = json.loads(stepwell("audit", "--against", V1 / recording / "digest.txt", "--json"))
    assert (report["checked"], report["problems"]) == (len(shown(recording)), {})


def check_checkpoints(url, recording, stories):
    """With the saver as it comes, unless there is something to decrypt."""
    engine = create_engine(make_url(url).set(drivername="postgresql+psycopg"))
    try:
        with PostgresSaver.from_conn_string(url) as saver:
            if recording == "encrypted":
                saver = PostgresSaver(saver.conn, serde=Stepwell(engine).serializer())
            for saga_id, story in stories.items():
                found = list(saver.list({"configurable": {"thread_id": saga_id}}))[::-1]
                assert len(found) == len(story["journal"]), saga_id
                state = {}
                for one, moment in zip(found, story["journal"], strict=True):
                    state |= moment["changed"]
                    assert one.checkpoint["id"] == moment["checkpoint_id"]
                    assert (one.metadata["sequence"], one.metadata["journal_key"]) == (moment["seq"], moment["key"])
                    assert one.checkpoint["channel_values"] == state
    finally:
        engine.dispose()


@both
def test_show_holds_all_that_the_release_printed(recording):
    for saga_id, then in shown(recording).items():
        check_show(saga_id, then)


@both
def test_the_audit_passes_alone_and_against_the_digest_that_the_release_made(recording):
    stepwell("audit")
    check_audit(recording)


def test_the_audit_still_finds_an_edit_to_a_row_of_the_release(stepwell_database):
    stepwell_database.sql("""UPDATE stepwell.journal SET result = '"1"' WHERE saga_id = 'quote-completed'""")
    assert list(json.loads(stepwell("audit", "--json", status=1))["problems"]) == ["quote-completed"]


@both
def test_langgraph_reads_every_checkpoint(stepwell_database, recording):
    stories = {saga_id: story for saga_id, story in shown(recording).items() if saga_id != ARCHIVED}
    check_checkpoints(stepwell_database.url, recording, stories)


@both
def test_an_archive_restores(stepwell_database, recording):
    then = shown(recording)[ARCHIVED]
    assert stepwell_database.journal(ARCHIVED) == []

    stepwell("restore", ARCHIVED)

    assert stepwell_database.journal(ARCHIVED) == [moment["key"] for moment in then["journal"]]
    check_show(ARCHIVED, then)
    check_checkpoints(stepwell_database.url, recording, {ARCHIVED: then})
    check_audit(recording)


@both
def test_the_finished_sagas_of_the_release_can_be_archived(stepwell_database, recording):
    stepwell("prune", "--keep-days", 0)

    assert stepwell_database.journal("quote-refused" if recording == "encrypted" else "purchase-refused") == []
    for saga_id, then in shown(recording).items():
        check_show(saga_id, then)
    check_audit(recording)
