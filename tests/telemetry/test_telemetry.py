"""Traces at an OTLP receiver, metrics as Prometheus scrapes them, probes and logs."""

import json
import re
import shutil
import signal
from collections import Counter

import httpx
import pytest
import yaml
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from prometheus_client.parser import text_string_to_metric_families

from stepwell import Operations
from stepwell.local.process import free_port
from stepwell.telemetry import gauges
from stepwell.testing import eventually
from tests.apps import watched
from tests.apps.configured import stepwell
from tests.apps.ledger import switch
from tests.apps.private import MARKER
from tests.conftest import BIN, ROOT, command, failure_of, servers_of
from tests.faults.http import http_server
from tests.faults.models import call
from tests.faults.postgres import by_way_of, port_of
from tests.faults.proxy import Proxy
from tests.faults.temporal import paused, terminated

RULES = ROOT / "docs" / "alerts.yml"


@pytest.fixture
def stepwell_app():
    return watched.app


@pytest.fixture
def receiver():
    """A collector that receives OTLP over HTTP."""

    class Receiver:
        spans, metrics, raw = [], set(), bytearray()

    def receive(body, headers):
        Receiver.raw += body
        if headers[":path"] == "/v1/traces":
            for resource in ExportTraceServiceRequest.FromString(body).resource_spans:
                Receiver.spans += [span for scope in resource.scope_spans for span in scope.spans]
        else:
            for resource in ExportMetricsServiceRequest.FromString(body).resource_metrics:
                Receiver.metrics |= {metric.name for scope in resource.scope_metrics for metric in scope.metrics}
        return (200,)

    with http_server(receive) as port:
        Receiver.settings = {"OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{port}"}
        yield Receiver


@pytest.fixture
def start(empty_stage, background, receiver, provider):
    """Return a function that starts `stepwell worker` or `stepwell relay`, with probes and telemetry."""

    def start(name, *arguments, **settings):
        port = free_port()
        given = {"STEPWELL_APP": "tests.apps.watched:app", "STEPWELL_STATUS_ADDRESS": str(port)}
        given |= servers_of(empty_stage) | receiver.settings | {"STEPWELL_LOG_FORMAT": "json"} | settings
        process = background(BIN / "stepwell", name, *arguments, cwd=ROOT, **given)
        process.url = f"http://127.0.0.1:{port}"
        return process

    return start


async def get(process, path):
    async with httpx.AsyncClient(trust_env=False, timeout=20) as client:
        try:
            return await client.get(process.url + path)
        except httpx.ConnectError:
            return httpx.Response(599)


async def answers(process, path, status):
    async def does():
        return (await get(process, path)).status_code == status

    await eventually(does, what=f"{path} gives {status}")


async def stop(*processes):
    for process in processes:
        process.send_signal(signal.SIGTERM)
    await eventually(lambda: all(process.poll() == 0 for process in processes))


def tree_of(spans, saga_id):
    """Return each span of the saga's trace, as its name and its parent's."""
    [trace] = {span.trace_id for span in spans if any(a.value.string_value == saga_id for a in span.attributes)}
    names = {span.span_id: span.name for span in spans if span.trace_id == trace} | {b"": None}
    return Counter((span.name, names[span.parent_span_id]) for span in spans if span.trace_id == trace)


@pytest.mark.slow
async def test_one_trace_follows_a_saga_through_replay_undo_outbox_and_handler(empty_stage, start, receiver, provider):
    stage = empty_stage
    worker, relay = start("worker", STEPWELL_LOG_LEVEL="debug"), start("relay")
    provider.script = [call("echo", size=1), f"About {MARKER}."]
    await stage.run("Private", MARKER, "agent", id="agent")
    await failure_of(stage.run("Private", MARKER, "refuse", id="refused"))
    handle = await stage.start("Play", ["add a", "pause", "slow b", "refuse"], id="order")
    await paused(handle)
    await stop(worker)
    second = start("worker")  # which has to replay it
    await handle.signal("go")
    await failure_of(handle)
    await eventually(lambda: stage.database.value("SELECT count(*) FROM stepwell.inbox") == 4)
    await stop(second, relay)

    commits = ["step add", "step add_slowly", "saga undoing", "undo remove", "undo remove", "saga undone"]
    handled = [("handle note_line", name) for name in commits if not name.startswith("saga")]
    tree = Counter([("saga Play", None), *((name, "saga Play") for name in commits), *handled])
    assert tree_of(receiver.spans, "order") == tree
    assert [count for (name, _), count in tree_of(receiver.spans, "agent").items() if name == "chat gpt-4o"] == [2]
    asked = {attribute.key for span in receiver.spans if span.name == "chat gpt-4o" for attribute in span.attributes}
    assert {"gen_ai.operation.name", "gen_ai.request.model", "gen_ai.usage.input_tokens"} <= asked
    assert {"checkpoint_commit_latency_seconds", "approvals_waiting"} <= receiver.metrics
    assert MARKER.encode() not in receiver.raw

    logs = worker.log.read_text() + second.log.read_text() + relay.log.read_text()
    [refusal] = [line for line in map(json.loads, logs.splitlines()) if line["message"] == "decline#1: refused"]
    assert (refusal["saga_id"], refusal["trace_id"] in {span.trace_id.hex() for span in receiver.spans}) == (
        "refused",
        True,
    )
    password = re.search(r":([^:@]+)@", stage.database.url)[1]
    assert [word for word in (MARKER, password, "traceback") if word in logs] == []

    receiver.spans.clear()
    assert (await stepwell(stage, "show", "order", "--trace", **receiver.settings)).returncode == 0
    assert sum(tree_of(receiver.spans, "order").values()) == 1 + len(commits)
    assert [len(span.links) for span in receiver.spans if span.name.startswith("undo")] == [2, 2]


