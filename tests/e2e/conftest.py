"""One Helm installation and four nodes for all of these tests, and a pipeline for each file."""

import pytest

from tests.e2e.installation import POOL, SYSTEM, Installation
from tests.support.hub import hub_root


@pytest.fixture(scope="session")
def pool(session_cluster):
    nodes = [session_cluster.add_node(memory="2Gi", cpu="4", labels=POOL) for _ in range(4)]
    yield nodes
    for node in nodes:
        session_cluster.remove_node(node)


@pytest.fixture(scope="session")
def site(session_cluster, pool, tmp_path_factory):
    """The operator has a node of its own, which no test harms."""
    home = session_cluster.add_node(labels={"pool": "system"})
    hub_root().mkdir(parents=True, exist_ok=True)
    hub_url = session_cluster.serve(hub_root())
    installed = Installation(session_cluster, tmp_path_factory.mktemp("models"), hub_url)
    installed.restricted_namespace(SYSTEM)
    installed.helm("install")
    yield installed
    session_cluster.helm("uninstall", "shardpipe", "-n", SYSTEM, "--ignore-not-found")
    session_cluster.remove_node(home)


@pytest.fixture(scope="module")
def shared_pipeline(site):
    with site.pipeline() as pipeline:
        yield pipeline


@pytest.fixture
def running(shared_pipeline, site, pool, cluster):
    """`site.model()` in four stages. Tests leave it in any state, and this brings it back."""
    shared_pipeline.apply(site.model(), splits=["pipeline"])
    shared_pipeline.wait_serving(pool, phase="Ready", gateways="2/2")
    return shared_pipeline


@pytest.fixture
def pipeline(site, cluster):
    with site.pipeline() as fresh:
        yield fresh
