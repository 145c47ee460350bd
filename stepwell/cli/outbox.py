"""`stepwell outbox` and its subcommands."""

import sys
from collections.abc import Sequence
from datetime import timedelta

import typer

from stepwell.cli.output import print_json, print_table, show_progress
from stepwell.cli.servers import migrated_database, with_database
from stepwell.errors import SetupError
from stepwell.protocol.names import HANDLERS_SINK
from stepwell.relay import engine
from stepwell.relay.inbox import fail_dropped_request, fail_requests_in_backlog
from stepwell.store import backlog, handlers, lanes
from stepwell.text.escaping import printable


def show_backlog(max_lag: float, *, as_json: bool) -> None:
    """Print each sink's backlog, and exit with 1 if a sink is disabled or more than `max_lag` seconds behind."""
    with migrated_database() as connection:
        sinks, relayed = backlog.backlogs(connection), backlog.is_relayed(connection)
    if as_json:
        print_json(sinks)
    else:
        rows = [
            (sink.sink, sink.backlog, f"{max(sink.lag_seconds, 0):.1f} s", sink.dead_letters, sink.error)
            for sink in sinks
        ]
        print_table(["Sink", "Backlog", "Lag", "Dead letters", "Last error"], rows, wrap=["Last error"])
        if not relayed:
            typer.echo("Relaying is off: new events leave by change data capture alone.")
    if disabled := [sink.sink for sink in sinks if sink.disabled]:
        sys.exit(f"Disabled: {', '.join(disabled)}. Events are kept until `stepwell outbox enable NAME`.")
    if late := [sink.sink for sink in sinks if sink.lag_seconds > max_lag]:
        advice = " Is `stepwell relay` running?" if backlog.UNROUTED in late else ""
        advice += " Sagas wait for events that no relay has a route or a handler for." if lanes.NO_ROUTE in late else ""
        sys.exit(f"More than {max_lag:g} s behind: {', '.join(late)}.{advice}")


def show_dead_letters(sink: str | None, *, as_json: bool) -> None:
    """Print the dead letters of one sink, or of all."""
    with migrated_database() as connection:
        letters = backlog.dead_letters(connection, sink)
    if as_json:
        print_json(letters)
    elif letters:
        rows = [
            (letter.id, letter.sink, letter.type, letter.key, letter.held_behind, letter.error.partition(": ")[2])
            for letter in letters
        ]
        print_table(["Event", "Sink", "Type", "Key", "Held behind it", "Why"], rows, wrap=["Why"])
    else:
        typer.echo("There are no dead letters.")


def release(ids: Sequence[str], sink: str | None, *, everything: bool, drop: bool) -> None:
    """Retry or drop the events that block their keys. If an id matches no such event, nothing is changed."""
    if bool(ids) == everything:
        raise SetupError("Give the ids of events, or --all. `stepwell outbox dead` lists them.")
    wanted = [printable(event_id.strip().lower()) for event_id in ids]
    with migrated_database() as connection:
        released = backlog.release(connection, None if everything else wanted, sink, drop=drop)
        if missing := [event_id for event_id in wanted if event_id not in dict(released)]:
            raise SetupError(f"No sink is stuck at {', '.join(missing)}, so nothing was changed.")
        for event_id, name in released:
            if drop and name.startswith(HANDLERS_SINK):
                fail_dropped_request(connection, event_id)
        connection.commit()
    typer.echo(f"{'Dropped' if drop else 'Will be tried again'}: {len(released)}.")


def enable(sink: str) -> None:
    """Resume delivery to a sink at once."""
    with migrated_database() as connection:
        if not backlog.enable(connection, sink):
            raise _no_such_sink(sink)
        connection.commit()
    typer.echo(f"Enabled {sink}. Its waiting events are tried now, except dead letters.")


def _no_such_sink(sink: str) -> SetupError:
    return SetupError(f"There is no sink {printable(sink)}. `stepwell outbox` lists them.")


def forget(sink: str, *, confirmed: bool) -> None:
    """Stop keeping events for a sink. Discarding a backlog needs `confirmed`."""
    with migrated_database() as connection:
        backlogs = dict.fromkeys(handlers.names(connection), 0)
        backlogs |= {row.sink: row.backlog for row in backlog.backlogs(connection) if not row.sink.startswith("(")}
        if sink not in backlogs:
            raise _no_such_sink(sink)
        if backlogs[sink] and not confirmed:
            raise SetupError(f"{sink} has {backlogs[sink]} events that it would never get. Add --yes to discard them.")
        if sink.startswith(HANDLERS_SINK):
            fail_requests_in_backlog(connection, sink)
        given_up = backlog.forget(connection, sink) or 0
        handlers.forget(connection, sink)
        connection.commit()
    typer.echo(f"Forgot {sink}, and {given_up} events that were waiting for it.")


def set_relaying(relayed: bool, *, discard: bool) -> None:
    """Set whether new events are queued for a relay. With `discard`, turning it off also empties the queue."""
    with migrated_database() as connection:
        backlog.set_relayed(connection, relayed)
        discarded = backlog.discard_unrouted(connection) if discard and not relayed else 0
        connection.commit()
    typer.echo("New events are queued for a relay." if relayed else "New events are not queued for a relay.")
    if discarded:
        typer.echo(f"Took {discarded} earlier events off the queue. They are still in the outbox.")


def prune(keep_days: float) -> None:
    """Delete the events that are older than `keep_days` and that no sink waits for."""
    count = with_database(lambda database: engine.prune(database, timedelta(days=keep_days), show_progress))
    typer.echo(f"Pruned {count:,} events.")
