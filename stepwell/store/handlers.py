"""The `stepwell.handlers` table: every handler that a relay has registered on this database.

During a deploy, a relay may get an event for a handler that it does not have. The event is then kept in a sink of that
handler's own, until a relay that has the handler takes it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import Connection

from stepwell.errors import SetupError
from stepwell.protocol.names import HANDLERS_SINK
from stepwell.text.commands import stepwell_command

# This is `kept_sink()` in SQL. The two must agree.
_KEPT_SINK = "sink || ': ' || name || ' of ' || event_type"
# This strips the version number from an event type, so that all its versions compare equal.
_FAMILY = "regexp_replace({}, '[0-9]+$', '')"


@dataclass(frozen=True)
class KnownHandler:
    """A handler that is registered in the database. `replies` says whether it answers requests."""

    name: str
    event_type: str
    replies: bool
    is_expected: bool = True
    """False once an operator has said that the handler will not come back."""
    is_behind: bool = False
    """Whether earlier events of the same key are being kept for this handler."""


def kept_sink(sink: str, name: str, event_type: str) -> str:
    """Return the name of the sink that keeps events for one handler while a relay lacks it."""
    return f"{sink}: {name} of {event_type}"


def register(connection: Connection, sink: str, handlers: Sequence[KnownHandler]) -> list[str]:
    """Record an app's handlers, commit, and return the event types that its sink should take.

    Those are patterns for every version of every type that its handlers have ever taken. Raise `SetupError` if another
    app has a handler of the same name for an event type, or also replies to it.
    """
    connection.exec_driver_sql("LOCK stepwell.handlers IN SHARE ROW EXCLUSIVE MODE")
    others = connection.exec_driver_sql(
        "SELECT sink, name, event_type, replies FROM stepwell.handlers WHERE sink <> %s AND is_expected", (sink,)
    ).all()
    for handler in handlers:
        for other in others:
            if other.event_type != handler.event_type:
                continue
            if other.name == handler.name or (other.replies and handler.replies):
                raise SetupError(_conflict_message(handler, other.name, other.sink))
        connection.exec_driver_sql(
            """
            INSERT INTO stepwell.handlers VALUES (%s, %s, %s, %s, true)
            ON CONFLICT (sink, name, event_type) DO UPDATE SET replies = excluded.replies, is_expected = true
            """,
            (sink, handler.name, handler.event_type, handler.replies),
        )
    query = f"SELECT DISTINCT {_FAMILY.format('event_type')} || '*' FROM stepwell.handlers WHERE sink = %s ORDER BY 1"
    types = list(connection.exec_driver_sql(query, (sink,)).scalars())
    connection.commit()
    return types


def _conflict_message(handler: KnownHandler, other_name: str, other_sink: str) -> str:
    app = f"the app with the task queue {other_sink.removeprefix(HANDLERS_SINK)}"
    name, event_type = handler.name, handler.event_type
    if other_name == name:
        problem = (
            f"{app} has a handler {name} of {event_type} too, and the inbox would let only one of them have "
            "each event. Give this one another name with @handler(name=...)."
        )
    else:
        problem = f"{app} answers {event_type} too, in {other_name}, and only one can. Rename one of the events."
    return (
        f"On this database, {problem} "
        "If that app is gone or was renamed, let its backlog drain, stop every relay, and run "
        f"`{stepwell_command('outbox forget', other_sink)}`."
    )


def of_any_version(connection: Connection, sink: str, event_type: str, key: str) -> list[KnownHandler]:
    """Return a sink's handlers for any version of an event type. `key` is the event's, for `is_behind`."""
    rows = connection.exec_driver_sql(
        f"""
        SELECT name, event_type, replies, is_expected, (
            SELECT min(position) FROM stepwell.deliveries AS kept
            WHERE kept.sink = known.kept_sink AND lane = md5(%(key)s)::uuid
        ) IS NOT NULL
        FROM (SELECT *, {_KEPT_SINK} AS kept_sink FROM stepwell.handlers WHERE sink = %(sink)s) AS known
        WHERE {_FAMILY.format("event_type")} = {_FAMILY.format("%(type)s")} ORDER BY name
        """,
        {"sink": sink, "type": event_type, "key": key},
    )
    return [KnownHandler(*row) for row in rows]


def keep(connection: Connection, sink: str, name: str, event_type: str, key: str, event_id: str) -> None:
    """Keep an event for a handler that this relay lacks, by copying its delivery to the handler's own sink."""
    kept = kept_sink(sink, name, event_type)
    why = f"No relay has had a handler {name} for {event_type}. Add one, or run `stepwell outbox forget` on this sink."
    connection.exec_driver_sql(
        """
        WITH known AS (
            INSERT INTO stepwell.handlers VALUES (%(sink)s, %(name)s, %(type)s, false, true) ON CONFLICT DO NOTHING
        ), listed AS (
            INSERT INTO stepwell.sinks (name, types, error) VALUES (%(kept)s, '{}', %(why)s) ON CONFLICT DO NOTHING
        ), copied AS (
            INSERT INTO stepwell.deliveries (position, sink, lane)
            SELECT position, %(kept)s, lane FROM stepwell.deliveries JOIN stepwell.outbox USING (position)
            WHERE sink = %(sink)s AND lane = md5(%(key)s)::uuid AND id::text = %(id)s ORDER BY position LIMIT 1
            ON CONFLICT DO NOTHING
        )
        -- As in stepwell.route_events, the update makes a relay that is about to remove the lane look again.
        INSERT INTO stepwell.lanes AS known (sink, lane) VALUES (%(kept)s, md5(%(key)s)::uuid)
        ON CONFLICT (sink, lane) DO UPDATE SET failures = known.failures
        """,
        {"sink": sink, "name": name, "type": event_type, "kept": kept, "why": why, "key": key, "id": event_id},
    )


def names(connection: Connection) -> list[str]:
    """Return the sink names that `forget` accepts."""
    query = f"SELECT sink FROM stepwell.handlers UNION SELECT {_KEPT_SINK} FROM stepwell.handlers WHERE is_expected"
    return list(connection.exec_driver_sql(query).scalars())


def forget(connection: Connection, sink: str) -> None:
    """Remove all the handlers of an app's sink or, given one handler's own sink, stop expecting that handler."""
    connection.exec_driver_sql("DELETE FROM stepwell.handlers WHERE sink = %s", (sink,))
    connection.exec_driver_sql(f"UPDATE stepwell.handlers SET is_expected = false WHERE {_KEPT_SINK} = %s", (sink,))


def who_may_answer(connection: Connection, event_type: str) -> tuple[bool, bool]:
    """Return whether a registered handler may answer a request of this type, and whether an unknown one may.

    An unknown handler is behind a broker, or in a relay of format 1, which does not register its handlers.
    """
    here, elsewhere = connection.exec_driver_sql(
        f"""
        SELECT EXISTS (
            SELECT FROM stepwell.handlers
            WHERE replies AND is_expected AND {_FAMILY.format("event_type")} = {_FAMILY.format("%(type)s")}
        ), EXISTS (
            SELECT FROM stepwell.sinks
            WHERE %(type)s LIKE ANY (types) AND name NOT IN (SELECT sink FROM stepwell.handlers)
        )
        """,
        {"type": event_type},
    ).one()
    return here, elsewhere
