"""`stepwell fork`."""

from collections.abc import Sequence

from stepwell.app import load_app
from stepwell.cli.output import say
from stepwell.cli.prompts import confirm
from stepwell.cli.temporal import with_client
from stepwell.errors import SetupError
from stepwell.ops.forking import CommandLineValue, ForkPlan
from stepwell.ops.operations import Operations
from stepwell.protocol.values import as_text
from stepwell.text.commands import stepwell_command


def fork(
    app_name: str | None, saga_id: str, at: int, settings: Sequence[str], new_id: str, *, dry_run: bool, confirmed: bool
) -> None:
    """Print what the fork would inherit and repeat and, once that is confirmed, start it."""
    changes = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not (name.strip() and equals):
            raise SetupError(f"Write --set as channel=value, and not as {setting!r}.")
        changes[name.strip()] = CommandLineValue(text)
    app = load_app(app_name)

    def run(*, dry_run: bool) -> ForkPlan:
        return with_client(
            app, lambda client: Operations(client).fork(saga_id, at, new_id=new_id, changes=changes, dry_run=dry_run)
        )

    plan = run(dry_run=True)
    say(f"{new_id} would begin at checkpoint {at} of {saga_id}.")
    for name in changes:
        say(f"  {name} = {as_text(plan.state[name])}")
    say(f"Inherited from the parent, and not run again: {', '.join(plan.inherited) or 'nothing'}")
    say(f"Run later by the parent, and possibly again by the fork: {', '.join(plan.may_repeat) or 'nothing'}")
    if not dry_run:
        confirm("Start the fork?", confirmed=confirmed)
        run(dry_run=False)
        say(f"Started. See it with: {stepwell_command('show', new_id)}")
