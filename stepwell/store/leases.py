"""The holders of leases in `stepwell.leases`, and their queues in `stepwell.lease_waiters`.

Locks are taken in one order: a saga's row, then the rows of its own holds, then queues in the order of their names.
Holds are added, and waiters are changed, only under the queue's lock. All times are by the database's clock.

Triggers delete the holds and places that a scope or a saga still has when it ends.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from stepwell.store.timeouts import set_timeouts

WAITERS_READ = 100
"""How many waiters are read from the front of a queue, so that a long queue costs no more than a short one."""
_PURGED_AFTER = timedelta(days=1)
_PURGED_AT_ONCE = 100

WaiterStatus = Literal["waiting", "woken", "reminded", "absent"]


class LeaseId(NamedTuple):
    """Identifies one `async with saga.lease(...)` block, while it waits and while it holds the lease."""

    saga_id: str
    key: str


class Owner(NamedTuple):
    """The scope that a block is in, and the message whose handler runs it, if any. Its hold or place ends with them."""

    scope: str
    message_id: str | None


@dataclass(frozen=True)
class Holder:
    """One hold on a lease."""

    id: LeaseId
    row_name: str
    """The primary key: the lease's name, with a number for each hold but the first."""
    limit: int
    renewed_at: datetime
    expires_at: datetime


@dataclass(frozen=True)
class Waiter:
    """One place in a lease's queue."""

    id: LeaseId
    limit: int
    is_polling: bool
    """It asks again by itself, and ignores wake-ups."""
    status: WaiterStatus
    """Anything but `waiting` means that it has not answered a wake-up. The queue passes over one that is `absent`."""
    due_at: datetime
    """When it should next be heard from."""


@dataclass
class Queue:
    """A lease's holders and its first waiters, oldest first, as they were at `now`."""

    name: str
    now: datetime
    holders: list[Holder]
    waiters: list[Waiter]


@dataclass(frozen=True)
class LeaseWait:
    """A saga's wait for a lease.

    Attributes:
        name: The lease's name.
        holders: The ids of the sagas that hold it.
        ahead: How many waiters are ahead of this one.
    """

    name: str
    holders: list[str]
    ahead: int

    def describe(self) -> str:
        """Return the wait as a sentence for an operator."""
        holders = ", ".join(self.holders) or "nobody"
        return f"It is number {self.ahead + 1} in the queue for the lease {self.name}, which is held by {holders}."


def begin(connection: Connection) -> None:
    """Begin a transaction that locks a queue. A stricter isolation level would read it as it was before the lock."""
    connection.exec_driver_sql("SET TRANSACTION ISOLATION LEVEL READ COMMITTED")
    set_timeouts(connection)


def lock_queue(connection: Connection, name: str) -> datetime:
    """Lock a lease's queue until the transaction ends, delete its expired holds, and return the time."""
    now: datetime = connection.exec_driver_sql("SELECT stepwell.lock_lease(%s)", (name,)).scalar_one()
    return now


def read_queue(connection: Connection, name: str, now: datetime, asking: LeaseId | None = None) -> Queue:
    """Read a locked queue. Absent waiters are left out, except for the one that is `asking`."""
    holders = connection.exec_driver_sql(
        """
        SELECT saga_id, key, name, coalesce(max_holders, 1), expires_at - ttl, expires_at FROM stepwell.leases
        WHERE split_part(name, chr(10), 1) = %s ORDER BY name
        """,
        (name,),
    ).all()
    waiters = connection.exec_driver_sql(
        """
        SELECT saga_id, key, max_holders, is_polling, status, due_at FROM stepwell.lease_waiters
        WHERE name = %s AND (status <> 'absent' OR (saga_id = %s AND key = %s)) ORDER BY position LIMIT %s
        """,
        (name, *(asking or ("", "")), WAITERS_READ),
    ).all()
    return Queue(
        name,
        now,
        [Holder(LeaseId(saga_id, key), *rest) for saga_id, key, *rest in holders],
        [Waiter(LeaseId(saga_id, key), *rest) for saga_id, key, *rest in waiters],
    )


