"""The relay's statements. Each is a transaction of its own; the functions that they call are in the migration."""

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
KEEP_ROUTERS_OUT = "SELECT pg_advisory_xact_lock(1398035792, 1)"  # as in stepwell.route_events

_ROUTED_AT_ONCE = 5000
_BYTES_AT_ONCE = 8_000_000


@dataclass(frozen=True)
class Lane:
    """One key's undelivered events for one sink, as claimed."""

    lane: str
    claim: str
    failures: int
    rejections: int
    stuck_at: int | None
    error: str | None


class Due(NamedTuple):
    """An event in a lane, with the outbox's columns."""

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
class Report:
    """How a claim went. With `wait` as `None`, the event at `stuck_at` is a dead letter."""

    lane: str
    claim: str
    delivered: list[int]
    wait: float | None = 0
    failures: int = 0
    rejections: int = 0
    stuck_at: int | None = None
    error: str | None = None


def _alone(connection: Connection, query: str, *parameters: object) -> CursorResult[*tuple[Any, ...]]:
    if not connection.in_transaction():
        connection.execution_options(isolation_level="AUTOCOMMIT")
    return connection.exec_driver_sql(query, parameters)


def _array(ids: Iterable[str | int]) -> str:
    """For numbers and UUIDs, which need no quoting. psycopg is slow over a long list."""
    return "{" + ",".join(map(str, ids)) + "}"


def register(connection: Connection, types_by_sink: Mapping[str, Sequence[str]]) -> None:
    """All at once, so that no event is routed while only some are known. `*` in a type matches anything."""
    escapes = str.maketrans({"\\": "\\\\", "%": "\\%", "_": "\\_", "*": "%"})
    sinks = [
        {"name": name, "types": [one.translate(escapes) for one in types]} for name, types in types_by_sink.items()
    ]
    _alone(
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
    # Once any router that knew only the old sinks has finished, what was set aside gets another chance.
    _alone(connection, KEEP_ROUTERS_OUT)
    aside = "WITH aside AS (DELETE FROM stepwell.deliveries WHERE sink = %s RETURNING position)"
    _alone(connection, f"{aside} INSERT INTO stepwell.unrouted SELECT position FROM aside", NO_ROUTE)


def route(connection: Connection) -> list[str]:
    """Put new events in their lanes, and name the sinks that have a lane to claim."""
    return list(_alone(connection, f"SELECT stepwell.route_events({_ROUTED_AT_ONCE})").scalars())


def claim(connection: Connection, sink: str, token: UUID, most: int, lease: timedelta) -> list[Lane]:
    query = """
        SELECT lane::text, claim::text, failures, rejections, stuck_at, error FROM stepwell.claim_lanes(%s, %s, %s, %s)
    """
    return [Lane(*row) for row in _alone(connection, query, sink, token, most, lease)]


def read(connection: Connection, sink: str, lanes: Sequence[Lane], per_lane: int) -> list[Due]:
    """In order of position."""
    query = "SELECT * FROM stepwell.read_lanes(%s, %s::text::uuid[], %s, %s)"
    rows = _alone(connection, query, sink, _array(lane.lane for lane in lanes), per_lane, _BYTES_AT_ONCE).scalars()
    return [Due(*row) for row in json.loads(f"[{','.join(rows.all())}]")]


def renew(connection: Connection, sink: str, lanes: Sequence[Lane], lease: timedelta) -> None:
    query = """
        UPDATE stepwell.lanes SET due_at = now() + %s WHERE sink || '' = %s AND lane = ANY(ARRAY(
            SELECT lane FROM stepwell.lanes WHERE sink || '' = %s AND lane = ANY(%s::text::uuid[])
            AND claim = ANY(%s::text::uuid[]) FOR UPDATE SKIP LOCKED
        ))
    """
    _alone(
        connection,
        query,
        lease,
        sink,
        sink,
        _array(lane.lane for lane in lanes),
        _array({lane.claim for lane in lanes}),
    )


def settle(connection: Connection, sink: str, reports: Sequence[Report]) -> None:
    plain = [vars(report) | {"delivered": None} for report in reports]
    delivered = _array(position for report in reports for position in report.delivered)
    query = "SELECT stepwell.settle_lanes(%s, %s::text::uuid[], %s::text::bigint[], %s::jsonb)"
    _alone(connection, query, sink, _array(report.lane for report in reports), delivered, as_text(plain))


def pause(connection: Connection, sink: str, seconds: float, error: str | None) -> None:
    """For every relay. It never shortens a pause, which may be a server's Retry-After.

    A sink that is paused until infinity is disabled, and keeps the error that says why.
    """
    query = """
        UPDATE stepwell.sinks SET paused_until = greatest(paused_until, coalesce(now() + %s::interval, 'infinity')),
            error = %s
        WHERE name = %s AND paused_until <> 'infinity'
    """
    _alone(connection, query, None if math.isinf(seconds) else timedelta(seconds=seconds), error, sink)


def prune(connection: Connection, older_than: timedelta, after: int, batch: int = 1000) -> tuple[int, int | None]:
    """Delete one batch of old events that no sink still waits for. Gives how many, and where to go on from."""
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
    count, last = _alone(connection, query, older_than, after, batch).one()
    return count, last