async def scrape(process):
    totals, labels = Counter(), set()
    for family in text_string_to_metric_families((await get(process, "/metrics")).text):
        for sample in family.samples:
            totals[sample.name] += sample.value
            labels |= set(sample.labels.values())
    return totals, labels


@pytest.mark.slow
async def test_every_metric_moves_and_no_label_is_an_id(empty_stage, start, provider):
    stage, database, worker = empty_stage, empty_stage.database, start("worker")
    await answers(worker, "/readyz", 200)
    before, _ = await scrape(worker)

    for _ in range(2):
        await stage.run("Play", ["add a", "buffer b"], id="id-repeated")
    await stage.start("Play", ["ask first"], id="id-waiting")
    switch(database, "-b", "constraint")
    await failure_of(stage.run("Play", ["add b", "refuse"], id="id-marked"))
    await terminated(stage, ["pay_blind c", "pause"], "id-diverged")
    await stage.run("Tamper", id="id-tamper")
    await Operations(stage.client).recover("id-diverged")
    provider.script = ["Nothing.", "Nothing."]
    await stage.run("Phases", id="id-phases")
    with http_server(lambda *_: (400,)) as port:
        relay = start("relay", "--tries", 1, "--sink", f"http://127.0.0.1:{port}/#secret=whsec_c2VjcmV0")
        await eventually(lambda: database.value("SELECT count(*) FROM stepwell.lanes WHERE due_at = 'infinity'"))

    histograms = [f"checkpoint_{kind}_latency_seconds" for kind in ("commit", "buffer_drain")] + [
        "recovery_duration_seconds"
    ]
    counters = ["recovery_attempts", "effect_validation_failures", "memory_scope_violations", "repeats_absorbed"]
    names = [*(f"{name}_count" for name in histograms), *(f"{name}_total" for name in [*counters, "saga_attention"])]
    names += gauges._GAUGES

    async def moved():
        totals, labels = await scrape(worker)
        assert not [label for label in labels if "id-" in label or "whsec" in label]
        return all(totals[name] > before[name] == 0 for name in names) or print(totals)

    await eventually(moved, within=10)
    await answers(relay, "/readyz", 200)
    used = {name for rule in rules() for name in re.findall(r"\b[a-z]+(?:_[a-z]+)+\b", rule["expr"])}
    assert used - {"histogram_quantile"} <= (await scrape(worker))[0].keys()


@pytest.mark.slow
async def test_a_worker_and_a_relay_stay_alive_and_are_not_ready_while_the_database_is_away(empty_stage, start):
    with Proxy(port_of(empty_stage.database.url)) as proxy:
        url = by_way_of(empty_stage.database.url, proxy.port)
        processes = [start(name, DATABASE_URL=url) for name in ("worker", "relay")]
        for change, status in ((proxy.restore, 200), (proxy.cut, 503), (proxy.restore, 200)):
            change()
            for process in processes:
                await answers(process, "/readyz", status)
                assert (await get(process, "/healthz")).status_code == 200


def rules():
    return [rule for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]


def test_each_alert_points_to_its_entry_in_the_runbook():
    headings = re.findall(r"^#+ (.*)", (ROOT / "docs" / "runbook.md").read_text(), re.MULTILINE)
    anchors = {f"docs/runbook.md#{heading.lower().replace(' ', '-')}" for heading in headings}

    assert {rule["annotations"]["runbook"] for rule in rules()} <= anchors


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs promtool")
async def test_promtool_accepts_the_rules_and_each_alert_fires(tmp_path):
    def rising(name, step):
        return {"series": name, "values": f"0+{step}x40"}

    counters = ["effect_validation_failures_total", "memory_scope_violations_total"]
    series = [rising(name, 1) for name in [*gauges._GAUGES, *counters] if name != "outbox_lag_seconds"]
    series += [rising("outbox_lag_seconds", 60)]
    for name in ("checkpoint_commit_latency_seconds",):
        series += [rising(f'{name}_bucket{{le="{bound}"}}', step) for bound, step in (("1", 0), ("10", 9), ("+Inf", 9))]
    firing = {"expr": 'count(count by (alertname) (ALERTS{alertstate="firing"}))', "eval_time": "40m"}
    firing["exp_samples"] = [{"labels": "{}", "value": len(rules())}]
    test = {
        "rule_files": [str(RULES)],
        "tests": [{"interval": "1m", "input_series": series, "promql_expr_test": [firing]}],
    }
    (tmp_path / "test.yml").write_text(yaml.safe_dump(test))

    for arguments in (["check", "rules", RULES], ["test", "rules", tmp_path / "test.yml"]):
        done = await command(shutil.which("promtool"), *arguments)
        assert done.returncode == 0, done.stdout + done.stderr
