"""The email effect, against a real SMTP server."""

from dataclasses import replace

import pytest

from activities.mail import Email, send_email
from stepwell import Operations, Refused, StepwellError
from stepwell.testing import eventually
from tests.apps.greet import HELLO, app, mailing
from tests.conftest import ROOT, command, servers_of
from tests.faults.smtp import HANG_UP, smtp_server


@pytest.fixture
def stepwell_app(postbox):
    return mailing(postbox.url)


async def test_peoples_text_stays_text(stepwell_database, postbox):
    odd = Email(
        to=[" ada@example.com "], subject="Grüße\r\nBcc: eve@example.com\0", body="Line\n.\nQUIT ☕" + "x" * 2000
    )

    await stepwell_database.run(send_email, odd)

    [message] = postbox.messages
    assert (message["Subject"], message["Bcc"]) == ("Grüße Bcc: eve@example.com", None)
    assert message.get_content().replace("\r", "").rstrip() == odd.body


@pytest.mark.parametrize("address", ["nobody", "a@example.com\nBcc: eve@example.com", "a@b.c, d@e.f", "", "a@"])
async def test_an_address_that_is_not_one_is_refused(stepwell_database, postbox, address):
    with pytest.raises(Refused, match="undeliverable"):
        await stepwell_database.run(send_email, HELLO.model_copy(update={"to": [address]}))
    assert postbox.messages == []


async def test_a_temporary_failure_is_retried_and_a_refusal_is_final(stepwell_database, postbox):
    postbox.fates = ["451 Try later", None, "550 No"]

    await stepwell_database.run(send_email, HELLO)
    with pytest.raises(Refused, match="550"):
        await stepwell_database.run(send_email, HELLO)
    assert len(postbox.messages) == 1


async def test_recipients_that_are_refused_while_others_are_taken_are_recorded(stepwell_database, postbox):
    postbox.recipient_fates = {"gone@example.com": ["550 No such user"], "full@example.com": ["452 Mailbox full"]}
    email = HELLO.model_copy(update={"to": ["gone@example.com", "ada@example.com", "full@example.com"]})

    refused = await stepwell_database.run(send_email, email)

    expected = [
        {"address": "gone@example.com", "code": 550, "reply": "No such user"},
        {"address": "full@example.com", "code": 452, "reply": "Mailbox full"},
    ]
    assert ([dict(one) for one in refused], postbox.deliveries) == (expected, [(["ada@example.com"], False, False)])
    assert await stepwell_database.run(send_email, HELLO) is None
    assert stepwell_database.sql("SELECT type, payload->'recipients' FROM stepwell.outbox") == [
        ("RecipientsRefused.v1", expected)
    ]


@pytest.mark.parametrize("fate", ["450 Greylisted", "421 Closing", HANG_UP])
async def test_a_failure_before_the_content_counts_as_not_sent_and_is_retried(stepwell_database, postbox, fate):
    postbox.recipient_fates = {"ada@example.com": [fate]}

    await stepwell_database.run(send_email, HELLO)

    assert postbox.deliveries == [(["ada@example.com"], False, False)]


async def test_an_address_that_is_given_twice_is_named_once(stepwell_database, postbox):
    postbox.recipient_fates = {"ada@example.com": ["450 Greylisted"] * 2}

    await stepwell_database.run(send_email, HELLO.model_copy(update={"to": ["ada@example.com", " ada@example.com"]}))

    assert postbox.deliveries == [(["ada@example.com"], False, False)]


async def test_a_line_that_begins_with_from_arrives_as_it_was_written(stepwell_database, postbox):
    await stepwell_database.run(send_email, Email(to=["ada@bücher.example"], subject="Hi", body="From nine to ten."))

    assert postbox.messages[0].get_content().strip() == "From nine to ten."


@pytest.mark.slow
async def test_a_server_that_cannot_be_reached_counts_as_not_sent(stepwell_database):
    with smtp_server() as gone:
        database = replace(stepwell_database, app=mailing(gone.url))

    with pytest.raises(StepwellError, match="cannot reach the mail server"):
        await database.run(send_email, HELLO)
    assert database.sql("SELECT attempts, unsettled FROM stepwell.effects") == [(5, [])]


@pytest.mark.slow
async def test_an_email_whose_outcome_is_unknown_is_sent_again_only_if_a_person_says_so(stepwell_worker, postbox):
    postbox.fates = [HANG_UP]
    handle = await stepwell_worker.start("Greet")
    await eventually(lambda: stepwell_worker.database.status("test") == "needs_attention")
    servers = servers_of(stepwell_worker)
    assert (
        "The outcome of send_email#1 is unknown"
        in (await command("stepwell", "list", "--needs-attention", **servers)).stdout
    )
    assert len(postbox.messages) == 1

    said = await command(
        "stepwell", "resolve", "test", "--retry", "--by", "ops", "--app", "tests.apps.greet:app", cwd=ROOT, **servers
    )
    assert said.returncode == 0, said.stderr
    await handle.result()

    assert len(postbox.messages) == 2
    assert "retry, by ops" in (await command("stepwell", "show", "test", **servers)).stdout


@pytest.mark.slow
async def test_wherever_the_worker_dies_an_email_is_never_sent_again_by_itself(crash_test, postbox):
    asked = []

    async def answer_truthfully(harness, handle):
        if (
            await eventually(lambda: {"needs_attention": "ask", "completed": "no"}.get(harness.database.status("test")))
            == "ask"
        ):
            arrived = len(copies(harness.database))
            asked.append(arrived)
            await Operations(harness.client).resolve("test", "done" if arrived else "retry")

    def copies(database):
        keys = [database.value("SELECT provider_key FROM stepwell.effects")]
        keys.append(database.value("SELECT result::json->>'key' FROM stepwell.journal WHERE key = 'send_email#1'"))
        return [one for one in postbox.messages if any(key in one["Message-ID"] for key in keys)]

    def check(database, outcome):
        assert (len(copies(database)), outcome.status) == (1, "completed")

    trials = await crash_test(
        app, "Greet", check=check, drive=answer_truthfully, refusals=False, environment={"SMTP_URL": postbox.url}
    )

    # Once just before the call, and once just after it.
    assert (sorted(asked), len(postbox.messages)) == ([0, 1], len(trials))
