"""The `stepwell.forks` table, and the journal rows that a fork inherits from its parent."""

from collections.abc import Sequence

from sqlalchemy import Connection

from stepwell.store import approvals
from stepwell.store.journal import WAS_UNDONE
from stepwell.store.keys import PayloadCipher

_INHERITED = "saga_id = %(parent)s AND (key = ANY(%(keys)s::text[]) OR inherited_from IS NOT NULL)"
_ENCRYPTED_COLUMNS = [("journal", "arguments"), ("journal", "result"), ("journal", "notes"), ("approvals", "subject")]


def of_saga(connection: Connection, parent_id: str) -> list[str]:
    """Return the ids of a saga's forks."""
    query = "SELECT saga_id FROM stepwell.forks WHERE parent_id = %s ORDER BY saga_id"
    return list(connection.exec_driver_sql(query, (parent_id,)).scalars())


def lock_saga(connection: Connection, saga_id: str) -> None:
    """Lock a saga's row without changing it, so that the saga commits nothing until this transaction ends."""
    connection.exec_driver_sql("SELECT FROM stepwell.sagas WHERE id = %s FOR UPDATE", (saga_id,))


def undone_among(connection: Connection, parent_id: str, keys: Sequence[str]) -> list[str]:
    """Return the keys that have been undone, among `keys` and the keys that the parent itself inherited."""
    undone = WAS_UNDONE.format(saga="coalesce(step.inherited_from, step.saga_id)", key="step.key")
    query = f"SELECT key FROM stepwell.journal AS step WHERE {_INHERITED} AND {undone} ORDER BY seq"
    return list(connection.exec_driver_sql(query, {"parent": parent_id, "keys": list(keys)}).scalars())


def inherit(connection: Connection, parent_id: str, saga_id: str, keys: Sequence[str]) -> None:
    """Record a fork, and copy the parent's journal rows and approvals for `keys`, and those it inherited, to it."""
    connection.exec_driver_sql(
        f"""
        WITH fork AS (
            INSERT INTO stepwell.forks VALUES (%(parent)s, %(saga)s)
        ), copied AS (
            INSERT INTO stepwell.journal
                (saga_id, key, kind, name, version, outcome, has_undo, is_final, arguments, result, notes, at,
                 inherited_from)
            SELECT %(saga)s, key, kind, name, version, outcome, false, is_final, arguments, result, notes, at,
                   coalesce(inherited_from, saga_id)
            FROM stepwell.journal WHERE {_INHERITED}
            RETURNING key
        )
        INSERT INTO stepwell.approvals ({approvals.COLUMNS})
        SELECT {approvals.COLUMNS.replace("saga_id", "%(saga)s")} FROM stepwell.approvals
        WHERE saga_id = %(parent)s AND key IN (SELECT key FROM copied)
        """,
        {"parent": parent_id, "saga": saga_id, "keys": list(keys)},
    )
    _inherit_scopes(connection, parent_id, saga_id)
    _reencrypt(connection, saga_id)


def _inherit_scopes(connection: Connection, parent_id: str, saga_id: str) -> None:
    """Give the fork each scope whose opening it has inherited, with the status that its inherited rows record."""
    has = "EXISTS (SELECT FROM stepwell.journal WHERE saga_id = %(saga)s AND key = {})".format
    is_undone, is_completed = has("scope.key || '/scope:undone'"), has("scope.key || '/scope:completed'")
    connection.exec_driver_sql(
        f"""
        WITH copied AS (
            INSERT INTO stepwell.scopes (saga_id, key, parent, is_final, message_id, status, no_return, cause)
            SELECT %(saga)s, key, parent, is_final, message_id,
                   CASE WHEN {is_undone} THEN 'undone' WHEN {is_completed} THEN 'completed' ELSE 'running' END,
                   CASE WHEN {has("scope.no_return")} THEN no_return END, CASE WHEN {is_undone} THEN cause END
            FROM stepwell.scopes AS scope WHERE saga_id = %(parent)s AND {has("scope.key || '/scope:opened'")}
            RETURNING key
        )
        UPDATE stepwell.sagas SET format = 2 WHERE id = %(saga)s AND EXISTS (TABLE copied)
        """,
        {"parent": parent_id, "saga": saga_id},
    )


def _reencrypt(connection: Connection, saga_id: str) -> None:
    """Encrypt the copies with the fork's own key, so that either saga can be forgotten without the other."""
    cipher = PayloadCipher(connection, saga_id)
    if not cipher.vault.master_keys:
        return
    for table, column in _ENCRYPTED_COLUMNS:
        query = f"SELECT key, {column} FROM stepwell.{table} WHERE saga_id = %s AND {column} IS NOT NULL"
        for key, stored in connection.exec_driver_sql(query, (saga_id,)).all():
            update = f"UPDATE stepwell.{table} SET {column} = %s WHERE saga_id = %s AND key = %s"
            connection.exec_driver_sql(update, (cipher.pack(cipher.unpack(stored)), saga_id, key))
