"""The commands that deliver events and manage the outbox."""

from typing import Annotated, Literal

import typer

from stepwell.cli.commands.options import AppOption, JsonOption

commands = typer.Typer()

KeepOption = Annotated[float, typer.Option(min=0, max=36500, help="How many days to keep delivered events.")]
SinkOption = Annotated[str | None, typer.Option(metavar="NAME", help="Only for this sink.")]
IdsArgument = Annotated[list[str] | None, typer.Argument(metavar="[ID]...", help="The ids of events.")]
AllOption = Annotated[bool, typer.Option("--all", help="Every dead letter.")]


@commands.command()
def relay(
    app: AppOption = None,
    sink: Annotated[
        list[str] | None,
        typer.Option(metavar="URL", help="Also deliver here. May be repeated. By default, those in STEPWELL_SINKS."),
    ] = None,
    tries: Annotated[int, typer.Option(min=1, help="How many rejections make an event a dead letter.")] = 5,
    keep_days: KeepOption = 7,
) -> None:
    """Deliver events to sinks and handlers. Any number may run."""
    from stepwell.cli.relay import run_relay

    run_relay(app, sink or [], tries=tries, keep_days=keep_days)


@commands.command()
def consume(
    url: Annotated[str, typer.Argument(metavar="URL", help="A Kafka topic, a Redis stream or an SQS queue.")],
    app: AppOption = None,
    group: Annotated[str | None, typer.Option(help="The consumer group. By default, the app's task queue.")] = None,
    skip: Annotated[list[str] | None, typer.Option(metavar="ID", help="Skip this event. May be repeated.")] = None,
) -> None:
    """Read events from a broker, and pass them to the app's handlers and to sagas that wait for a reply."""
    from stepwell.cli.relay import run_consumer

    run_consumer(app, url, group, skip or [])


outbox = typer.Typer(rich_markup_mode=None)
commands.add_typer(outbox, name="outbox")


@outbox.callback(invoke_without_command=True)
def show_outbox(
    context: typer.Context,
    max_lag: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="Exit with 1 if a sink lags more.")] = 30,
    as_json: JsonOption = False,
) -> None:
    """Show each sink's backlog and lag, and deal with dead letters."""
    if context.invoked_subcommand is None:
        from stepwell.cli.outbox import show_backlog

        show_backlog(max_lag, as_json=as_json)


@outbox.command()
def dead(sink: SinkOption = None, as_json: JsonOption = False) -> None:
    """List the dead letters. Each blocks the later events with its key."""
    from stepwell.cli.outbox import show_dead_letters

    show_dead_letters(sink, as_json=as_json)


@outbox.command()
def retry(ids: IdsArgument = None, everything: AllOption = False, sink: SinkOption = None) -> None:
    """Try dead letters again."""
    from stepwell.cli.outbox import release

    release(ids or [], sink, everything=everything, drop=False)


@outbox.command()
def drop(ids: IdsArgument = None, everything: AllOption = False, sink: SinkOption = None) -> None:
    """Discard dead letters, or an event that keeps failing, so that later events with the same key are delivered."""
    from stepwell.cli.outbox import release

    release(ids or [], sink, everything=everything, drop=True)


@outbox.command()
def enable(sink: Annotated[str, typer.Argument(metavar="NAME")]) -> None:
    """Resume delivery now to a sink that was disabled by an HTTP 410, is paused, or is waiting to retry."""
    from stepwell.cli.outbox import enable

    enable(sink)


@outbox.command()
def forget(
    sink: Annotated[str, typer.Argument(metavar="NAME")],
    yes: Annotated[bool, typer.Option("--yes", help="Also discard the sink's backlog.")] = False,
) -> None:
    """Stop keeping events for a sink that no relay serves any more."""
    from stepwell.cli.outbox import forget

    forget(sink, confirmed=yes)


@outbox.command()
def relaying(
    setting: Literal["on", "off"],
    discard: Annotated[
        bool, typer.Option("--discard", help="With off, also empty the queue of earlier events.")
    ] = False,
) -> None:
    """Set whether new events are queued for a relay. Turn this off if only change data capture reads the outbox."""
    from stepwell.cli.outbox import set_relaying

    set_relaying(setting == "on", discard=discard)


@outbox.command()
def prune(keep_days: KeepOption = 7) -> None:
    """Delete old events that no sink waits for. A relay does this by itself."""
    from stepwell.cli.outbox import prune

    prune(keep_days)
