"""An agent makes the same requests, runs the same tools and gives the same result as without Stepwell."""

import asyncio
import copy
import inspect
import json
import logging
from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import wraps

import pydantic_ai
import pytest
import pytest_asyncio
from pydantic_ai import DeferredToolResults, FunctionToolset, ToolDenied, ToolFailed, UsageLimitExceeded
from pydantic_ai.capabilities import FileUnderstanding, HandleDeferredToolCalls, NativeCompaction
from temporalio import worker
from temporalio.client import Client, WorkflowFailureError
from temporalio.exceptions import ApplicationError

from stepwell import Refused
from stepwell.agents import DurableAgent, Tool
from stepwell.execution.runtime import FaultPoints
from stepwell.testing import Harness
from stepwell.testing.servers import new_namespace
from tests.agents.patterns import PATTERNS, Pattern, world
from tests.agents.patterns.app import app, shown
from tests.agents.patterns.script import distinct

pytestmark = pytest.mark.asyncio(loop_scope="module")

ABANDONED = "the test has abandoned the attempt"
KILLED_IN_THE_SAMPLE = ["balance_before_a_step", "tools_that_change_the_deps", "steps_in_tools"]


@dataclass
class Seen:
    """What came of a run, and what it did on the way."""

    notes: list[tuple[str, str]]
    result: dict | None = None
    error: BaseException | None = None

    def of(self, kind):
        return [json.loads(data) for one, data in self.notes if one == kind]


class Abandoning(FaultPoints, worker.Interceptor):
    """Ends an attempt at each point that a saga reaches for the first time, and begins the next attempt at once."""

    def __init__(self):
        self.points = defaultdict(set)

    def after_commit(self, saga_id, key):
        if saga_id.endswith(".commits"):
            self.abandon(saga_id, key)

    def after_call(self, saga_id, key):
        if saga_id.endswith(".calls"):
            self.abandon(saga_id, key)

    def abandon(self, saga_id, key):
        if key not in self.points[saga_id]:
            self.points[saga_id].add(key)
            raise RuntimeError(ABANDONED)

    def intercept_activity(self, next):
        class Retrying(worker.ActivityInboundInterceptor):
            async def execute_activity(self, input):
                while True:
                    try:
                        return await super().execute_activity(input)
                    except ApplicationError as error:
                        if ABANDONED not in error.message:
                            raise

        return Retrying(next)


@pytest.fixture(scope="module")
def faults():
    return Abandoning()


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def harness(stepwell_postgres, stepwell_temporal, faults):
    """One worker for all the agents."""
    with stepwell_postgres.clone(app) as database, pytest.MonkeyPatch.context() as patch:
        database.sql(world.TABLE)
        patch.setenv("DATABASE_URL", database.url)
        plugin, namespace = app.plugin(database.url), await new_namespace(stepwell_temporal)
        plugin.runtime.fault_points = faults
        harness = Harness(app, database, await Client.connect(stepwell_temporal, namespace=namespace, plugins=[plugin]))
        async with harness.worker(interceptors=[faults]):
            yield harness
        await plugin.runtime.database.close()
        world.connection_to(database.url).close()


@pytest.mark.slow
@pytest.mark.parametrize("name", PATTERNS)
async def test_an_agent_whose_tools_are_effects_does_what_it_does_plainly(harness, name):
    plain = await run_plainly(PATTERNS[name])

    assert_alike(harness.database, name, await run_durably(harness, name, "effects", name), plain)


@pytest.mark.slow
@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize("after_each_of", ["commits", "calls"])
async def test_it_does_the_same_when_every_attempt_is_abandoned(harness, faults, caplog, name, after_each_of):
    caplog.set_level(logging.ERROR)  # Each abandoned attempt would log a long traceback.
    plain, saga_id = await run_plainly(PATTERNS[name]), f"{name}.{after_each_of}"

    assert_alike(harness.database, saga_id, await run_durably(harness, name, "repeatable", saga_id), plain)
    assert faults.points[saga_id]


@pytest.mark.slow
@pytest.mark.parametrize("name", KILLED_IN_THE_SAMPLE)
async def test_it_does_the_same_after_a_sample_of_kills(crash_test, name):
    await crash(crash_test, name, sample=3)


@pytest.mark.soak
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", PATTERNS)
async def test_it_does_the_same_after_a_kill_at_every_commit(crash_test, name):
    await crash(crash_test, name)


@pytest.mark.parametrize(
    "capability", [NativeCompaction(), FileUnderstanding("test")], ids=lambda one: type(one).__name__
)
async def test_a_capability_whose_requests_would_not_be_recorded_is_refused(capability):
    with pytest.raises(TypeError, match="again when the run is resumed"):
        DurableAgent(pydantic_ai.Agent("test", capabilities=[capability]), name="refused")


async def crash(crash_test, name, **options):
    plain = await run_plainly(PATTERNS[name])

    def check(database, outcome):
        assert_alike(database, "test", Seen([], outcome.result, outcome.error), plain)
        world.connection_to(database.url).close()

    trials = await crash_test(
        "tests.agents.patterns.app:app",
        "RunPattern",
        name,
        "repeatable",
        setup=lambda database: database.sql(world.TABLE),
        drive=lambda harness, handle: decide_until_done(harness.database, handle, PATTERNS[name]),
        check=check,
        refusals=False,
        **options,
    )
    print(len(trials), "trials")


