"""Access to the sagas' encryption keys for Temporal's payload codec and LangGraph's serializer."""

from collections.abc import Callable
from typing import TypeVar

from sqlalchemy import Connection, Engine

from stepwell.payloads.codecs import KeyRing
from stepwell.protocol.values import Json
from stepwell.store.database import Database
from stepwell.store.errors import ErrorKind, classify
from stepwell.store.keys import PayloadCipher
from stepwell.timing.retry import DATABASE_OUTAGE, retry

Result = TypeVar("Result")

# This is less than a workflow task's timeout, since the codec runs inside a workflow task.
_OUTAGE_TIMEOUT_SECONDS = 8


class DatabaseKeyStore:
    """The `KeyStore` that gives a payload codec the keys in `stepwell.keys`."""

    def __init__(self, database: Database) -> None:
        self.vault = database.vault
        self._database = database

    async def run(self, workflow_id: str, work: Callable[[KeyRing], Result]) -> Result:
        """Call `work` with the workflow's keys in one transaction, and wait out a short outage."""

        def commit(connection: Connection) -> Result:
            result = work(PayloadCipher(connection, workflow_id))
            connection.commit()
            return result

        return await retry(
            lambda: self._database.run(commit),
            DATABASE_OUTAGE,
            when=lambda error: classify(error) in (ErrorKind.OUTAGE, ErrorKind.CONFLICT),
            within=_OUTAGE_TIMEOUT_SECONDS,
        )


def load_packed(engine: Engine, stored: str) -> Json:
    """Decrypt or fetch one stored value, on a connection of its own."""
    with engine.connect() as connection:
        return PayloadCipher(connection).load(stored)


def unpack(engine: Engine, packed: bytes) -> bytes:
    """Do the same for a value of a graph's thread, which is not JSON."""
    with engine.connect() as connection:
        cipher = PayloadCipher(connection)
        return cipher.vault.unpack(packed, cipher.key_by_id)
