"""The relay's queries: route events to sinks, claim and read them, and record their delivery.

A lane is the ordered queue of one key's undelivered events for one sink, and is the unit that a relay claims. Each
statement commits by itself, unless the caller has a transaction open. The SQL functions are defined in the migrations,
beginning with `0001_relay.sql`.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Connection, CursorResult

from stepwell.protocol.names import HANDLERS_SINK
from stepwell.protocol.values import Json, as_text

NO_ROUTE = "(no route)"
KEEP_ROUTERS_OUT = "SELECT pg_advisory_xact_lock(1398035792, 1)"  # stepwell.route_events takes the same lock.

_ROUTE_BATCH_SIZE = 5000
_MAX_READ_BYTES = 8_000_000


@dataclass(frozen=True)
class Lane:
    """A lane that a relay has claimed. `lane` is the hash of its key, and `claim` is the claim's token."""

    lane: str
    claim: str
    failures: int
    rejections: int
    stuck_at: int | None
    error: str | None


class PendingEvent(NamedTuple):
    """An undelivered event: its lane, and its columns from the outbox."""

    lane: str
    position: int
    id: str
    aggregatetype: str
    aggregateid: str
    type: str
    payload: Json
    headers: dict[str, str]
    created_at: str


@dataclass(frozen=True)
class LaneResult:
    """The result of delivering a claimed lane. The SQL function `stepwell.settle_lanes` reads the fields by name.

    `delivered` has the positions of the acknowledged events, and `wait` the seconds until the lane is due again. If
    `wait` is `None`, the event at position `stuck_at` is a dead letter.
    """

    lane: str
    claim: str
    delivered: list[int]
    wait: float | None = 0
    failures: int = 0
    rejections: int = 0
    stuck_at: int | None = None
    error: str | None = None


def _autocommit(connection: Connection, query: str, *parameters: object) -> CursorResult[*tuple[Any, ...]]:
    """Run a statement as a transaction of its own, unless the connection is already in one."""
    if not connection.in_transaction():
        connection.execution_options(isolation_level="AUTOCOMMIT")
    return connection.exec_driver_sql(query, parameters)


def _array_literal(ids: Iterable[str | int]) -> str:
    """Format numbers or UUIDs, which need no quoting, as a Postgres array. psycopg is slow on a long list."""
    return "{" + ",".join(map(str, ids)) + "}"


def register(connection: Connection, types_by_sink: Mapping[str, Sequence[str]]) -> None:
    """Record the event types that each sink takes. `*` in a type matches anything.

    All the sinks are written in one statement, so that no event is routed while only some are known.
    """
    escapes = str.maketrans({"\\": "\\\\", "%": "\\%", "_": "\\_", "*": "%"})
    sinks = [
        {"name": name, "types": [pattern.translate(escapes) for pattern in types]}
        for name, types in types_by_sink.items()
    ]
    _autocommit(
        connection,
        f"""
        INSERT INTO stepwell.sinks AS known (name, types)
        SELECT * FROM jsonb_to_recordset(%s::jsonb) AS given (name text, types text[]) ORDER BY name
        ON CONFLICT (name) DO UPDATE SET types = excluded.types || ARRAY(
            -- Another relay may have registered handlers since these types were read. Format 1 had no patterns here.
            SELECT type FROM unnest(known.types) AS type
            WHERE starts_with(known.name, '{HANDLERS_SINK}') AND right(type, 1) = '%%' AND type <> ALL (excluded.types)
        )
        """,
        as_text(sinks),
    )
    # Wait for any router that knew only the old sinks, and then route again the events that matched no sink.
    _autocommit(connection, KEEP_ROUTERS_OUT)
    aside = "WITH aside AS (DELETE FROM stepwell.deliveries WHERE sink = %s RETURNING position)"
    _autocommit(connection, f"{aside} INSERT INTO stepwell.unrouted SELECT position FROM aside", NO_ROUTE)


def route(connection: Connection) -> list[str]:
    """Put new events in their lanes, and return the names of the sinks that have a lane to claim."""
    return list(_autocommit(connection, f"SELECT stepwell.route_events({_ROUTE_BATCH_SIZE})").scalars())


