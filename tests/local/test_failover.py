import pytest

from shardpipe.errors import UnavailableError
from tests.cluster.driver import wait_for
from tests.support.graphs import run_whole
from tests.support.serving import serving
from tests.support.shards import assert_close


def test_workers_are_killed_one_after_another_and_no_request_fails(small_model, small_requests):
    with (
        serving(small_model, "--nodes=4", "--splits=pipeline") as served,
        served.traffic(small_model, small_requests) as traffic,
    ):
        for node in ("node-1", "node-3", "node-0"):
            served.children()[node].kill()
            wait_for(lambda lost=node: lost not in served.nodes(), f"{node} to leave the plan")
            traffic.wait_for_responses()
        assert served.nodes() == ["node-2"]
        wait_for(lambda: "node-0 was killed by SIGKILL" in served.stderr, "the cause")
        assert served.children().keys() == {"gateway", "node-2"}


def test_the_gateway_survives_two_losses_at_once_by_itself(small_model, small_requests):
    with (
        serving(small_model, "--nodes=4", "--splits=pipeline") as served,
        served.traffic(small_model, small_requests) as traffic,
    ):
        children = served.children()
        launcher = children["gateway"].parent()
        launcher.suspend()
        try:
            children["node-0"].suspend()
            children["node-2"].kill()
            wait_for(lambda: sorted(served.nodes()) == ["node-1", "node-3"], "a plan for two")
            traffic.wait_for_responses()
        finally:
            launcher.resume()


def test_a_frozen_worker_is_dropped_and_used_again_when_it_wakes(small_model, small_requests):
    with (
        serving(small_model, "--nodes=3", "--splits=pipeline") as served,
        served.traffic(small_model, small_requests) as traffic,
    ):
        frozen = served.children()["node-1"]
        frozen.suspend()
        wait_for(lambda: "node-1" not in served.nodes(), "node-1 to leave the plan")
        traffic.wait_for_responses()
        frozen.resume()
        wait_for(lambda: len(served.nodes()) == 3, "node-1 to return")


def test_without_nodes_requests_are_refused_until_one_is_restarted(small_model, small_requests):
    inputs = small_requests[0]
    with serving(small_model, "--nodes=1", "--restart") as served:
        worker = served.children()["node-0"]
        worker.suspend()
        with pytest.raises(UnavailableError, match="Lost node-0"):
            served.infer(inputs)
        assert not served.client.ready()
        worker.kill()
        wait_for(served.client.ready, "service to resume")
        assert_close(served.infer(inputs), run_whole(small_model, inputs))
