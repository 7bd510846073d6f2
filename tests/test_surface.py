"""What scripts may rely on. Add to these lists freely, and never take away.

The resource's fields are pinned by crds/, which `make lint` holds to the spec types.
"""

import re
from pathlib import Path

import pytest

from shardpipe_worker.gateway.http_api import http_app
from shardpipe_worker.gateway.sources.routes import add_source_routes
from tests.support.serving import shardpipe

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


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_has_these_flags(command):
    listed = re.findall(r"^  (?:-\w, )?--([\w-]+)", shardpipe(command, "--help").stdout, re.M)
    assert set(listed) - {"help"} == set(FLAGS[command].split())


def test_the_gateway_has_these_routes():
    app = http_app("name", backend=None, token=None)
    add_source_routes(app, backend=None, tuners=None)
    routes = app.router.routes()
    found = {f"{r.method} {r.resource.canonical}" for r in routes if r.method != "HEAD"}
    assert found == set(ROUTES.strip().splitlines())


def test_every_link_between_pages_leads_to_a_file():
    root = Path(__file__).parents[1]
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("examples/*/README.md")]
    links = [
        page.parent / target
        for page in pages
        for target in re.findall(r"]\((?!https?:)([^)#]+)", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []
