"""TLS, mTLS and API keys, by Temporal's and libpq's own settings."""

import asyncio

import pytest

from tests.apps.configured import configured, settings, stepwell, stepwell_app  # noqa: F401
from tests.apps.fixtures import database  # noqa: F401
from tests.apps.ledger import lines
from tests.conftest import BIN, ROOT, servers_of
from tests.faults.postgres import by_way_of, port_of
from tests.faults.tls import Certificates, before_postgres, before_temporal


@pytest.mark.slow
@pytest.mark.usefixtures("database")
@pytest.mark.parametrize("mutual", [True, False], ids=["mTLS", "API key"])
async def test_a_worker_runs_over_tls_and_a_wrong_credential_is_refused(stepwell_client, background, tmp_path, mutual):
    stage, made = stepwell_client, Certificates(tmp_path)
    temporal_port = int(servers_of(stage)["TEMPORAL_ADDRESS"].rpartition(":")[2])
    async with (
        before_temporal(temporal_port, made.context(mutual=mutual), None if mutual else "the-key") as temporal,
        before_postgres(port_of(stage.database.url), made.context(mutual=mutual)) as postgres,
    ):
        url = f"{by_way_of(stage.database.url, postgres)}?sslmode=verify-full&sslcert={made.client}&sslkey={made.key}"
        certificate = {"TEMPORAL_TLS_CLIENT_CERT_PATH": made.client, "TEMPORAL_TLS_CLIENT_KEY_PATH": made.key}
        settings = servers_of(stage) | {
            "DATABASE_URL": url,
            "PGSSLROOTCERT": made.authority,
            "TEMPORAL_ADDRESS": f"127.0.0.1:{temporal}",
            "TEMPORAL_TLS_SERVER_CA_CERT_PATH": made.authority,
            "TEMPORAL_TLS_SERVER_NAME": "temporal.test",
        }
        credential = certificate if mutual else {"TEMPORAL_API_KEY": "the-key"}
        background(BIN / "stepwell", "worker", "--app", "tests.apps.play:app", cwd=ROOT, **settings | credential)

        assert await stage.run("Play", ["add a", "slow b"]) == ["A", "B"]

        mistakes = [
            {} if mutual else {"TEMPORAL_API_KEY": "another-key"},
            credential | {"PGSSLROOTCERT" if mutual else "TEMPORAL_TLS_SERVER_CA_CERT_PATH": made.stranger},
        ]
        commands = [stepwell(stage, "list", "--needs-attention", **settings | one) for one in mistakes]
        for done in await asyncio.gather(*commands):
            assert (done.returncode, done.stderr.startswith("stepwell: Cannot ")) == (1, True), done.stderr
            assert "-key" not in done.stderr
    assert lines(stage.database) == ["+a", "+b"]
