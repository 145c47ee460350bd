"""TLS in front of servers that have none, with certificates made for the test."""

import asyncio
import ssl
from contextlib import asynccontextmanager, suppress

import hpack
import trustme

from stepwell.local.process import LOOPBACK

_HTTP2_PREFACE_BYTES = 24
_POSTGRES_ASKS_FOR_TLS = bytes.fromhex("0000000804d2162f")


class Certificates:
    def __init__(self, folder):
        self._authority = trustme.CA()
        client = self._authority.issue_cert("worker.test")
        self.authority, self.stranger, self.client, self.key = (
            str(folder / f"{name}.pem") for name in ("authority", "stranger", "client", "key")
        )
        self._authority.cert_pem.write_to_path(self.authority)
        trustme.CA().cert_pem.write_to_path(self.stranger)
        client.cert_chain_pems[0].write_to_path(self.client)
        client.private_key_pem.write_to_path(self.key)
        (folder / "key.pem").chmod(0o600)

    def context(self, *, mutual):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self._authority.issue_cert(LOOPBACK, "temporal.test").configure_cert(context)
        if mutual:
            self._authority.configure_trust(context)
            context.verify_mode = ssl.CERT_REQUIRED
        return context


async def _pump(reader, writer):
    while data := await reader.read(65536):
        writer.write(data)


@asynccontextmanager
async def _proxy(port, greet, forward, context=None):
    async def serve(reader, writer):
        with suppress(OSError, EOFError):
            await greet(reader, writer)
            from_server, to_server = await asyncio.open_connection(LOOPBACK, port)
            pumps = [asyncio.create_task(one) for one in (forward(reader, to_server), _pump(from_server, writer))]
            await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
            to_server.close()
            writer.close()
            await asyncio.gather(*pumps, return_exceptions=True)
        writer.close()

    server = await asyncio.start_server(serve, LOOPBACK, 0, ssl=context)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()


def before_postgres(port, context):
    async def greet(reader, writer):
        if await reader.readexactly(8) != _POSTGRES_ASKS_FOR_TLS:
            raise ConnectionError
        writer.write(b"S")
        await writer.start_tls(context)

    return _proxy(port, greet, _pump)


def before_temporal(port, context, api_key=None):
    """With `api_key`, it hangs up on a request that lacks it."""

    async def forward(reader, writer):
        writer.write(await reader.readexactly(_HTTP2_PREFACE_BYTES))
        decoder = hpack.Decoder()
        while True:
            frame = await reader.readexactly(9)
            body = await reader.readexactly(int.from_bytes(frame[:3]))
            if api_key and frame[3] == 1 and dict(decoder.decode(body)).get("authorization") != f"Bearer {api_key}":
                return
            writer.write(frame + body)

    context.set_alpn_protocols(["h2"])
    return _proxy(port, lambda *_: asyncio.sleep(0), forward, context)
