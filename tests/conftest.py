"""The cluster fixtures, and the rule that CI skips nothing."""

import os
import secrets

import pytest

from tests.cluster import drivers
from tests.cluster.report import describe

# ONNX Runtime reports its use to its maker unless this is set before it loads.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"


def pytest_collection_modifyitems(config, items):
    if drivers.chosen() != "local":
        unsuited = [item for item in items if item.get_closest_marker("local_cluster")]
        config.hook.pytest_deselected(items=unsuited)
        items[:] = [item for item in items if item not in unsuited]


def pytest_runtest_setup(item):
    if item.get_closest_marker("cluster") and (lack := drivers.what_is_missing()):
        pytest.skip(f"The test cluster needs {lack}.")


def _without_skips_in_ci(report):
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("CI") == "true":
        report.outcome = "failed"
        report.longrepr = f"In CI a skip is a failure. {report.longrepr[2]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _without_skips_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = _without_skips_in_ci((yield))
    running = getattr(item, "funcargs", {}).get("session_cluster")
    if report.failed and running and call.when != "teardown":
        report.sections.append(("cluster", describe(running)))
    return report


@pytest.fixture(scope="session")
def session_cluster():
    """The run's one cluster, with no nodes. For fixtures that outlive a test."""
    with drivers.start() as running:
        yield running


@pytest.fixture
def cluster(session_cluster, monkeypatch):
    """The cluster, with the test on its network, from which there is no route out.

    So download in fixtures of a wider scope, which run first. Afterwards the nodes that the test
    added are removed, and the other nodes and the API server are healed.
    """

    def refuse(*args, **kwargs):
        raise AssertionError("gRPC's threads are not on the cluster's network: use cluster.call.")

    monkeypatch.setattr("grpc.insecure_channel", refuse)
    for name in os.environ.keys() - session_cluster.environment.keys():
        if name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    lasting = set(session_cluster.nodes)
    with session_cluster.inside():
        yield session_cluster
    session_cluster.start_api_server()
    for node in list(session_cluster.nodes.values()):
        if node.name in lasting:
            node.heal()
        else:
            session_cluster.remove_node(node)


@pytest.fixture
def namespace(cluster):
    """A new Kubernetes namespace, whose deletion begins when the test ends."""
    name = f"test-{secrets.token_hex(3)}"
    cluster.create_namespace(name)
    yield name
    cluster.start_api_server()
    cluster.kubectl("delete", "namespace", name, "--wait=false", "--ignore-not-found")
