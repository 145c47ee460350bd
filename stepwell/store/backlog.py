"""Inspect and repair the outbox's backlog, for operators. The caller commits."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection

from stepwell.store.lanes import KEEP_ROUTERS_OUT, NO_ROUTE, LaneResult, settle

UNROUTED = "(not yet routed)"


@dataclass(frozen=True)
class SinkBacklog:
    """The undelivered events of one sink. `lag_seconds` is the age of the oldest."""

    sink: str
    backlog: int
    lag_seconds: float
    dead_letters: int
    error: str | None
    disabled: bool


@dataclass(frozen=True)
class DeadLetter:
    """An event that a sink keeps rejecting. `held_behind` counts the later events of its key, which wait for it."""

    id: str
    sink: str
    type: str
    key: str
    created_at: datetime
    held_behind: int
    error: str


def backlogs(connection: Connection) -> list[SinkBacklog]:
    """Return each sink's backlog, with extra rows for events that are not yet routed or that match no sink."""
    rows = connection.exec_driver_sql(
        """
        SELECT name, backlog, coalesce(extract(epoch FROM now() - created_at), 0)::float, dead, error, disabled
        FROM (
            SELECT %s AS name, count(*) AS backlog, min(position) AS oldest, 0 AS dead, NULL AS error, false AS disabled
            FROM stepwell.unrouted
            UNION ALL
            SELECT sink, count(*), min(position), 0, NULL, false FROM stepwell.deliveries WHERE sink = %s GROUP BY sink
            UNION ALL
            SELECT name, backlog, oldest, dead, CASE WHEN backlog > 0 THEN coalesce(sinks.error, stuck.error) END,
                   paused_until = 'infinity'
            FROM stepwell.sinks,
            LATERAL (
                SELECT count(*) AS backlog, min(position) AS oldest FROM stepwell.deliveries WHERE sink = name
            ) AS due,
            LATERAL (
                SELECT count(*) FILTER (WHERE due_at = 'infinity') AS dead, max(error) AS error
                FROM stepwell.lanes WHERE sink = name
            ) AS stuck
        ) AS counted
        LEFT JOIN LATERAL (SELECT created_at FROM stepwell.outbox WHERE position = oldest LIMIT 1) AS first ON true
        ORDER BY name COLLATE "C"
        """,
        (UNROUTED, NO_ROUTE),
    )
    return [SinkBacklog(*row) for row in rows]


def dead_letters(connection: Connection, sink: str | None = None) -> list[DeadLetter]:
    """Return the dead letters of one sink, or of all, oldest first."""
    rows = connection.exec_driver_sql(
        """
        SELECT id::text, sink, type, aggregateid, created_at,
               (SELECT count(*) - 1 FROM stepwell.deliveries WHERE (sink, lane) = (lanes.sink, lanes.lane)),
               error
        FROM stepwell.lanes JOIN stepwell.outbox ON position = stuck_at
        WHERE due_at = 'infinity' AND sink = coalesce(%s, sink) ORDER BY position, sink
        """,
        (sink,),
    )
    return [DeadLetter(*row) for row in rows]


def release(
    connection: Connection, ids: Sequence[str] | None, sink: str | None, *, drop: bool
) -> list[tuple[str, str]]:
    """Unblock the lanes that are stuck at these events, or with `ids=None` at any dead letter.

    Each event is retried, or with `drop` skipped. Return the id and the sink of each.
    """
    rows = connection.exec_driver_sql(
        """
        UPDATE stepwell.lanes SET claim = gen_random_uuid() FROM stepwell.outbox
        WHERE position = stuck_at AND sink = coalesce(%(sink)s, sink)
          AND coalesce(id::text = ANY(%(ids)s::text[]), due_at = 'infinity')
        RETURNING sink, lane::text, claim::text, position, id::text
        """,
        {"sink": sink, "ids": None if ids is None else list(ids)},
    ).all()
    for row in rows:
        settle(connection, row.sink, [LaneResult(row.lane, row.claim, [row.position] if drop else [])])
    return [(row.id, row.sink) for row in rows]


def enable(connection: Connection, sink: str) -> bool:
    """End a sink's pause, and make its events that wait for a retry due now. Return false for an unknown sink."""
    unpause = "UPDATE stepwell.sinks SET paused_until = '-infinity', error = NULL WHERE name = %s"
    if not connection.exec_driver_sql(unpause, (sink,)).rowcount:
        return False
    # Lock the lanes in the same order as relays do, or the two could deadlock.
    query = """
        UPDATE stepwell.lanes SET due_at = now() WHERE sink = %(sink)s AND lane = ANY(ARRAY(
            SELECT lane FROM stepwell.lanes
            WHERE sink = %(sink)s AND claim IS NULL AND due_at > now() AND due_at <> 'infinity' ORDER BY lane FOR UPDATE
        ))
    """
    connection.exec_driver_sql(query, {"sink": sink})
    return True


def forget(connection: Connection, sink: str) -> int | None:
    """Stop routing to a sink and drop its backlog. Return how many events that was, or `None` for an unknown sink."""
    connection.exec_driver_sql(KEEP_ROUTERS_OUT)
    if not connection.exec_driver_sql("DELETE FROM stepwell.sinks WHERE name = %s", (sink,)).rowcount:
        return None
    connection.exec_driver_sql("DELETE FROM stepwell.lanes WHERE sink = %s", (sink,))
    return connection.exec_driver_sql("DELETE FROM stepwell.deliveries WHERE sink = %s", (sink,)).rowcount


def waiting_requests(connection: Connection, sink: str) -> list[tuple[str, str]]:
    """Return the ids and types of the requests that this sink, and no other, has yet to deliver."""
    query = """
        SELECT id::text, type FROM stepwell.deliveries AS own JOIN stepwell.outbox USING (position)
        WHERE sink = %s AND headers ? 'request'
          AND NOT EXISTS (SELECT FROM stepwell.deliveries WHERE position = own.position AND sink <> own.sink)
    """
    return [(row.id, row.type) for row in connection.exec_driver_sql(query, (sink,))]


def is_relayed(connection: Connection) -> bool:
    """Return whether new events are queued for a relay. If not, they leave by change data capture alone."""
    return not connection.exec_driver_sql("SELECT EXISTS (SELECT FROM stepwell.without_relay)").scalar()


def set_relayed(connection: Connection, relayed: bool) -> None:
    """Turn on or off the queueing of new events for a relay."""
    turn_off = "INSERT INTO stepwell.without_relay DEFAULT VALUES ON CONFLICT DO NOTHING"
    connection.exec_driver_sql("DELETE FROM stepwell.without_relay" if relayed else turn_off)


def discard_unrouted(connection: Connection) -> int:
    """Empty the queue of events that wait to be routed, and return its length. The outbox keeps the events."""
    return connection.exec_driver_sql("DELETE FROM stepwell.unrouted").rowcount
