"""What Prometheus, the dashboard and the log say of a run with answers, a failure and a loss."""

import json
import re
import subprocess
from dataclasses import dataclass

import pytest
import urllib3
import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.cluster.driver import wait_for
from tests.install.commands import CHECKOUT
from tests.support.graphs import mlp
from tests.support.serving import serving

DASHBOARD = json.loads((CHECKOUT / "charts/shardpipe/files/dashboard.json").read_text())
ANSWERS = 6
TWO_LINES = "order\nforged line"


@dataclass
class Run:
    scrapes: list[str]
    """At the start, after some answers and a refusal, and after the loss of node-1."""
    log: str


@pytest.fixture(scope="module")
def run(environment, tmp_path_factory):
    model = mlp(tmp_path_factory.mktemp("models") / "mlp.onnx", [16] * 5)
    verbose = environment | {"SHARDPIPE_LOG_LEVEL": "debug"}
    with serving(model, "--nodes=2", "--splits=pipeline", env=verbose) as served:

        def infer(request_id, name="x"):
            tensor = {"name": name, "datatype": "FP32", "shape": [1, 16], "data": [0.5] * 16}
            url = f"http://{served.http}/v2/models/mlp/infer"
            body = {"id": request_id, "inputs": [tensor]}
            return urllib3.request("POST", url, json=body, timeout=120).status

        def scrape(ready):
            def attempt():
                text = urllib3.request("GET", f"http://{served.http}/metrics").data.decode()
                return ready(samples(text)) and text

            return wait_for(attempt, "the workers' figures")

        busy = 'shardpipe_node_busy_seconds_total{node="node-0"}'
        scrapes = [scrape(lambda now: busy in now)]
        ids = [TWO_LINES, *(f"order-{number}" for number in range(1, ANSWERS))]
        assert [*map(infer, ids), infer("misnamed", name="z")] == [200] * ANSWERS + [400]
        scrapes.append(scrape(lambda now: now.get(busy, 0) > samples(scrapes[0])[busy]))
        served.children()["node-1"].kill()
        assert infer("after-the-loss") == 200
        scrapes.append(
            scrape(lambda now: busy in now and now['shardpipe_nodes{state="idle"}'] == 0)
        )
        return Run(scrapes, served.stderr)


def samples(text):
    return {
        f"{name}{{{','.join(f'{k}={json.dumps(v)}' for k, v in labels.items())}}}": value
        for family in text_string_to_metric_families(text)
        for name, labels, value, *_ in family.samples
    }


def promtool(*arguments, stdin=""):
    done = subprocess.run(["promtool", *arguments], input=stdin, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def evaluate(run, expectations, folder):
    """In Prometheus's own engine, as if two gateways had given these scrapes a minute apart."""
    scrapes = [samples(text) for text in run.scrapes]
    series = [
        {
            "series": name.replace("{", f'{{namespace="lab",job="mlp",pod="{pod}",', 1),
            "values": " ".join(str(scrape.get(name, "stale")) for scrape in scrapes),
        }
        for name in set().union(*scrapes)
        for pod in "ab"
    ]
    variables = {"$namespace": ".*", "$job": "mlp", "$__rate_interval": "2m"}
    cases = [
        {
            "expr": re.sub(r"\$\w+", lambda found: variables[found[0]], expression),
            "eval_time": "2m",
            "exp_samples": [{"labels": "{}", "value": value}],
        }
        for expression, value in expectations.items()
    ]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": cases}
    (folder / "test.yaml").write_text(yaml.safe_dump({"tests": [test]}))
    promtool("test", "rules", folder / "test.yaml")


def queries():
    return {
        (panel["title"], target["legendFormat"]): target["expr"]
        for panel in DASHBOARD["panels"]
        for target in panel["targets"]
    }


@pytest.mark.needs("promtool")
def test_the_metrics_follow_prometheuss_rules(run):
    promtool("check", "metrics", stdin=run.scrapes[-1])


def test_the_metrics_count_what_happened(run):
    last = samples(run.scrapes[-1])
    expected = {
        'shardpipe_requests_total{outcome="ok",protocol="http"}': ANSWERS + 1,
        'shardpipe_requests_total{outcome="invalid",protocol="http"}': 1,
        'shardpipe_request_duration_seconds_count{protocol="http"}': ANSWERS + 1,
        'shardpipe_node_losses_total{node="node-1"}': 1,
        'shardpipe_plan_changes_total{cause="loss"}': 1,
        'shardpipe_nodes{state="lost"}': 1,
    }
    assert {name: last.get(name) for name in expected} == expected
    assert 'shardpipe_node_memory_bytes{node="node-0"}' in last
    assert 'shardpipe_node_memory_bytes{node="node-1"}' not in last


@pytest.mark.needs("promtool")
def test_every_query_of_the_dashboard_gives_numbers(run, tmp_path):
    """NaN is not >= 0, and the count of nothing is nothing."""
    expectations = {f"count(({query}) >= 0) > bool 0": 1 for query in queries().values()}
    evaluate(run, expectations, tmp_path)


@pytest.mark.needs("promtool")
def test_the_dashboard_adds_up_gateways_but_counts_each_node_once(run, tmp_path):
    query = queries()
    expectations = {
        query["Ready gateways", "ready"]: 2,
        query["Serving nodes", "serving"]: 1,
        query["Lost nodes", "lost"]: 1,
        f"round(120 * {query['Throughput', 'answered']})": 2 * (ANSWERS + 1),
        f"count({query['Memory', '{{node}}']} < 1)": 1,
    }
    evaluate(run, expectations, tmp_path)


def test_the_manual_lists_exactly_the_metrics_that_there_are(run):
    names = set(re.findall(r"^# TYPE (shardpipe_\w+)", run.scrapes[-1], re.M))
    manual = (CHECKOUT / "docs/reference/monitoring.md").read_text()
    assert set(re.findall(r"^\| `(shardpipe_\w+)`", manual, re.M)) == names


def test_a_requests_id_is_in_the_logs_of_the_gateway_and_of_each_worker(run):
    writers = re.findall(r" debug (\S+): Request 'order-1' ", run.log)
    assert set(writers) == {"gateway", "node-0", "node-1"}


def test_an_id_can_not_break_a_line_of_the_log(run):
    assert repr(TWO_LINES) in run.log
    assert not re.search("^forged", run.log, re.M)
