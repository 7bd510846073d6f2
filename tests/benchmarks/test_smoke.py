"""Each benchmark, for a moment and on a tiny model. Figures must be there, not good."""

import os
import socket
from pathlib import Path

import pytest

from benchmarks import faults, reload, results, speed, tables
from benchmarks.__main__ import main
from benchmarks.boards import switch
from benchmarks.rounds import Effort
from tests.cluster.linux import in_network
from tests.support.needs import EMULATED_BOARDS

pytestmark = pytest.mark.needs(*EMULATED_BOARDS)

BRIEF = Effort(rounds=1, seconds=0.1)


@pytest.fixture(autouse=True)
def _leaves_no_cgroup():
    yield
    assert not list(Path("/sys/fs/cgroup").glob(f"**/shardpipe-bench-{os.getpid()}-*"))


def assert_measured(found):
    assert found.answers.requests > 0
    assert (found.answers.failed, found.answers.wrong) == (0, 0)


def test_boards_reach_each_other_until_their_link_is_cut():
    with switch(bytes_per_second=1e6) as lan:
        near, far = lan.add_board("near", 0.2), lan.add_board("far")
        with in_network(far.network.path):
            server = socket.create_server((far.ip, 0))
        with server, in_network(near.network.path):
            near.cut(far)
            with pytest.raises(TimeoutError):
                socket.create_connection(server.getsockname(), timeout=0.2)
            near.heal()
            socket.create_connection(server.getsockname(), timeout=30).close()


def test_a_row_is_measured_beside_its_baseline_after_speeds_change():
    row = speed.Row("", "tiny", "throughput", (1, 2), 2, later_speeds=(2, 1), adapt_seconds=0.5)
    found = speed.measure_row(row, BRIEF)
    assert_measured(found)
    assert found.speedup.median == pytest.approx(found.measured.median / found.baseline.median)
    assert found.joules > 0


def test_scaling_has_a_point_for_each_objective_and_count():
    points = [p for part in speed.scaling("tiny", (1, 2), BRIEF) for p in part.scaling.values()]
    assert {(p.objective, p.nodes) for p in points} == {
        (objective, nodes) for objective in speed.OBJECTIVES for nodes in (1, 2)
    }
    for point in points:
        assert_measured(point)
        assert point.nodes > 1 or point.plan.endswith(" on 1")


def test_start_is_timed_cold_and_cached():
    found = speed.start_to_ready("tiny", nodes=1)
    assert min(found.cold_seconds, found.cached_seconds) > 0


def test_empty_stages_are_measured_and_saved(tmp_path):
    file = tmp_path / "results.json"
    assert main(["speed", "empty", "--rounds=1", "--seconds=0.1", f"--results={file}"]) == 0
    found = results.load(file).overhead["shardpipe"]
    assert_measured(found)
    assert found.processes == 5


def test_no_kind_of_fault_costs_a_request(tmp_path):
    file = tmp_path / "results.json"
    assert main(["faults", "--model=tiny", "--times=1", "--count=4", f"--results={file}"]) == 0
    found = results.load(file)
    assert tuple(found.recovery) == faults.KINDS
    assert sum(found.series["tiny"].faults.values()) == 4
    assert {"faults", "series"} <= tables.sections(found).keys()


def test_offloading_is_measured_with_and_without_the_page_cache():
    (part,) = reload.measure(reload.Row("tiny", 1, "200Mi", ("reload",)), BRIEF)
    found = part.reload["tiny"]
    assert_measured(found)
    assert 0 < found.peak_bytes <= found.budget_bytes
    assert min(found.cached.median, found.busy.median, found.cold.median) > 0
    assert "reload on 1" in tables.sections(part)["reload"]


def test_overload_is_measured_beside_the_capacity(tmp_path):
    file = tmp_path / "results.json"
    assert main(["overload", "--model=tiny", "--nodes=1", "--seconds=1", f"--results={file}"]) == 0
    found = results.load(file).overload["tiny"]
    assert_measured(found)
    assert found.offered > found.capacity