def add_holder(
    connection: Connection, queue: Queue, lease_id: LeaseId, owner: Owner, limit: int, ttl: timedelta
) -> None:
    """Give a saga a hold in place of its wait, in the database and in `queue`."""
    taken = {holder.row_name for holder in queue.holders}
    row_names = itertools.chain([queue.name], (f"{queue.name}\n{number}" for number in itertools.count(2)))
    row_name = next(name for name in row_names if name not in taken)
    expires_at = connection.exec_driver_sql(
        """
        WITH waited AS (DELETE FROM stepwell.lease_waiters WHERE saga_id = %(saga_id)s AND key = %(key)s)
        INSERT INTO stepwell.leases
        VALUES (
            %(name)s, %(saga_id)s, %(key)s, %(ttl)s, clock_timestamp() + %(ttl)s, %(limit)s, %(scope)s, %(message_id)s
        )
        RETURNING expires_at
        """,
        lease_id._asdict() | owner._asdict() | {"name": row_name, "ttl": ttl, "limit": limit},
    ).scalar_one()
    queue.holders.append(Holder(lease_id, row_name, limit, queue.now, expires_at))
    queue.waiters = [waiter for waiter in queue.waiters if waiter.id != lease_id]


def renew(connection: Connection, saga_id: str, keys: Sequence[str]) -> set[str]:
    """Extend the saga's holds with these keys, and return the keys of those that had not expired.

    Their rows stay locked, so no other saga can take their place until this transaction ends.
    """
    rows = connection.exec_driver_sql(
        """
        UPDATE stepwell.leases SET expires_at = clock_timestamp() + ttl
        WHERE saga_id = %s AND key = ANY(%s) AND expires_at > clock_timestamp() RETURNING key
        """,
        (saga_id, list(keys)),
    )
    return set(rows.scalars())


def remove_holder(connection: Connection, lease_id: LeaseId) -> None:
    """Delete a hold, if it is still there. This waits for a step that commits under it, so lock the queue later."""
    connection.exec_driver_sql("DELETE FROM stepwell.leases WHERE saga_id = %s AND key = %s", tuple(lease_id))


def remove_idle_holder(connection: Connection, holder: Holder) -> None:
    """Delete a hold, unless it has been renewed since it was read or its saga has a call to a provider in flight."""
    connection.exec_driver_sql(
        """
        DELETE FROM stepwell.leases WHERE name = (
            SELECT name FROM stepwell.leases AS hold
            WHERE saga_id = %s AND key = %s AND expires_at = %s AND NOT EXISTS (
                SELECT FROM stepwell.effects WHERE saga_id = hold.saga_id AND in_flight AND deadline > clock_timestamp()
            )
            FOR UPDATE SKIP LOCKED
        )
        """,
        (*holder.id, holder.expires_at),
    )


def add_waiter(
    connection: Connection, name: str, lease_id: LeaseId, owner: Owner, limit: int, *, is_polling: bool
) -> None:
    """Put a saga at the back of a queue. One that is in the queue keeps its place, and a holder does not join it."""
    connection.exec_driver_sql(
        """
        INSERT INTO stepwell.lease_waiters
            (saga_id, key, name, max_holders, is_polling, status, due_at, scope, message_id)
        SELECT %(saga_id)s::text, %(key)s::text, %(name)s, %(limit)s, %(is_polling)s, 'waiting', clock_timestamp(),
               %(scope)s, %(message_id)s
        WHERE NOT EXISTS (SELECT FROM stepwell.leases WHERE saga_id = %(saga_id)s AND key = %(key)s)
        ON CONFLICT (saga_id, key) DO UPDATE SET max_holders = excluded.max_holders, is_polling = excluded.is_polling
        """,
        lease_id._asdict() | owner._asdict() | {"name": name, "limit": limit, "is_polling": is_polling},
    )


