"""What scripts may rely on. Add to these lists, and to the manual, but never take away."""

import inspect
import re
from functools import cache
from pathlib import Path
from pkgutil import resolve_name

import grpc
import pytest
import yaml
from prometheus_client import REGISTRY

from shardpipe.diagram.scene import NodeReading, Scene
from shardpipe.models.sources import WebSource, parse_source
from shardpipe_worker.gateway import main  # noqa: F401 (importing it registers every metric)
from shardpipe_worker.gateway.frontend.endpoint import Endpoint
from shardpipe_worker.gateway.frontend.http.api import http_app
from shardpipe_worker.gateway.frontend.plan_metrics import PlanMetrics
from shardpipe_worker.gateway.sources.routes import mount_sources
from shardpipe_worker.gateway.status.snapshot import StatusSnapshot
from tests.support import scenes
from tests.support.front_ends import Echo, front_ends
from tests.support.serving import shardpipe

ROOT = Path(__file__).parents[1]

TARGET = "memory max-latency name nodes objective shape splits threads wire"
SERVICE = "exit-with-stdin log-level"
FLAGS = {
    "run": f"{TARGET} host http-port grpc-port restart",
    "plan": f"{TARGET} cluster output scaling",
    "verify": f"{TARGET} input tolerance",
    "infer": "url name output save source sequence-id",
    "bench": "url output seconds concurrency",
    "status": "url namespace",
    "worker": f"{SERVICE} node listen memory threads cache",
    "gateway": f"{SERVICE} name host http-port grpc-port control rollout-file drain-seconds listen",
    "operator": "namespace health-port image image-pull-policy image-pull-secret worker-env "
    "cache-host-path agent-reserve server-reserve gateway-memory gateway-cpu service-type "
    "pod-log-level",
}
ROUTES = """
GET /
GET /metrics
GET /overview
GET /plan
GET /sources
GET /sources/{source}/results
GET /v2
GET /v2/
GET /v2/health/live
GET /v2/health/ready
POST /v2/repository/index
GET /v2/models/{model}
GET /v2/models/{model}/config
GET /v2/models/{model}/ready
POST /v2/models/{model}/infer
GET /v2/models/{model}/stream
GET /v2/models/{model}/versions/{version}
GET /v2/models/{model}/versions/{version}/config
GET /v2/models/{model}/versions/{version}/ready
POST /v2/models/{model}/versions/{version}/infer
"""
GRPC_METHODS = """
ServerLive ServerReady ServerMetadata RepositoryIndex
ModelReady ModelMetadata ModelConfig ModelInfer ModelStreamInfer
"""

MODEL, SECRET = "uri sha256 shapes tokenSecret", "name key"
FIELDS = {
    "": "apiVersion kind metadata spec status",
    "spec": "model steps outputs samples sources objective maxLatency splits wire nodes gateway",
    "spec.model": MODEL,
    "spec.model.tokenSecret": SECRET,
    "spec.steps": "name model op inputs when rate width height resize mean std color layout "
    "decodeMemory file names top softmax size stride levels",
    "spec.steps.model": MODEL,
    "spec.steps.model.tokenSecret": SECRET,
    "spec.steps.when": "argmax in",
    "spec.sources": "name uri node passwordSecret roleSwap deviceResource",
    "spec.sources.passwordSecret": SECRET,
    "spec.nodes": "selector tolerations max cpu memory",
    "spec.nodes.tolerations": "key operator value effect tolerationSeconds",
    "spec.gateway": "replicas tokenSecret",
    "spec.gateway.tokenSecret": SECRET,
    "status": "observedGeneration phase reason message conditions endpoint workers gateways plan "
    "nodes sources",
    "status.conditions": "type status reason message observedGeneration lastTransitionTime",
    "status.plan": "id splits nodes throughput latency",
    "status.nodes": "name state message pod memory restarts lastExit",
    "status.sources": "name node state message motion recorder frames dropped",
}
CHART_VALUES = {
    "": "image crd operator worker gateway logLevel serviceMonitor dashboard global",
    "image": "repository tag pullPolicy pullSecrets",
    "crd": "install",
    "operator": "resources nodeSelector tolerations",
    "worker": "env cacheHostPath reserve",
    "worker.env": "name value valueFrom",
    "worker.reserve": "agent server",
    "gateway": "requests serviceType",
    "gateway.requests": "cpu memory",
    "serviceMonitor": "enabled interval labels namespaces tokenSecret",
    "dashboard": "enabled",
}
METRICS = {
    "counter": "requests replays plan_changes node_losses node_busy_seconds source_frames "
    "source_dropped_frames branch_requests",
    "gauge": "ready requests_waiting requests_under_way predicted_requests_per_second "
    "predicted_latency_seconds nodes node_queued_requests node_memory_bytes "
    "node_memory_budget_bytes source_up source_recorder",
    "histogram": "request_duration_seconds",
    "info": "plan",
}
VARIABLES = """
SHARDPIPE_CACHE SHARDPIPE_CACHE_LIMIT SHARDPIPE_KEY SHARDPIPE_LOG_LEVEL SHARDPIPE_TOKEN
SHARDPIPE_MODEL_TOKEN_ SHARDPIPE_SOURCE_PASSWORD_
HF_ENDPOINT HF_TOKEN ORT_DISABLE_TELEMETRY XDG_CACHE_HOME
"""
# The names that released examples import, each with the arguments that they pass, if they call it.
PYTHON_NAMES = {
    "arrays:Array": None,
    "arrays:Arrays": None,
    "errors:ShardpipeError": None,
    "models.sink:Sink": "file activity",
    "models.sink:Sink.finish": "self",
    "models.sources:WebSource": None,
    "models.sources:parse_source": "uri",
    "models.web:WebFile": "source token",
    "models.web:WebFile.copy_to": "self sink",
    "models.web:token_from": "variables",
}


