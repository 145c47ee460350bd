"""`stepwell recover`, `resolve`, `fork` and `sweep`, and `list --needs-attention`."""

import asyncio
import getpass
import json
import sys
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import partial
from typing import TypeVar

import typer
from pydantic import TypeAdapter, ValidationError
from temporalio.api.enums.v1 import TaskQueueType
from temporalio.api.taskqueue.v1 import TaskQueue
from temporalio.api.workflowservice.v1 import DescribeTaskQueueRequest
from temporalio.client import Client

from stepwell.app import App, load_app
from stepwell.cli.output import print_json, print_table, say
from stepwell.cli.sagas import print_list, print_summaries
from stepwell.cli.servers import database_url
from stepwell.cli.worker import connect, temporal_settings
from stepwell.errors import SetupError, problems
from stepwell.execution.losses import LOSS_MARKS
from stepwell.execution.workflow_status import pinned_version
from stepwell.ops.forking import AsTyped, ForkPlan
from stepwell.ops.operations import Operations
from stepwell.ops.plans import Action, Plan, Reconciliation, Recovery, recovery_id
from stepwell.ops.resolving import Word
from stepwell.protocol.values import as_text
from stepwell.store.queries import SagaSummary
from stepwell.store.readiness import require_migrated
from stepwell.text.commands import stepwell_command
from stepwell.timing.durations import Duration

Result = TypeVar("Result")

_WORKER_PATIENCE_SECONDS = 5
_RECOVERY_PATIENCE_SECONDS = 60


def list_needing_attention(limit: int, *, as_json: bool) -> None:
    sagas = operate(App(), lambda client: Operations(client).needing_attention())
    print_list(sagas, "in need of attention", limit, as_json=as_json)


def recover(
    saga_id: str,
    action: Action | None,
    *,
    dry_run: bool,
    force: bool,
    confirmed: bool,
    as_json: bool,
    current_version: bool,
) -> None:
    async def run(client: Client, action: Action | None, *, dry_run: bool) -> Recovery:
        operations = Operations(client)
        await _require_worker(client, await operations.task_queue_of(saga_id))
        try:
            async with asyncio.timeout(_RECOVERY_PATIENCE_SECONDS):
                return await operations.recover(
                    saga_id, action, dry_run=dry_run, force=force, by=login_name(), current_version=current_version
                )
        except TimeoutError:
            where = "Is a worker running?" if dry_run else f"It goes on in the workflow {recovery_id(saga_id)}."
            if dry_run and not current_version and (version := await pinned_version(client, saga_id)):
                where = (
                    f"Start a worker of the build {version.build_id}, which it is pinned to, or add --current-version."
                )
            raise SetupError(f"That is taking long. {where} See `{stepwell_command('show', saga_id)}`.") from None

    recovery = operate(App(), partial(run, action=action, dry_run=True))
    plan = recovery.plan
    if not as_json:
        _print_plan(plan)
    if not dry_run and plan.action in ("resume", "undo"):
        # What a person has agreed to is their choice. With only --yes, the rules choose again, on the latest facts.
        chosen = action if confirmed else plan.action
        confirm(f"{plan.action.capitalize()} it?", confirmed=confirmed)
        recovery = operate(App(), partial(run, action=chosen, dry_run=False))
        if not as_json:
            say(f"{saga_id}: {recovery.outcome.replace('handed_over', 'needs a person')}. {recovery.detail}".rstrip())
    if as_json:
        print_json(recovery)
    if recovery.outcome == "handed_over" or recovery.plan.action == "person":
        sys.exit(1)


def _print_plan(plan: Plan) -> None:
    facts = plan.facts
    say(f"{facts.saga_id}: the saga is {facts.status}, and its workflow is {facts.workflow.replace('_', ' ')}.")
    if facts.checks:
        say()
        rows = [(check.key, check.verdict.replace("_", " "), check.detail) for check in facts.checks]
        print_table(["Effect", "Outside world", "Why"], rows, wrap=["Why"])
    say()
    name = {"person": "hand over to a person", "nothing": "do nothing"}.get(plan.action, plan.action)
    say(f"Plan: {name}. {plan.why}")
    if plan.action == "undo" and (facts.to_undo or facts.strays):
        say(f"To undo, in this order: {', '.join(facts.to_undo or facts.strays)}")
    for warning in plan.warnings:
        say(f"Warning: {warning}")