def update_waiter(connection: Connection, lease_id: LeaseId, status: WaiterStatus, due_at: datetime) -> bool:
    """Set a waiter's status and when it is due. Return false if it is not in the queue."""
    update = "UPDATE stepwell.lease_waiters SET status = %s, due_at = %s WHERE saga_id = %s AND key = %s"
    return bool(connection.exec_driver_sql(update, (status, due_at, *lease_id)).rowcount)


def remove_waiter(connection: Connection, lease_id: LeaseId, *, only_unanswered: bool = False) -> None:
    """Take a waiter out of its queue. With `only_unanswered`, keep one that has answered its wake-up."""
    delete = "DELETE FROM stepwell.lease_waiters WHERE saga_id = %s AND key = %s AND NOT (%s AND status = 'waiting')"
    connection.exec_driver_sql(delete, (*lease_id, only_unanswered))


def end_for_handlers(connection: Connection, saga_id: str) -> list[str]:
    """End the holds and places of a locked saga's message handlers, and return the names of their leases.

    While the saga has a call to a provider in flight, the holds last until that attempt's deadline.
    """
    rows = connection.exec_driver_sql(
        """
        WITH holds AS (
            UPDATE stepwell.leases SET expires_at = least(expires_at, greatest(clock_timestamp(), (
                SELECT max(deadline) FROM stepwell.effects WHERE saga_id = %(saga)s AND in_flight
            )))
            WHERE saga_id = %(saga)s AND message_id IS NOT NULL RETURNING split_part(name, chr(10), 1)
        )
        TABLE holds UNION SELECT name FROM stepwell.lease_waiters WHERE saga_id = %(saga)s AND message_id IS NOT NULL
        """,
        {"saga": saga_id},
    )
    names = list(rows.scalars())
    connection.exec_driver_sql(
        """
        SELECT stepwell.remove_lease_waiters(%(saga)s, ARRAY(
            SELECT key FROM stepwell.lease_waiters WHERE saga_id = %(saga)s AND message_id IS NOT NULL
        ))
        """,
        {"saga": saga_id},
    )
    return names


def keep_older_workers_from(connection: Connection, saga_id: str) -> None:
    """Have `stepwell.claim` refuse a locked saga to workers of format 1."""
    connection.exec_driver_sql("UPDATE stepwell.sagas SET format = 2 WHERE id = %s AND format = 1", (saga_id,))


def purge(connection: Connection) -> None:
    """Delete some long-dead holds and waiters of any lease. Nothing else would, if their name is never used again."""
    connection.exec_driver_sql(
        """
        WITH holds AS (
            DELETE FROM stepwell.leases WHERE ctid = ANY(ARRAY(
                SELECT ctid FROM stepwell.leases WHERE expires_at < now() - %(age)s
                ORDER BY expires_at LIMIT %(count)s FOR UPDATE SKIP LOCKED
            ))
        )
        DELETE FROM stepwell.lease_waiters WHERE ctid = ANY(ARRAY(
            SELECT ctid FROM stepwell.lease_waiters WHERE due_at < now() - %(age)s
            ORDER BY due_at LIMIT %(count)s FOR UPDATE SKIP LOCKED
        ))
        """,
        {"age": _PURGED_AFTER, "count": _PURGED_AT_ONCE},
    )


def waits_of(connection: Connection, saga_id: str) -> list[LeaseWait]:
    """Return the leases that a saga waits for, oldest wait first."""
    rows = connection.exec_driver_sql(
        """
        SELECT name, ARRAY(
            SELECT saga_id FROM stepwell.leases
            WHERE split_part(name, chr(10), 1) = own.name AND expires_at > clock_timestamp() ORDER BY name
        ), (
            SELECT count(*) FROM stepwell.lease_waiters
            WHERE name = own.name AND position < own.position AND status <> 'absent'
        )
        FROM stepwell.lease_waiters AS own WHERE saga_id = %s ORDER BY position
        """,
        (saga_id,),
    )
    return [LeaseWait(*row) for row in rows]