def assert_alike(database, saga_id: str, durable: Seen, plain: Seen):
    durable.notes = sql(database, "SELECT kind, data FROM notes WHERE saga_id = %s ORDER BY id", saga_id)
    requests, tools = durable.of("request"), Counter(durable.of("tool"))
    # A request or a repeatable tool may run again only if its outcome was lost.
    lost = sql(database, "SELECT key FROM stepwell.effects WHERE saga_id = %s AND attempts > 1", saga_id)
    if lost:
        requests = distinct(requests)
    if any(".repeatable_tool" in key for (key,) in lost):
        tools = Counter({line: min(count, plain.of("tool").count(line) or count) for line, count in tools.items()})

    assert bool(durable.error) == bool(plain.error), durable.error
    assert_same(requests, plain.of("request"))
    assert tools == Counter(plain.of("tool"))
    assert Counter(durable.of("step")) == Counter(plain.of("step"))
    assert_same(durable.result, plain.result)
    if plain.error:
        assert durable.error.type == failure_type_for(plain.error)
        assert str(plain.error).splitlines()[0] in durable.error.message
    status = sql(database, "SELECT status FROM stepwell.saga_summaries WHERE id = %s", saga_id)
    assert status == [("undone" if plain.error else "completed",)]
    assert not sql(database, "SELECT key FROM stepwell.journal WHERE saga_id = %s AND kind = 'attention'", saga_id)


def assert_same(durable, plain, path=""):
    """Compare JSON data, with the order of its keys, and name the first place where it differs."""
    if isinstance(durable, dict) and isinstance(plain, dict):
        assert list(durable) == list(plain), path
        for name in plain:
            assert_same(durable[name], plain[name], f"{path}.{name}")
    elif isinstance(durable, list) and isinstance(plain, list):
        for index, pair in enumerate(zip(durable, plain, strict=False)):
            assert_same(*pair, f"{path}[{index}]")
        assert durable[len(plain) :] == plain[len(durable) :], path
    else:
        assert durable == plain, path


def failure_type_for(error):
    if isinstance(error, UsageLimitExceeded):
        return "BudgetExceeded"
    return "ModelRejected" if isinstance(error, pydantic_ai.ModelHTTPError) else "AgentFailed"


async def run_plainly(pattern: Pattern) -> Seen:
    def as_the_person(ctx, requests):
        return DeferredToolResults(approvals={one.tool_call_id: answer_to(one) for one in requests.approvals})

    def answer_to(call):
        return pattern.approves(call.args) or ToolDenied(f"Refused: rejected: {call.tool_name} rejected")

    seen = Seen([])
    token = world.PLAIN_NOTES.set(seen.notes)
    try:
        result = await pattern.build().run(
            pattern.prompt,
            toolsets=[FunctionToolset(map(as_plain_tool, pattern.steps))] if pattern.steps else None,
            capabilities=[HandleDeferredToolCalls(as_the_person)] if pattern.approves else None,
            **copy.deepcopy(pattern.options),
        )
        seen.result = shown(result.output, result.usage, result.all_messages())
    except Exception as error:
        if type(error).__name__ != pattern.error:
            raise
        seen.error = error
    finally:
        world.PLAIN_NOTES.reset(token)
    assert bool(seen.error) == bool(pattern.error)
    return seen


def as_plain_tool(tool: Tool) -> pydantic_ai.Tool:
    """A step's function without its transaction. As a step does, it runs alone and tells the model of a refusal."""

    @wraps(tool.step.function)
    async def function(**arguments):
        try:
            return await tool.step.function(None, **arguments)
        except Refused as refusal:
            raise ToolFailed(f"Refused: {refusal.message}") from None

    def require_approval(ctx, **arguments):
        if tool.needs_approval(arguments) and not ctx.tool_call_approved:
            raise pydantic_ai.ApprovalRequired

    signature = inspect.signature(tool.step.function)
    function.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    return pydantic_ai.Tool(function, sequential=True, args_validator=require_approval)


async def run_durably(harness, name: str, declared: str, saga_id: str) -> Seen:
    handle, seen = await harness.start("RunPattern", name, declared, id=saga_id), Seen([])
    try:
        async with asyncio.timeout(30):
            await decide_until_done(harness.database, handle, PATTERNS[name])
            seen.result = await handle.result()
    except WorkflowFailureError as failure:
        seen.error = failure.cause
    return seen


async def decide_until_done(database, handle, pattern: Pattern):
    if not pattern.approves:
        return
    decided = set()
    query = "SELECT id, subject FROM stepwell.approvals WHERE saga_id = %s AND outcome IS NULL ORDER BY key"
    ended = asyncio.ensure_future(handle.result())
    while not (await asyncio.wait([ended], timeout=0.2))[0]:
        for approval_id, subject in sql(database, query, handle.id):
            if approval_id not in decided:
                decided.add(approval_id)
                is_approved = pattern.approves(json.loads(subject)["arguments"])
                await handle.signal("approve" if is_approved else "reject", {"id": approval_id})
    ended.exception()


def sql(database, query, *parameters):
    """`database.sql` on a connection that stays open, since connecting would take most of the time."""
    return world.connection_to(database.url).execute(query, parameters).fetchall()
