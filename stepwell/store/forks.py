"""Which sagas were forked from which, and what they inherited."""

from collections.abc import Sequence

from sqlalchemy import Connection

from stepwell.store import approvals
from stepwell.store.journal import WAS_UNDONE
from stepwell.store.keys import PayloadCipher

_INHERITED = "saga_id = %(parent)s AND (key = ANY(%(keys)s::text[]) OR inherited_from IS NOT NULL)"


def of_saga(connection: Connection, parent_id: str) -> list[str]:
    query = "SELECT saga_id FROM stepwell.forks WHERE parent_id = %s ORDER BY saga_id"
    return list(connection.exec_driver_sql(query, (parent_id,)).scalars())


def hold_still(connection: Connection, saga_id: str) -> None:
    """Until this transaction ends, the saga commits nothing. Its row is not changed."""
    connection.exec_driver_sql("SELECT FROM stepwell.sagas WHERE id = %s FOR UPDATE", (saga_id,))


def undone_among(connection: Connection, parent_id: str, keys: Sequence[str]) -> list[str]:
    """Of these keys, and of those that the parent inherited itself."""
    undone = WAS_UNDONE.format(saga="coalesce(step.inherited_from, step.saga_id)", key="step.key")
    query = f"SELECT key FROM stepwell.journal AS step WHERE {_INHERITED} AND {undone} ORDER BY seq"
    return list(connection.exec_driver_sql(query, {"parent": parent_id, "keys": list(keys)}).scalars())


def inherit(connection: Connection, parent_id: str, saga_id: str, keys: Sequence[str]) -> None:
    """The copies are under the fork's own key, so that each saga can be forgotten without the other."""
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
    cipher = PayloadCipher(connection, saga_id)
    packed = [*(("journal", column) for column in ("arguments", "result", "notes")), ("approvals", "subject")]
    for table, column in packed:
        query = f"SELECT key, {column} FROM stepwell.{table} WHERE saga_id = %s AND {column} IS NOT NULL"
        for key, stored in connection.exec_driver_sql(query, (saga_id,)).all() if cipher.vault.masters else ():
            update = f"UPDATE stepwell.{table} SET {column} = %s WHERE saga_id = %s AND key = %s"
            connection.exec_driver_sql(update, (cipher.pack(cipher.unpack(stored)), saga_id, key))
