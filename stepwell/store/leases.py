"""The `stepwell.leases` table: named locks that a saga holds across commits. They expire by the database's clock."""

from collections.abc import Sequence
from datetime import timedelta

from sqlalchemy import Connection


def acquire(connection: Connection, name: str, saga_id: str, key: str, ttl: timedelta) -> str | None:
    """Take a lease, and return `None`. If it is already held and has not expired, return the holder's saga id.

    This waits for any commit that is being made under the lease. `key` is the journal key that identifies this hold on
    the lease, and `ttl` is how long it lasts unless it is renewed.
    """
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
    """Extend the saga's leases with these keys, and return the keys of those that had not expired.

    Their rows stay locked, so no other saga can take them over until this transaction ends.
    """
    rows = connection.exec_driver_sql(
        """
        UPDATE stepwell.leases SET expires_at = clock_timestamp() + ttl
        WHERE saga_id = %s AND key = ANY(%s) AND expires_at > clock_timestamp() RETURNING key
        """,
        (saga_id, list(keys)),
    )
    return set(rows.scalars())


def release(connection: Connection, saga_id: str, key: str) -> None:
    """Give up a lease. Do nothing if the saga no longer holds it."""
    connection.exec_driver_sql("DELETE FROM stepwell.leases WHERE saga_id = %s AND key = %s", (saga_id, key))
