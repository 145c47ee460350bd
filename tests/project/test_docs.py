"""The examples in the how-to guides run."""

import re
from dataclasses import replace
from decimal import Decimal
from functools import partial
from importlib import import_module
from textwrap import indent

import httpx
import pytest
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from stepwell import App, Transaction, step
from tests.apps.shop import books, stock
from tests.conftest import ROOT
from tests.faults.http import http_server
from tests.faults.models import call
from tests.faults.temporal import worker_of


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


async def test_the_step_in_the_docs_works(stepwell_database):
    names = {}
    exec(examples("docs/how-to/write-a-step.md")[0], names)
    database = replace(stepwell_database, app=App(task_queue="docs", workflows=[], steps=[names["charge"]]))
    stock(database)

    assert await database.run(names["charge"], "ada", Decimal(5)) == 995
    await database.undo()
    assert (database.value("SELECT max(balance) FROM accounts"), database.events()) == (1000, ["Charged.v1"])


async def test_the_effect_in_the_docs_works(stepwell_database):
    names, requests = {}, []
    exec(examples("docs/how-to/call-an-external-api.md")[0], names)

    def carrier(_body, headers):
        requests.append(headers[":path"].partition("?")[0])
        return None if requests[-1] == "/labels" and headers[":method"] == "POST" else (200, {}, b'[{"id": "L1"}]')

    with http_server(carrier) as port:
        async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client:
            database = replace(stepwell_database, app=App(steps=[names["buy_label"]], resources=[client]))
            assert await database.run(names["buy_label"], "parcel") == "L1"
            await database.undo()

    assert (requests, database.events()) == (["/labels"] * 3 + ["/labels/L1/void"], ["LabelBought.v1"])


@pytest.mark.parametrize(("number", "fixture"), [(0, "stepwell_database"), (2, "crash_test")])
async def test_the_tests_in_the_docs_pass(stepwell_database, crash_test, number, fixture):
    names = {}
    exec(examples("docs/how-to/test-workflows.md")[number], names)
    [test] = [value for name, value in names.items() if name.startswith("test_")]

    await test(stepwell_database if fixture == "stepwell_database" else partial(crash_test, sample=1))


@pytest.mark.slow
async def test_the_workflow_test_in_the_docs_passes(stepwell_worker):
    names = {}
    exec(examples("docs/how-to/test-workflows.md")[1], names)

    await names["test_a_credit_opens_the_account"](stepwell_worker)


async def test_the_docs_make_an_agent_durable_in_a_few_lines(stepwell_client, provider, tmp_path, monkeypatch):
    [diff] = re.findall(r"```diff\n(.*?)```", (ROOT / "docs/how-to/run-an-agent.md").read_text(), re.DOTALL)
    (tmp_path / "support.py").write_text("\n".join(line[1:] for line in diff.splitlines() if line[:1] != "-"))
    monkeypatch.syspath_prepend(tmp_path)
    app = replace(import_module("support").app, task_queue="shop")
    provider.script = [call("credit", customer="ada", amount=5), "Sorry."]
    stock(stepwell_client.database)

    async with worker_of(stepwell_client, app):
        assert [await stepwell_client.run("Support", "It broke.") for _ in range(2)] == ["Sorry."] * 2

    assert (books(stepwell_client.database)[0], len(provider.requests)) == (1005, 2)


async def test_the_session_examples_choose_a_tenant_and_survive_a_slow_statement(stepwell_database):
    *_, tenant, time_limit = examples("docs/how-to/use-your-own-session.md")
    names = {"step": step, "Transaction": Transaction, "text": text, "DBAPIError": DBAPIError}
    names["slow_query"] = text("SELECT 1 FROM pg_sleep(60)")
    exec(tenant, names)
    suggest = f"@step\nasync def suggest(tx: Transaction) -> list[int]:\n{indent(time_limit, '    ')}"
    exec(f"{suggest}    return suggestions", names)
    database = replace(stepwell_database, app=App(steps=[names["add_note"], names["suggest"]]))
    database.sql("CREATE SCHEMA acme")
    database.sql("CREATE TABLE acme.notes (body text)")

    await database.run(names["add_note"], "acme", "hello")

    assert database.value("SELECT body FROM acme.notes") == "hello"
    assert await database.run(names["suggest"]) == []
