"""Rules for the whole suite (skips, the quick subset, scheduling), and the cluster fixtures."""

import os
import re
import secrets
import signal

import pytest

from tests.cluster import drivers
from tests.cluster.report import describe
from tests.support import needs

# ONNX Runtime sends telemetry unless this is set before it loads.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

SLOW_PATHS = (
    "tests/install/test_image.py",
    "tests/benchmarks/test_smoke.py",
    "tests/benchmarks/test_slow_node.py",
    "tests/local/",
    "tests/view/test_page.py",
    "tests/view/test_metrics_and_logs.py",
)
"""Tests that start real pipelines. They are marked `slow`, and are scheduled in this order."""

_SLOW_NEEDS = {"root", "go"}
_OFFLINE = re.compile(
    "Temporary failure in name resolution|Name or service not known|nodename nor servname"
    "|Network is unreachable"
)


def pytest_configure():
    """Let child processes receive the signals that tests send them.

    A background job inherits SIGINT and SIGQUIT as ignored, and `nohup` adds SIGHUP. An ignored
    signal stays ignored across exec, whereas a handled one returns to its default action.
    """
    numbers = (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGTERM)
    for number in numbers:
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, numbers)


@pytest.hookimpl(tryfirst=True)  # before -m selects by marker
def pytest_collection_modifyitems(config, items):
    if drivers.chosen() != "local":
        unsuited = [item for item in items if item.get_closest_marker("local_cluster")]
        config.hook.pytest_deselected(items=unsuited)
        items[:] = [item for item in items if item not in unsuited]
    for item in items:
        if _is_slow(item):
            item.add_marker("slow")
        item.add_marker(pytest.mark.xdist_group(_group(item)))
    if hasattr(config, "workerinput"):  # under xdist
        items.sort(key=_schedule_position)


def _needs_of(item):
    names = [name for marker in item.iter_markers("needs") for name in marker.args]
    return [*names, *drivers.needs()] if item.get_closest_marker("cluster") else names


def _is_slow(item):
    return (
        item.nodeid.startswith(SLOW_PATHS)
        or item.get_closest_marker("download")
        or needs.with_requirements(_needs_of(item)) & _SLOW_NEEDS
    )


def _group(item):
    """A group runs in one process, so its module and session fixtures are set up once."""
    return "e2e" if item.nodeid.startswith("tests/e2e/") else item.nodeid.partition("::")[0]


def _schedule_position(item):
    """Long groups come first, so that the short unit tests fill the processes evenly at the end."""
    paths = ("tests/e2e/", "tests/cluster/", *SLOW_PATHS, "tests/benchmarks/", "tests/install/", "")
    return next(index for index, path in enumerate(paths) if item.nodeid.startswith(path))


@pytest.hookimpl(tryfirst=True)  # before any fixture
def pytest_runtest_setup(item):
    if missing := needs.missing(*_needs_of(item)):
        pytest.skip(f"Needs {missing}.")


def _skip_if_offline(item, call, report):
    is_download = report.failed and call.excinfo and item.get_closest_marker("download")
    if is_download and _OFFLINE.search(str(call.excinfo.value)):
        reason = "Skipped: Needs Hugging Face and PyPI (connect to a network, or name a mirror)."
        report.outcome, report.longrepr = "skipped", (str(item.path), item.location[1], reason)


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
    report = yield
    _skip_if_offline(item, call, report)
    _without_skips_in_ci(report)
    running = (getattr(item, "funcargs", None) or {}).get("session_cluster")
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
