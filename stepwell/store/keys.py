"""The `stepwell.keys` table, which has an encryption key for each saga, and the cipher that packs column values.

`stepwell/payloads/packing.py` explains what a packed value is. Journal keys are unrelated to this module.
"""

import base64
import json
import re
from uuid import UUID

from sqlalchemy import Connection

from stepwell.errors import Forgotten, SetupError
from stepwell.payloads.packing import Vault, WrappedKey
from stepwell.protocol.values import Json, as_text
from stepwell.timing.throttle import throttled

VAULT_OPTION = "stepwell_vault"
"""The execution option under which an engine carries its `Vault`."""
PACKED = "~"
"""The prefix of a packed value in a text column, which is followed by base64. No JSON begins with it."""

_NO_VAULT = Vault()
_EMPTY_VALUES = ("null", "{}", "")
_INTERNAL_WORKFLOW_PREFIX = re.compile(
    r"^(recovery:|(recovery-plan|subtask):[0-9a-f-]{36}:|stepwell-(prune|sweep)\b.*)"
)


def vault_of(connection: Connection) -> Vault:
    """Return the vault of the connection's engine, or one that changes nothing if the engine has none."""
    vault: Vault = connection.get_execution_options().get(VAULT_OPTION, _NO_VAULT)
    return vault


def owner_of(workflow_id: str) -> str:
    """Return the id of the saga whose key a workflow uses.

    Stepwell's own workflows use the key of the saga that they work on, and so are forgotten with it. Those that work on
    all sagas use the shared key, whose owner is the empty id.
    """
    return _INTERNAL_WORKFLOW_PREFIX.sub("", workflow_id)


class PayloadCipher:
    """Packs values with one saga's key, and unpacks the values of any saga.

    It caches keys, so use it for one transaction only. That way it never uses a key that has been destroyed.
    """

    def __init__(self, connection: Connection, saga_id: str = "", vault: Vault | None = None) -> None:
        self.vault = vault or vault_of(connection)
        self._connection, self._saga_id = connection, saga_id
        self._own_key: WrappedKey | None = None
        self._keys: dict[UUID, WrappedKey] = {}

    def pack(self, text: str) -> str:
        """Return text as it is to be stored: encrypted or offloaded if the vault calls for it, or else unchanged."""
        if text in _EMPTY_VALUES or not (self.vault.needs_packing(len(text)) or text.startswith(PACKED)):
            return text
        return PACKED + base64.b64encode(self.vault.pack(text.encode(), self.own_key())).decode()

    def unpack(self, stored: str) -> str:
        """Return the original of a stored text. Raise `Forgotten` if its key has been destroyed."""
        if not stored.startswith(PACKED):
            return stored
        return self.vault.unpack(base64.b64decode(stored[1:]), self.key_by_id).decode()

    def dump(self, value: Json) -> str:
        """Serialize a value as JSON, and pack it."""
        return self.pack(as_text(value))

    def load(self, stored: str) -> Json:
        """Unpack a stored text, and parse it as JSON."""
        return json.loads(self.unpack(stored))

    def dump_optional(self, value: Json) -> str | None:
        """Like `dump`, but turn `None` into SQL's NULL."""
        return None if value is None else self.dump(value)

    def load_optional(self, stored: str | None) -> Json:
        """Like `load`, but turn SQL's NULL into `None`."""
        return None if stored is None else self.load(stored)

    def own_key(self) -> WrappedKey | None:
        """Return the saga's key, and create it if there is none. Return `None` if encryption is off."""
        owner = owner_of(self._saga_id)
        while self.vault.master_keys and not self._own_key:
            self._own_key = self._find("saga_id", owner)
            if not self._own_key:
                # Another transaction may insert a key first, so the loop reads back whichever one was stored.
                key = self.vault.new_key()
                query = "INSERT INTO stepwell.keys VALUES (%s, %s, %s, %s) ON CONFLICT (saga_id) DO NOTHING"
                self._connection.exec_driver_sql(query, (key.id, owner, key.master, key.wrapped))
        return self._own_key

    def existing_key(self) -> WrappedKey | None:
        """Return the saga's key, or `None` if it has none yet."""
        return self._find("saga_id", owner_of(self._saga_id))

    def key_by_id(self, key_id: UUID) -> WrappedKey:
        """Return any saga's key by its id. Raise `Forgotten` if it was destroyed, or `SetupError` if unknown."""
        if not (key := self._keys.get(key_id) or self._find("id", key_id)):
            raise SetupError(f"The key {key_id} is not in this database. Is it the one that wrote this value?")
        return key

    def _find(self, column: str, value: object) -> WrappedKey | None:
        query = f"SELECT id, master, wrapped, saga_id FROM stepwell.keys WHERE {column} = %s"
        if row := self._connection.exec_driver_sql(query, (value,)).first():
            if row.wrapped is None:
                raise Forgotten
            self._keys[row.id] = key = WrappedKey(row.id, row.master, row.wrapped)
            if self.vault.master_keys and row.saga_id == owner_of(self._saga_id):
                self._own_key = key
            return key
        return None


def create_shared_key(connection: Connection) -> None:
    """Create the shared key, if encryption is on and there is none, and commit."""
    PayloadCipher(connection).own_key()
    connection.commit()


def destroy(connection: Connection, saga_id: str) -> bool:
    """Destroy a saga's key, and return whether it had one. The id stays, to tell a destroyed key from a lost one."""
    query = "UPDATE stepwell.keys SET saga_id = NULL, master = NULL, wrapped = NULL WHERE saga_id = %s"
    return bool(connection.exec_driver_sql(query, (saga_id,)).rowcount)


def require_master_key(connection: Connection) -> None:
    """Raise `SetupError` if the database is encrypted and this process has no master key.

    Such a process would write plaintext beside what the others encrypt.
    """
    if not vault_of(connection).master_keys:
        query = "SELECT master FROM stepwell.keys WHERE master IS NOT NULL LIMIT 1"
        if master := connection.exec_driver_sql(query).scalar():
            raise SetupError(f"This database is encrypted, under the master key {master}. Set STEPWELL_MASTER_KEYS.")


def rewrap(connection: Connection, after: UUID, batch: int = 100) -> list[UUID]:
    """Re-encrypt one batch of keys with the first master key, commit, and return their ids."""
    vault = vault_of(connection)
    # A KMS alias may have pointed to another key at the time, so with an alias no key counts as already rewrapped.
    done = "" if vault.master_keys[0].is_alias else vault.master_keys[0].name
    query = "SELECT id, master, wrapped FROM stepwell.keys WHERE id > %s AND master <> %s ORDER BY id LIMIT %s"
    rows = connection.exec_driver_sql(query, (after, done, batch)).all()
    for key in [vault.rewrap(WrappedKey(*row)) for row in throttled(rows)]:
        update = "UPDATE stepwell.keys SET master = %s, wrapped = %s WHERE id = %s AND wrapped IS NOT NULL"
        connection.exec_driver_sql(update, (key.master, key.wrapped, key.id))
    connection.commit()
    return [row.id for row in rows]
