"""The chart's optional objects for Prometheus and Grafana, as Helm renders them."""

import json

import pytest
import yaml

from shardpipe_operator.kube.models import Pipeline
from shardpipe_operator.manifests import objects
from shardpipe_operator.settings import Settings
from tests.cluster.binaries import build
from tests.install.commands import CHECKOUT, output_of

CHART = CHECKOUT / "charts/shardpipe"

pytestmark = pytest.mark.needs("go")  # to build Helm


def rendered(*values):
    options = [f"--set={value}" for value in values]
    printed = output_of(build("helm") / "helm", "template", "shardpipe", CHART, *options)
    return {found["kind"]: found for found in yaml.safe_load_all(printed) if found}


def test_neither_is_installed_unasked():
    assert not rendered().keys() & {"ServiceMonitor", "ConfigMap"}


def test_the_service_monitor_finds_a_pipelines_service():
    monitor = rendered("serviceMonitor.enabled=true")["ServiceMonitor"]["spec"]
    service = objects.service(Pipeline("lab", "net", "uid"), Settings(), refusing=False)
    assert monitor["selector"]["matchLabels"].items() <= service["metadata"]["labels"].items()
    assert monitor["namespaceSelector"] == {"any": True}
    assert monitor["endpoints"] == [{"port": "http", "path": "/metrics", "interval": "30s"}]
    assert {"name": "http", "port": 8000}.items() <= service["spec"]["ports"][0].items()


def test_the_service_monitor_takes_labels_namespaces_and_a_token():
    values = ("enabled=true", "labels.release=prom", "namespaces={lab}", "tokenSecret=clients")
    monitor = rendered(*(f"serviceMonitor.{value}" for value in values))["ServiceMonitor"]
    assert monitor["metadata"]["labels"]["release"] == "prom"
    assert monitor["spec"]["namespaceSelector"] == {"matchNames": ["lab"]}
    (endpoint,) = monitor["spec"]["endpoints"]
    assert endpoint["authorization"] == {"credentials": {"name": "clients", "key": "token"}}


def test_the_dashboard_is_passed_on_whole():
    config_map = rendered("dashboard.enabled=true")["ConfigMap"]
    assert config_map["metadata"]["labels"]["grafana_dashboard"] == "1"
    original = json.loads((CHART / "files/dashboard.json").read_text())
    assert json.loads(config_map["data"]["shardpipe.json"]) == original
