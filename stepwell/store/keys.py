"""The sagas' keys, and values packed with them."""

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
PACKED = "~"
"""Begins a text column's value that is packed, and in base64. No JSON begins so."""

_NO_VAULT = Vault()
_TELLS_NOTHING = ("null", "{}", "")
_ON_BEHALF = re.compile(r"^(recovery:|(recovery-plan|subtask):[0-9a-f-]{36}:|stepwell-(prune|sweep)\b.*)")


def vault_of(connection: Connection) -> Vault:
    vault: Vault = connection.get_execution_options().get(VAULT_OPTION, _NO_VAULT)
    return vault


def owner_of(workflow_id: str) -> str:
    """Stepwell's own workflows use the key of the saga that they work on, and so are forgotten with it.

    Those that work on all sagas use the shared key, whose owner is the empty id.
    """
    return _ON_BEHALF.sub("", workflow_id)


class PayloadCipher:
    """Packs one saga's values, and unpacks anybody's. It lasts one transaction, so it never uses a key that is gone."""

    def __init__(self, connection: Connection, saga_id: str = "", vault: Vault | None = None) -> None:
        self.vault = vault or vault_of(connection)
        self._connection, self._saga_id = connection, saga_id
        self._own: WrappedKey | None = None
        self._keys: dict[UUID, WrappedKey] = {}

    def pack(self, text: str) -> str:
        if text in _TELLS_NOTHING or not (self.vault.changes(len(text)) or text.startswith(PACKED)):
            return text
        return PACKED + base64.b64encode(self.vault.pack(text.encode(), self.own_key())).decode()

    def unpack(self, stored: str) -> str:
        if not stored.startswith(PACKED):
            return stored
        return self.vault.unpack(base64.b64decode(stored[1:]), self.key_with).decode()

    def dump(self, value: Json) -> str:
        return self.pack(as_text(value))

    def load(self, stored: str) -> Json:
        return json.loads(self.unpack(stored))

    def dump_optional(self, value: Json) -> str | None:
        return None if value is None else self.dump(value)

    def load_optional(self, stored: str | None) -> Json:
        return None if stored is None else self.load(stored)

    def own_key(self) -> WrappedKey | None:
        owner = owner_of(self._saga_id)
        while self.vault.masters and not self._own:
            self._own = self._find("saga_id", owner)
            if not self._own:
                key = self.vault.new_key()
                query = "INSERT INTO stepwell.keys VALUES (%s, %s, %s, %s) ON CONFLICT (saga_id) DO NOTHING"
                self._connection.exec_driver_sql(query, (key.id, owner, key.master, key.wrapped))
        return self._own

    def existing_key(self) -> WrappedKey | None:
        """As `own_key`, but it makes none."""
        return self._find("saga_id", owner_of(self._saga_id))

    def key_with(self, key_id: UUID) -> WrappedKey:
        if not (key := self._keys.get(key_id) or self._find("id", key_id)):
            raise SetupError(f"The key {key_id} is not in this database. Is it the one that wrote this value?")
        return key

    def _find(self, column: str, value: object) -> WrappedKey | None:
        query = f"SELECT id, master, wrapped, saga_id FROM stepwell.keys WHERE {column} = %s"
        if row := self._connection.exec_driver_sql(query, (value,)).first():
            if row.wrapped is None:
                raise Forgotten
            self._keys[row.id] = key = WrappedKey(row.id, row.master, row.wrapped)
            if self.vault.masters and row.saga_id == owner_of(self._saga_id):
                self._own = key
            return key
        return None


def make_shared(connection: Connection) -> None:
    """Make the shared key, if encryption is on and there is none."""
    PayloadCipher(connection).own_key()
    connection.commit()


def destroy(connection: Connection, saga_id: str) -> bool:
    query = "UPDATE stepwell.keys SET saga_id = NULL, master = NULL, wrapped = NULL WHERE saga_id = %s"
    return bool(connection.exec_driver_sql(query, (saga_id,)).rowcount)


def require_master(connection: Connection) -> None:
    """A worker without one would write in clear beside what the others encrypt."""
    if not vault_of(connection).masters:
        query = "SELECT master FROM stepwell.keys WHERE master IS NOT NULL LIMIT 1"
        if master := connection.exec_driver_sql(query).scalar():
            raise SetupError(f"This database is encrypted, under the master key {master}. Set STEPWELL_MASTER_KEYS.")


def rewrap(connection: Connection, after: UUID, batch: int = 100) -> list[UUID]:
    """Commit one batch of keys under the first master key, and give their ids."""
    vault = vault_of(connection)
    # An alias does not say which key it stood for at the time, so under one no key counts as done.
    done = "" if vault.masters[0].is_alias else vault.masters[0].name
    query = "SELECT id, master, wrapped FROM stepwell.keys WHERE id > %s AND master <> %s ORDER BY id LIMIT %s"
    rows = connection.exec_driver_sql(query, (after, done, batch)).all()
    for key in [vault.rewrap(WrappedKey(*row)) for row in throttled(rows)]:
        update = "UPDATE stepwell.keys SET master = %s, wrapped = %s WHERE id = %s AND wrapped IS NOT NULL"
        connection.exec_driver_sql(update, (key.master, key.wrapped, key.id))
    connection.commit()
    return [row.id for row in rows]
