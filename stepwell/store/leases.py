"""Leases, by the database's clock."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import Connection


def acquire(connection: Connection, name: str, saga_id: str, key: str, ttl: timedelta) -> str | None:
    """Gives the saga that holds it, if another does. It waits for a commit that is being made under the lease."""
    taken = connection.exec_driver_sql(
        """
        INSERT INTO stepwell.leases AS lease VALUES (%(name)s, %(saga)s, %(key)s, %(ttl)s, clock_timestamp() + %(ttl)s)
        ON CONFLICT (name) DO UPDATE
        SET saga_id = %(saga)s, key = %(key)s, ttl = %(ttl)s, expires_at = clock_timestamp() + %(ttl)s
        WHERE lease.expires_at <= clock_timestamp()
        """,
        {"name": name, "saga": saga_id, "key": key, "ttl": ttl},
    )
    if taken.rowcount:
        return None
    return str(connection.exec_driver_sql("SELECT saga_id FROM stepwell.leases WHERE name = %s", (name,)).scalar_one())


def renew(connection: Connection, saga_id: str, keys: Sequence[str]) -> set[str]:
    """Gives those that had not run out. Nobody can take them over until this transaction ends."""
    rows = connection.exec_driver_sql(
        """
        UPDATE stepwell.leases SET expires_at = clock_timestamp() + ttl
        WHERE saga_id = %s AND key = ANY(%s) AND expires_at > clock_timestamp() RETURNING key
        """,
        (saga_id, list(keys)),
    )
    return set(rows.scalars())


def release(connection: Connection, saga_id: str, key: str) -> None:
    connection.exec_driver_sql("DELETE FROM stepwell.leases WHERE saga_id = %s AND key = %s", (saga_id, key))
