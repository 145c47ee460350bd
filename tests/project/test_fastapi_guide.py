"""The service in docs/how-to/add-to-fastapi.md runs as it is written, and answers as the guide's table says."""

import httpx
import pytest
from sqlalchemy import make_url

from stepwell import App
from stepwell.local.process import free_port
from stepwell.testing import eventually
from tests.conftest import BIN, command, servers_of
from tests.project.pages import blocks

GUIDE = "docs/how-to/add-to-fastapi.md"


@pytest.fixture
def stepwell_app():
    return App()


@pytest.fixture
def environment(stepwell_client, tmp_path):
    """Saves the guide's files, and gives the settings of a database that has only the service's own tables."""
    for block in blocks(GUIDE, "python"):
        (tmp_path / block.title).write_text(block.text)

    database = stepwell_client.database
    database.sql("DROP SCHEMA stepwell, public CASCADE; CREATE SCHEMA public")
    database.sql("CREATE TABLE wallets AS SELECT 'ada' AS id, 10000 AS cents")
    database.sql("CREATE TABLE shows AS SELECT 'hamlet' AS id, 1500 AS seat_cents, 3 AS free_seats")
    url = make_url(database.url).set(drivername="postgresql+asyncpg")
    return servers_of(stepwell_client) | {"DATABASE_URL": url.render_as_string(hide_password=False)}


@pytest.mark.slow
async def test_a_booking_is_charged_once_and_refunded_when_the_show_is_sold_out(
    stepwell_client, environment, background, tmp_path
):
    assert (await command("stepwell", "migrate", "--no-app", cwd=tmp_path, **environment)).returncode == 0
    port = free_port()
    service = background(BIN / "uvicorn", "main:app", "--port", port, cwd=tmp_path, **environment)
    await eventually(lambda: "Uvicorn running" in service.log.read_text() or service.poll() is not None)
    assert service.poll() is None, service.log.read_text()

    async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as client:

        async def book(key, seats):
            body = {"customer": "ada", "show": "hamlet", "seats": seats}
            answer = await client.post("/bookings", json=body, headers={"Idempotency-Key": key})
            return answer.status_code, answer.json()

        assert [await book("1", 2), await book("1", 2)] == [(200, {"charged_cents": 3000})] * 2
        assert [await book("2", 2), await book("2", 2)] == [(409, {"detail": "sold_out"})] * 2
        assert (await book("1", 1))[0] == 422

    assert stepwell_client.database.sql("SELECT cents, free_seats FROM wallets, shows") == [(7000, 1)]
    assert "undo refund" in (await command("stepwell", "show", "booking-ada-2", cwd=tmp_path, **environment)).stdout


@pytest.mark.slow
async def test_the_service_does_not_start_before_the_migration(environment, tmp_path):
    done = await command("uvicorn", "main:app", "--port", free_port(), cwd=tmp_path, **environment)

    assert done.returncode != 0
    assert "stepwell migrate" in done.stderr