def resolve(
    app_name: str | None,
    saga_id: str,
    key: str | None,
    word: Word | None,
    result: str | None,
    by: str | None,
    note: str | None,
) -> None:
    """Without a `word`, the saga is dismissed."""
    value: object = result
    with suppress(ValueError):  # an id, say, needs no quotes
        value = None if result is None else json.loads(result)

    async def work(client: Client) -> None:
        operations = Operations(client)
        if word is None:
            await operations.dismiss(saga_id, by=by or login_name(), note=note)
            return say(f"{saga_id} needs no more attention.")
        meant = await operations.resolve(saga_id, word, key=key, result=value, by=by or login_name(), note=note)
        say(f"Recorded for {meant}: {word.replace('_', ' ')}.")
        if word != "done":
            say("That counts once the last attempt's settling time has passed.")
        if not await operations.is_running(saga_id):
            say(f"Its workflow has ended. To go on: {stepwell_command('recover', saga_id)}")
        return None

    operate(load_app(app_name), work)


def fork(
    app_name: str | None, saga_id: str, at: int, settings: Sequence[str], new_id: str, *, dry_run: bool, confirmed: bool
) -> None:
    changes = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not (name.strip() and equals):
            raise SetupError(f"Write --set as channel=value, and not as {setting!r}.")
        changes[name.strip()] = AsTyped(text)
    app = load_app(app_name)

    def run(*, dry_run: bool) -> ForkPlan:
        return operate(
            app, lambda client: Operations(client).fork(saga_id, at, new_id=new_id, changes=changes, dry_run=dry_run)
        )

    plan = run(dry_run=True)
    say(f"{new_id} would begin at checkpoint {at} of {saga_id}.")
    for name in changes:
        say(f"  {name} = {as_text(plan.state[name])}")
    say(f"Answered from the parent's journal: {', '.join(plan.inherited) or 'nothing'}")
    say(f"Done later by the parent, and perhaps again by the fork: {', '.join(plan.may_repeat) or 'nothing'}")
    if not dry_run:
        confirm("Start it?", confirmed=confirmed)
        run(dry_run=False)
        say(f"Started. See it with: {stepwell_command('show', new_id)}")


def interval_in(every: str | None, flag: str = "--every") -> timedelta | None:
    try:
        return None if every is None else TypeAdapter[timedelta](Duration).validate_python(every)
    except ValidationError as error:
        raise SetupError(f"{flag}: {problems(error)}") from None


def sweep(app_name: str | None, every: str | None, *, recover: bool, off: bool) -> None:
    interval = interval_in(every)
    app = load_app(app_name)

    async def work(client: Client) -> None:
        if interval or off:
            await Operations(client).schedule_sweep(app.task_queue, interval, recover=recover)
            say("No sweep is scheduled." if off else f"A sweep is scheduled, every {interval}.")
        else:
            await _require_worker(client, app.task_queue)
            say(f"Sagas that need attention: {await Operations(client).sweep(app.task_queue, recover=recover)}.")

    operate(app, work)


def reconcile(app_name: str | None, since: str, *, as_json: bool) -> None:
    window, app = interval_in(since, "--since"), load_app(app_name)
    assert window is not None

    async def work(client: Client) -> tuple[Reconciliation, list[SagaSummary]]:
        await _require_worker(client, app.task_queue)
        operations = Operations(client)
        found = await operations.reconcile(app.task_queue, window)
        marked = await operations.needing_attention() if found.ahead else []
        return found, [saga for saga in marked if saga.attention.keys() & LOSS_MARKS]

    found, ahead = operate(app, work)
    if as_json:
        print_json(ahead)
    else:
        if ahead:
            print_summaries(ahead)
        say(f"Checked {found.checked} workflows: those open, and those closed in the last {since}.")
        say(f"Sagas that are ahead of the database: {len(ahead)}.")
    if ahead:
        sys.exit(1)


def operate(app: App, work: Callable[[Client], Awaitable[Result]]) -> Result:
    plugin = app.plugin(database_url())

    async def run() -> Result:
        try:
            await plugin.runtime.database.run(require_migrated)
            return await work(await connect(temporal_settings(), plugin, patience=0))
        finally:
            await plugin.runtime.database.close()

    return asyncio.run(run())


async def _require_worker(client: Client, task_queue: str) -> None:
    """Or the command would wait in silence."""
    request = DescribeTaskQueueRequest(
        namespace=client.namespace,
        task_queue=TaskQueue(name=task_queue),
        task_queue_type=TaskQueueType.TASK_QUEUE_TYPE_WORKFLOW,
    )
    deadline = time.monotonic() + _WORKER_PATIENCE_SECONDS
    while not (await client.workflow_service.describe_task_queue(request)).pollers:
        if time.monotonic() > deadline:
            raise SetupError(f"No worker serves the task queue {task_queue!r}. Start one with `stepwell worker`.")
        await asyncio.sleep(0.2)


def confirm(question: str, *, confirmed: bool) -> None:
    with suppress(typer.Abort):
        if confirmed or typer.confirm(question, err=True):
            return
    raise SetupError("Nothing was changed. To go on without being asked, add --yes.")


def login_name() -> str | None:
    with suppress(KeyError, OSError):
        return getpass.getuser()
    return None