@cache
def help_of(*command):
    return shardpipe(*command, "--help").stdout


def words(lists):
    return {key: set(names.split()) for key, names in lists.items()}


def properties(schema, path=""):
    """Return the property names of a JSON schema and of its nested schemas, by path."""
    own = schema.get("items", schema).get("properties", {})
    found = {path: set(own)} if own else {}
    for name, inner in own.items():
        found |= properties(inner, f"{path}.{name}".lstrip("."))
    return found


def test_there_are_these_commands():
    listed = help_of().partition("Commands:")[2]
    assert set(re.findall(r"^  (\w+)", listed, re.M)) == set(FLAGS)


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_has_these_flags(command):
    listed = re.findall(r"^  (?:-\w, )?--([\w-]+)", help_of(command), re.M)
    assert set(listed) - {"help"} == set(FLAGS[command].split())


@pytest.mark.parametrize("command", FLAGS)
def test_a_commands_help_has_examples_with_flags_that_exist(command):
    examples = re.findall(rf"^ +shardpipe {command}\b(.*)", help_of(command), re.M)
    assert examples
    assert set(re.findall(r" --([\w-]+)", " ".join(examples))) <= set(FLAGS[command].split())


def test_the_gateway_has_these_routes():
    app = http_app(Endpoint("name", backend=None))
    mount_sources(app, backend=None, dialer=None)
    routes = app.router.routes()
    found = {f"{r.method} {r.resource.canonical}" for r in routes if r.method != "HEAD"}
    assert found == set(ROUTES.strip().splitlines())


def test_the_gateway_has_these_grpc_methods(monkeypatch):
    services, register = {}, grpc.method_handlers_generic_handler

    def recording(service, handlers):
        services[service] = set(handlers)
        return register(service, handlers)

    monkeypatch.setattr(grpc, "method_handlers_generic_handler", recording)
    with front_ends():
        assert services == {"inference.GRPCInferenceService": set(GRPC_METHODS.split())}


def test_the_resource_has_these_fields():
    crd = yaml.safe_load((ROOT / "crds/inferencepipelines.yaml").read_text())
    (version,) = crd["spec"]["versions"]
    assert properties(version["schema"]["openAPIV3Schema"]) == words(FIELDS)


def test_the_chart_has_these_values():
    schema = yaml.safe_load((ROOT / "charts/shardpipe/values.schema.json").read_text())
    assert properties(schema) == words(CHART_VALUES)


def test_the_gateway_has_these_metrics():
    scene, backend = scenes.replicas(1), Echo()
    running = Scene(scene.spec, scene.summary, scene.plan, {"n0": NodeReading(0, 0, 0, 0)})
    backend.snapshot = lambda: StatusSnapshot(running)
    found = {}
    for family in (*REGISTRY.collect(), *PlanMetrics(backend).collect()):
        if family.name.startswith("shardpipe_"):
            found.setdefault(family.type, set()).add(family.name.removeprefix("shardpipe_"))
    assert found == words(METRICS)


def test_these_environment_variables_are_read():
    files = (
        f for package in ("core", "worker", "operator") for f in ROOT.glob(f"{package}/**/*.py")
    )
    source = "".join(file.read_text() for file in files)
    found = re.findall(r'"((?:SHARDPIPE|HF|ORT|XDG)_[A-Z_]+)"', source)
    assert set(found) == set(VARIABLES.split())


@pytest.mark.parametrize(("name", "arguments"), PYTHON_NAMES.items())
def test_the_python_names_of_released_examples_take_the_same_arguments(name, arguments):
    found = resolve_name(f"shardpipe.{name}")
    if arguments:
        bound = inspect.signature(found).bind(*arguments.split())
        assert list(bound.arguments) == arguments.split()


def test_a_hub_uri_parses_to_a_web_source_with_a_name():
    source = parse_source("hf://owner/repo/config.json")
    assert isinstance(source, WebSource)
    assert source.name == "hf://owner/repo/config.json"


def test_the_manual_names_every_flag_and_variable():
    manual = (ROOT / "docs/reference/command-line.md").read_text()
    flags = {flag for names in FLAGS.values() for flag in names.split()}
    assert flags - set(re.findall(r"`--([\w-]+)", manual)) == set()
    assert [name for name in VARIABLES.split() if f"`{name}" not in manual] == []


def test_every_link_between_pages_leads_to_a_file():
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/*/README.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"]\((?!https?:)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
