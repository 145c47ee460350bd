"""Real Debezium, embedded, reads the outbox with the connector settings that the docs ship. It needs Java."""

import json
import shutil
import sys
from urllib.parse import urlsplit

import pytest

from stepwell.testing import eventually
from stepwell.testing.database import Databases
from stepwell.testing.servers import running_postgres
from tests.apps import counting
from tests.apps.counting import by_key, emit_numbers, in_order, is_drained
from tests.conftest import ROOT, command

ENGINE = """
import json, sys
from pydbzengine import BasePythonChangeHandler, DebeziumJsonEngine

class Append(BasePythonChangeHandler):
    def handleJsonBatch(self, records):
        with open(sys.argv[2], "a") as file:
            for record in records:
                headers = {str(header.key()): str(header.value()) for header in record.sourceRecord().headers()}
                parts = map(str, (record.destination(), record.key(), record.value()))
                print(json.dumps([*parts, headers]), file=file)

DebeziumJsonEngine(json.loads(sys.argv[1]), Append()).run()
"""


@pytest.mark.soak
@pytest.mark.skipif(not shutil.which("java"), reason="Java is not installed")
async def test_debeziums_outbox_router_reads_the_table_with_its_default_columns(background, tmp_path):
    output = tmp_path / "records"
    output.touch()
    with running_postgres(wal_level="logical") as postgres, Databases(postgres).clone(counting.bare) as database:
        await command("stepwell", "outbox", "relaying", "off", DATABASE_URL=database.url)
        url = urlsplit(database.url)
        ours = {"hostname": url.hostname, "port": str(url.port), "user": url.username, "password": url.password}
        settings = json.loads((ROOT / "docs" / "debezium-connector.json").read_text())["config"]
        settings |= {f"database.{name}": value for name, value in (ours | {"dbname": url.path[1:]}).items()}
        settings |= {"name": "test", "offset.storage.file.filename": str(tmp_path / "offsets")}
        settings |= {"converter.schemas.enable": "false"}
        emit_numbers(database, 50, keys=5)
        engine = background(sys.executable, "-c", ENGINE, json.dumps(settings), output, cwd=tmp_path)

        def has(count):
            assert engine.poll() is None, engine.log.read_text()[-3000:]
            return output.read_text().count("\n") >= count

        await eventually(lambda: has(50), within=120)
        ids = [name for (name,) in database.sql("SELECT id::text FROM stepwell.outbox ORDER BY position")]
        await command("stepwell", "outbox", "prune", "--keep-days", "0", DATABASE_URL=database.url)
        emit_numbers(database, 100, start=50, keys=5)
        await eventually(lambda: has(100))
        assert is_drained(database)
        engine.kill()
        await eventually(lambda: not database.value("SELECT count(*) FROM pg_replication_slots WHERE active"))
        database.sql("SELECT pg_drop_replication_slot('stepwell_outbox')")

    topics, keys, values, headers = zip(*map(json.loads, output.read_text().splitlines()), strict=True)
    numbers = [json.loads(json.loads(value))["number"] for value in values]
    assert (set(topics), by_key(zip(map(json.loads, keys), numbers, strict=True))) == (
        {"outbox.event.count"},
        in_order(100, 5),
    )
    assert all(
        event_id in found["id"] and "Counted.v1" in found["type"] for event_id, found in zip(ids, headers, strict=False)
    )
