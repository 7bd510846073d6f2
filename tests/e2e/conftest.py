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
def installation(session_cluster, pool, tmp_path_factory):
    """The Helm release. The operator has a node of its own, on which no test injects faults."""
    operator_node = session_cluster.add_node(labels={"pool": "system"})
    hub_root().mkdir(parents=True, exist_ok=True)
    hub_url = session_cluster.serve(hub_root())
    installed = Installation(session_cluster, tmp_path_factory.mktemp("models"), hub_url)
    installed.restricted_namespace(SYSTEM)
    installed.helm("install")
    yield installed
    session_cluster.helm("uninstall", "shardpipe", "-n", SYSTEM, "--ignore-not-found")
    session_cluster.remove_node(operator_node)


@pytest.fixture(scope="module")
def shared_pipeline(installation):
    with installation.pipeline() as pipeline:
        yield pipeline


@pytest.fixture
def running(shared_pipeline, installation, pool, cluster):
    """The shared pipeline in four stages, restored from whatever state the last test left."""
    shared_pipeline.apply(installation.model(), splits=["pipeline"])
    shared_pipeline.wait_serving(pool, phase="Ready", gateways="2/2")
    return shared_pipeline


@pytest.fixture
def pipeline(installation, cluster):
    with installation.pipeline() as fresh:
        yield fresh