def claim(connection: Connection, sink: str, token: UUID, limit: int, lease: timedelta) -> list[Lane]:
    """Claim up to `limit` of a sink's due lanes under `token`. The claim expires after `lease`."""
    query = """
        SELECT lane::text, claim::text, failures, rejections, stuck_at, error FROM stepwell.claim_lanes(%s, %s, %s, %s)
    """
    return [Lane(*row) for row in _autocommit(connection, query, sink, token, limit, lease)]


def read(connection: Connection, sink: str, lanes: Sequence[Lane], per_lane: int) -> list[PendingEvent]:
    """Return up to `per_lane` events from each of the lanes, in order of position."""
    query = "SELECT * FROM stepwell.read_lanes(%s, %s::text::uuid[], %s, %s)"
    rows = _autocommit(
        connection, query, sink, _array_literal(lane.lane for lane in lanes), per_lane, _MAX_READ_BYTES
    ).scalars()
    return [PendingEvent(*row) for row in json.loads(f"[{','.join(rows.all())}]")]


def renew(connection: Connection, sink: str, lanes: Sequence[Lane], lease: timedelta) -> None:
    """Extend the claims on these lanes, except those that have been taken over or are locked."""
    query = """
        UPDATE stepwell.lanes SET due_at = now() + %s WHERE sink || '' = %s AND lane = ANY(ARRAY(
            SELECT lane FROM stepwell.lanes WHERE sink || '' = %s AND lane = ANY(%s::text::uuid[])
            AND claim = ANY(%s::text::uuid[]) FOR UPDATE SKIP LOCKED
        ))
    """
    lane_ids = _array_literal(lane.lane for lane in lanes)
    tokens = _array_literal({lane.claim for lane in lanes})
    _autocommit(connection, query, lease, sink, sink, lane_ids, tokens)


def settle(connection: Connection, sink: str, reports: Sequence[LaneResult]) -> None:
    """Remove the delivered events from their lanes, record any failures, and end the claims."""
    report_rows = [vars(report) | {"delivered": None} for report in reports]
    delivered = _array_literal(position for report in reports for position in report.delivered)
    query = "SELECT stepwell.settle_lanes(%s, %s::text::uuid[], %s::text::bigint[], %s::jsonb)"
    _autocommit(
        connection, query, sink, _array_literal(report.lane for report in reports), delivered, as_text(report_rows)
    )


def pause(connection: Connection, sink: str, seconds: float, error: str | None) -> None:
    """Pause a sink for every relay. An existing pause is never shortened, since it may be a server's Retry-After.

    A pause of infinite length disables the sink, which then keeps the error that says why.
    """
    query = """
        UPDATE stepwell.sinks SET paused_until = greatest(paused_until, coalesce(now() + %s::interval, 'infinity')),
            error = %s
        WHERE name = %s AND paused_until <> 'infinity'
    """
    _autocommit(connection, query, None if math.isinf(seconds) else timedelta(seconds=seconds), error, sink)


def prune(connection: Connection, older_than: timedelta, after: int, batch: int = 1000) -> tuple[int, int | None]:
    """Delete one batch of old events that no sink still waits for.

    Return how many were deleted, and the `after` for the next batch, which is `None` at the end.
    """
    query = """
        WITH batch AS (
            SELECT position, created_at < now() - %s AS is_old FROM stepwell.outbox
            WHERE position > %s ORDER BY position LIMIT %s
        ), pruned AS (
            DELETE FROM stepwell.outbox WHERE position = ANY(ARRAY(
                SELECT position FROM batch WHERE is_old
                AND (SELECT position FROM stepwell.unrouted WHERE position = batch.position) IS NULL
                AND (SELECT position FROM stepwell.deliveries WHERE position = batch.position LIMIT 1) IS NULL
            ))
            RETURNING 1
        )
        SELECT (SELECT count(*) FROM pruned), CASE WHEN bool_or(is_old) THEN max(position) END FROM batch
    """
    count, last = _autocommit(connection, query, older_than, after, batch).one()
    return count, last
