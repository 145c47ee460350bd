"""TLS and logins, against a real SMTP server with a certificate that is made for the test."""

from dataclasses import replace
from urllib.parse import quote

import pytest
from pydantic import ValidationError

from activities.mail import send_email
from stepwell import StepwellError
from tests.apps.greet import HELLO, app, mailing
from tests.faults.smtp import smtp_server
from tests.faults.tls import Certificates
from workers.settings import Settings

LOGIN = ("shop@example.com", "p/w@:ß")
pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data", "ignore:Requiring AUTH")


@pytest.fixture
def stepwell_app():
    return app


@pytest.fixture
def certificates(tmp_path, monkeypatch):
    certificates = Certificates(tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", certificates.authority)
    return certificates


@pytest.fixture
def tls(certificates):
    return certificates.context(mutual=False)


@pytest.fixture
def send(stepwell_database, monkeypatch):
    """Return whether the message came over TLS, and whether after a login."""
    monkeypatch.setattr("stepwell.execution.run_effect.FAILURES_BEFORE_ATTENTION", 1)

    async def send(postbox, query="", *, login=None, scheme="smtp", host="127.0.0.1"):
        user = f"{quote(login[0], safe='')}:{quote(login[1], safe='')}@" if login else ""
        url = f"{scheme}://{user}{host}:{postbox.url.rpartition(':')[2]}{query}"
        await replace(stepwell_database, app=mailing(url)).run(send_email, HELLO, key=url)
        return postbox.deliveries[-1][1:]

    return send


async def test_the_url_requires_starttls_or_turns_it_off(send, tls):
    with smtp_server(tls_context=tls) as postbox:
        assert await send(postbox, "?starttls=required") == (True, False)
        assert await send(postbox, "?starttls=off") == (False, False)
        assert await send(postbox) == (False, False)


async def test_nothing_is_sent_in_clear_when_starttls_is_required_and_not_offered(send, postbox):
    with pytest.raises(StepwellError, match="does not offer STARTTLS"):
        await send(postbox, "?starttls=required")
    assert postbox.messages == []


async def test_for_another_machine_starttls_is_used_if_offered_and_required_by_a_login(send, tls, monkeypatch):
    monkeypatch.setattr("activities.smtp_gateway._LOOPBACK", ())
    with smtp_server(tls_context=tls) as postbox:
        assert await send(postbox) == (True, False)
        assert await send(postbox, "?starttls=off") == (False, False)
    with smtp_server(LOGIN, auth_require_tls=False) as postbox:
        with pytest.raises(StepwellError, match="does not offer STARTTLS"):
            await send(postbox, login=LOGIN)
        assert await send(postbox) == (False, False)
        assert await send(postbox, "?starttls=off", login=LOGIN) == (False, True)


@pytest.mark.parametrize("login", [LOGIN, ("shop", "ascii")])
async def test_a_login_goes_over_starttls_or_smtps(send, tls, login):
    with smtp_server(login, tls_context=tls, require_starttls=True, auth_required=True) as postbox:
        assert await send(postbox, "?starttls=required", login=login) == (True, True)
        assert await send(postbox, login=login) == (True, True)
    # aiosmtpd counts only STARTTLS as TLS.
    with smtp_server(login, ssl_context=tls, auth_require_tls=False) as postbox:
        assert await send(postbox, login=login, scheme="smtps") == (True, True)


@pytest.mark.parametrize(
    ("login", "says"),
    [
        (("shop", "wrong"), "user name or password"),
        (("shop", "wröng"), "user name or password"),
        (None, "wants a login"),
    ],
)
async def test_a_login_that_is_wrong_or_missing_is_a_failure_and_not_an_undeliverable_address(send, tls, login, says):
    with smtp_server(LOGIN, tls_context=tls, auth_required=True) as postbox, pytest.raises(StepwellError) as raised:
        await send(postbox, "?starttls=required", login=login)

    assert (raised.value.type, says in raised.value.message, postbox.messages) == ("StepFailed", True, [])


@pytest.mark.parametrize(("scheme", "query"), [("smtp", "?starttls=required"), ("smtps", "")])
async def test_a_certificate_for_another_name_or_from_a_stranger_is_refused(
    send, certificates, tls, monkeypatch, scheme, query
):
    with smtp_server(**{"ssl_context" if scheme == "smtps" else "tls_context": tls}) as postbox:
        with pytest.raises(StepwellError, match="certificate is not trusted: Hostname mismatch"):
            await send(postbox, query, scheme=scheme, host="localhost")
        monkeypatch.setenv("SSL_CERT_FILE", certificates.stranger)
        with pytest.raises(StepwellError, match="certificate is not trusted"):
            await send(postbox, query, scheme=scheme)

    assert postbox.messages == []


@pytest.mark.parametrize("url", ["smtp://h?starttls=yes", "smtp://h?startls=required", "smtps://h?starttls=off"])
def test_an_option_that_would_be_ignored_is_refused(url):
    with pytest.raises(ValidationError, match="takes only"):
        Settings(SMTP_URL=url)
