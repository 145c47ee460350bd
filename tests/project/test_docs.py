"""The examples in the README and in docs/ run."""

import re
import sys
from dataclasses import replace
from decimal import Decimal
from functools import partial
from importlib import import_module

import httpx
import pytest

from stepwell import App
from tests.apps.shop import books, stock
from tests.conftest import ROOT, failure_of, servers_of
from tests.faults.http import http_server
from tests.faults.models import call
from tests.faults.temporal import worker_of


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


async def test_the_readmes_example_fits_in_25_lines_and_works(stepwell_client, background, tmp_path):
    [example] = examples("README.md")
    servers, database = servers_of(stepwell_client), stepwell_client.database
    stock(database)
    where = f'"{servers["TEMPORAL_ADDRESS"]}", namespace="{servers["TEMPORAL_NAMESPACE"]}"'
    (tmp_path / "pay.py").write_text(example.replace('"localhost:7233"', where))
    background(sys.executable, "pay.py", cwd=tmp_path, **servers)

    def pay(payee):
        return stepwell_client.client.execute_workflow("Pay", args=["ada", payee, 5], id=payee, task_queue="pay")

    await pay("poor")
    await pay("poor")
    assert (await failure_of(pay("nobody"))).message == "cannot_pay: nobody"
    assert database.sql("SELECT balance FROM accounts ORDER BY id") == [(995,), (6,)]
    assert len(example.splitlines()) <= 25


async def test_the_step_in_the_docs_works(stepwell_database):
    names = {}
    exec(examples("docs/steps.md")[0], names)
    database = replace(stepwell_database, app=App(task_queue="docs", workflows=[], steps=[names["charge"]]))
    stock(database)

    assert await database.run(names["charge"], "ada", Decimal(5)) == 995
    await database.undo()
    assert (database.value("SELECT max(balance) FROM accounts"), database.events()) == (1000, ["Charged.v1"])


async def test_the_effect_in_the_docs_works(stepwell_database):
    names, requests = {}, []
    exec(examples("docs/effects.md")[0], names)

    def carrier(_body, headers):
        requests.append(headers[":path"].partition("?")[0])
        return None if requests[-1] == "/labels" and headers[":method"] == "POST" else (200, {}, b'[{"id": "L1"}]')

    with http_server(carrier) as port:
        async with httpx.AsyncClient(base_url=f"http://127.0.0.1:{port}", trust_env=False) as client:
            database = replace(stepwell_database, app=App(steps=[names["buy_label"]], resources=[client]))
            assert await database.run(names["buy_label"], "parcel") == "L1"
            await database.undo()

    assert (requests, database.events()) == (["/labels"] * 3 + ["/labels/L1/void"], ["LabelBought.v1"])


@pytest.mark.parametrize(("number", "fixture"), [(0, "stepwell_database"), (1, "crash_test")])
async def test_the_tests_in_the_docs_pass(stepwell_database, crash_test, number, fixture):
    names = {}
    exec(examples("docs/testing.md")[number], names)
    [test] = [value for name, value in names.items() if name.startswith("test_")]

    await test(stepwell_database if fixture == "stepwell_database" else partial(crash_test, sample=1))


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


async def test_the_docs_make_an_agent_durable_in_a_few_lines(stepwell_client, provider, tmp_path, monkeypatch):
    [diff] = re.findall(r"```diff\n(.*?)```", (ROOT / "docs/agents.md").read_text(), re.DOTALL)
    (tmp_path / "support.py").write_text("\n".join(line[1:] for line in diff.splitlines() if line[:1] != "-"))
    monkeypatch.syspath_prepend(tmp_path)
    app = replace(import_module("support").app, task_queue="shop")
    provider.script = [call("credit", customer="ada", amount=5), "Sorry."]
    stock(stepwell_client.database)

    async with worker_of(stepwell_client, app):
        assert [await stepwell_client.run("Support", "It broke.") for _ in range(2)] == ["Sorry."] * 2

    assert (books(stepwell_client.database)[0], len(provider.requests)) == (1005, 2)
