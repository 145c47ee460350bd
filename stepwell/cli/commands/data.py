"""The commands that audit, archive and forget sagas, and rotate keys."""

from pathlib import Path
from typing import Annotated

import typer

from stepwell.cli.commands.options import AppOption, JsonOption, SagaArgument, YesOption, at_most_one

commands = typer.Typer()


@commands.command()
def audit(
    saga_id: Annotated[str | None, typer.Argument(metavar="[ID]", help="The saga to audit. By default, all.")] = None,
    digest: Annotated[bool, typer.Option("--digest", help="Print each chain's last hash, to store elsewhere.")] = False,
    against: Annotated[Path | None, typer.Option(metavar="FILE", help="Also check against a saved --digest.")] = None,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="Compare last checkpoints with Temporal's outcomes.")
    ] = False,
    sample: Annotated[int, typer.Option(min=1, max=100_000, help="How many workflows --shadow samples.")] = 100,
    as_json: JsonOption = False,
) -> None:
    """Verify the checkpoints' hash chains. Names each saga that has been tampered with, and then exits with 1."""
    from stepwell.cli import auditing

    at_most_one(digest=digest, json=as_json)
    if not shadow:
        auditing.audit_chains(saga_id, against, print_digest=digest, as_json=as_json)
    elif saga_id or digest or against:
        raise typer.BadParameter("--shadow takes no id and no digest")
    else:
        auditing.audit_shadow(sample, as_json=as_json)


@commands.command()
def prune(
    keep_days: Annotated[float, typer.Option(min=0, max=36500, help="How long finished sagas stay in Postgres.")] = 7,
    every: Annotated[
        str | None, typer.Option(metavar="TIME", help="Prune on a Temporal Schedule at this interval, such as 1h.")
    ] = None,
    off: Annotated[bool, typer.Option("--off", help="Remove the pruning schedule.")] = False,
    app: AppOption = None,
) -> None:
    """Move finished sagas to the object storage in STEPWELL_STORAGE, where `show` and `audit` still find them."""
    from stepwell.cli import retention

    at_most_one(every=every, off=off)
    if every is not None or off:
        retention.schedule_prune(app, every, keep_days)
    else:
        retention.prune(keep_days)


@commands.command()
def restore(saga_id: SagaArgument) -> None:
    """Bring an archived saga back into Postgres."""
    from stepwell.cli.retention import restore

    restore(saga_id)


@commands.command()
def forget(saga_id: SagaArgument, yes: YesOption = False) -> None:
    """Destroy a finished saga's encryption key, and erase its graphs' threads. The record of its steps remains."""
    from stepwell.cli.retention import forget

    forget(saga_id, confirmed=yes)


@commands.command()
def rotate() -> None:
    """Wrap every saga's key with the first of STEPWELL_MASTER_KEYS. No data is rewritten."""
    from stepwell.cli.retention import rotate

    rotate()
