"""Delivering events."""

from typing import Annotated, Literal

import typer

from stepwell.cli.commands.options import AppOption, JsonOption

commands = typer.Typer()

KeepOption = Annotated[float, typer.Option(min=0, max=36500, help="Prune delivered events that are older than this.")]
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
    tries: Annotated[int, typer.Option(min=1, help="How often an event is rejected before it is a dead letter.")] = 5,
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
    skip: Annotated[list[str] | None, typer.Option(metavar="ID", help="Pass over this event. May be repeated.")] = None,
) -> None:
    """Feed the app's handlers, and its sagas' replies, from a broker."""
    from stepwell.cli.relay import run_consumer

    run_consumer(app, url, group, skip or [])


outbox = typer.Typer(rich_markup_mode=None)
commands.add_typer(outbox, name="outbox")


@outbox.callback(invoke_without_command=True)
def show_outbox(
    context: typer.Context,
    max_lag: Annotated[float, typer.Option(min=0, metavar="SECONDS", help="Exit with 1 past this much lag.")] = 30,
    as_json: JsonOption = False,
) -> None:
    """Show each sink's backlog and lag, and deal with dead letters."""
    if context.invoked_subcommand is None:
        from stepwell.cli.outbox import show_backlog

        show_backlog(max_lag, as_json=as_json)


@outbox.command()
def dead(sink: SinkOption = None, as_json: JsonOption = False) -> None:
    """List the dead letters. Each holds up the later events of its key."""
    from stepwell.cli.outbox import show_dead_letters

    show_dead_letters(sink, as_json=as_json)


@outbox.command()
def retry(ids: IdsArgument = None, everything: AllOption = False, sink: SinkOption = None) -> None:
    """Try dead letters again."""
    from stepwell.cli.outbox import release

    release(ids or [], sink, everything=everything, drop=False)


@outbox.command()
def drop(ids: IdsArgument = None, everything: AllOption = False, sink: SinkOption = None) -> None:
    """Give up on dead letters, or on an event that keeps failing, so that their keys go on."""
    from stepwell.cli.outbox import release

    release(ids or [], sink, everything=everything, drop=True)


@outbox.command()
def enable(sink: Annotated[str, typer.Argument(metavar="NAME")]) -> None:
    """Send to a sink again now: one that a 410 disabled, that is paused, or whose events wait for a retry."""
    from stepwell.cli.outbox import enable

    enable(sink)


@outbox.command()
def forget(
    sink: Annotated[str, typer.Argument(metavar="NAME")],
    yes: Annotated[bool, typer.Option("--yes", help="Even if it has a backlog.")] = False,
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
    """Turn off where events leave by change data capture alone, so that no backlog piles up."""
    from stepwell.cli.outbox import set_relaying

    set_relaying(setting == "on", discard=discard)


@outbox.command()
def prune(keep_days: KeepOption = 7) -> None:
    """Delete old events that no sink waits for. A relay does this by itself."""
    from stepwell.cli.outbox import prune

    prune(keep_days)
