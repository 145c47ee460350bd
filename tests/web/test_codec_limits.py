"""What one request to the codec route can cost, and what a reader can do with it."""

import asyncio
import base64
import re
import sys
import zlib
from pathlib import Path

import httpx
import pytest
from google.protobuf import json_format
from temporalio.api.common.v1 import Payload, Payloads

from stepwell.payloads.packing import Vault
from stepwell.testing import eventually
from tests.apps.configured import new_key
from tests.apps.private import noise
from tests.web.test_serve import DECIDE, READ, bearer, serve, served

MIB = 1024 * 1024


@pytest.fixture
def settings(tmp_path):
    return {"STEPWELL_STORAGE": str(tmp_path / "objects"), "STEPWELL_MASTER_KEYS": new_key()}


def body_of(*payloads):
    return json_format.MessageToJson(Payloads(payloads=payloads))


def packed(data):
    return Payload(metadata={"encoding": b"binary/stepwell"}, data=data)


def compressed(serialized):
    return packed(b"z" + zlib.compress(b"p" + serialized, 1))


def zeros(size):
    return Payload(data=bytes(size)).SerializeToString()


def post(client, action, body, secret=READ):
    return client.post(f"/codec/{action}", content=body, headers=bearer(secret))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and /proc")
async def test_a_server_under_a_cap_on_memory_refuses_what_is_too_much_and_serves_the_largest_value(
    stepwell_client, background
):
    import resource

    process, url = await serve(stepwell_client, background)
    resource.prlimit(process.pid, resource.RLIMIT_DATA, (1024 * MIB, 1024 * MIB))
    largest, stored = compressed(zeros(64 * MIB)), packed(Vault.configured().pack(zeros(30 * MIB), None))
    too_much = {
        "inflated in sum": body_of(*[largest] * 16),
        "inflated from storage": body_of(*[stored] * 100),
        "payloads": body_of(*[Payload(data=b"x")] * 1001),
        "JSON values": '{"payloads":[' + "{}," * 2_500_000 + "{}]}",
        "fields": body_of(compressed(b"\x1a\x00" * 30 * MIB)),
        "body": " " * (8 * MIB + 1),
    }

    async with httpx.AsyncClient(base_url=url, trust_env=False, timeout=120) as client:

        async def response_size():
            async with client.stream(
                "POST", "/codec/decode", content=body_of(largest), headers=bearer(READ)
            ) as response:
                return response.status_code, sum([len(piece) async for piece in response.aiter_raw()]) // MIB

        responses = await asyncio.gather(*(post(client, "decode", body) for body in too_much.values()))
        assert dict(zip(too_much, (response.status_code for response in responses), strict=True)) == dict.fromkeys(
            too_much, 413
        )
        assert await asyncio.gather(*(response_size() for _ in range(4))) == [(200, 85)] * 4

    peak = int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) // 1024
    assert peak < 768


@pytest.mark.slow
async def test_what_is_fetched_counts_even_if_its_key_is_gone(stepwell_client, monkeypatch):
    monkeypatch.setattr("stepwell.web.codec.MAX_UNPACKED_BYTES", MIB)
    async with served(stepwell_client) as client:
        encoded = await post(client, "encode", body_of(Payload(data=noise(600_000).encode())), DECIDE)
        [stored] = json_format.Parse(encoded.text, Payloads()).payloads
        stepwell_client.database.sql("UPDATE stepwell.keys SET wrapped = NULL")

        two, four = [await post(client, "decode", body_of(*[stored] * count)) for count in (2, 4)]

    assert [base64.b64decode(payload["data"]) for payload in two.json()["payloads"]] == [b'"(forgotten)"'] * 2
    assert four.status_code == 413


async def test_a_reader_stores_no_object_and_makes_no_key(stepwell_client, tmp_path):
    small, large = Payload(metadata={"encoding": b"json/plain"}, data=b"1"), Payload(data=bytes(300_000))

    def written():
        objects = [path for path in (tmp_path / "objects").rglob("*") if path.is_file()]
        return len(objects), stepwell_client.database.value("SELECT count(*) FROM stepwell.keys")

    async with served(stepwell_client) as client:

        async def encode(secret, *payloads):
            return (await post(client, "encode", body_of(*payloads), secret)).status_code, written()

        assert [await encode(READ, small), await encode(READ, large)] == [(403, (0, 0))] * 2
        assert await encode(DECIDE, small) == (200, (0, 1))
        assert [await encode(READ, small), await encode(READ, small, large)] == [(200, (0, 1)), (403, (0, 1))]
        assert await encode(DECIDE, large) == (200, (1, 1))


async def test_payloads_come_back_as_they_were_and_bad_ones_are_refused(stepwell_client):
    odd = Payload(metadata={'é"': b"\0"}, external_payloads=[{"size_bytes": 3}])
    several = [Payload(), odd, Payload(data=b"x"), Payload(metadata={"a": b"b"}, data=noise(3_000_002).encode())]
    cut_short = packed(compressed(zeros(1000)).data[:-5])
    bad = [compressed(b"\xff"), compressed(b"\x12\x09x"), cut_short, packed(b"o.."), packed(b"e"), packed(b"")]

    async with served(stepwell_client) as client:
        for body in (body_of(), body_of(*several)):
            decoded = await post(client, "decode", (await post(client, "encode", body, DECIDE)).content)
            assert decoded.json() == httpx.Response(200, text=body).json()
        bodies = [*map(body_of, bad), "[" * 40_000, "1", b"\xff", ""]
        assert [(await post(client, "decode", body)).status_code for body in bodies] == [400] * len(bodies)


async def test_two_requests_run_at_once_and_the_rest_wait_unread_or_are_rejected(stepwell_client):
    being_read, release = [], asyncio.Event()

    async def held_body():
        being_read.append(True)
        await release.wait()
        yield b"{}"

    async with served(stepwell_client) as client:
        requests = [asyncio.create_task(post(client, "decode", held_body())) for _ in range(203)]
        await eventually(lambda: len(being_read) > 2 or any(request.done() for request in requests))
        assert len(being_read) == 2
        assert (await client.get("/api/sagas", headers=bearer(READ))).status_code == 200
        release.set()

        assert sorted(response.status_code for response in await asyncio.gather(*requests)) == [200] * 202 + [503]


async def test_a_client_that_stalls_loses_its_slot(stepwell_client, monkeypatch):
    async def endless_body():
        yield b"{"
        await asyncio.Future()

    async with served(stepwell_client) as client:
        with monkeypatch.context() as patch:
            patch.setattr("stepwell.web.codec.REQUEST_TIMEOUT_SECONDS", 0)
            assert [(await post(client, "decode", endless_body())).status_code for _ in range(3)] == [408] * 3
        assert (await post(client, "decode", "{}")).status_code == 200
