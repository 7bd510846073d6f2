"""The load generator, and the figures that come from its answers."""

import threading

import numpy as np
import pytest
from msgspec.structs import replace

from shardpipe.api.plan import BatchPolicy
from shardpipe.errors import UnavailableError
from shardpipe.verify.load_generator import (
    Case,
    LoadGenerator,
    Response,
    Tally,
    clients_to_fill,
    run_round,
    throughput,
)
from tests.support.plans import plan_of, shard, stage

CASES = [
    Case({"x": np.full(2, n, np.float32)}, {"y": np.full(2, 2 * n, np.float32)}) for n in (1, 2)
]


def test_every_client_has_two_answers_however_short_the_round():
    answers = run_round(lambda inputs: {"y": 2 * inputs["x"]}, CASES, clients=3, seconds=0)
    assert all(sum(answer.client == client for answer in answers) >= 2 for client in range(3))
    assert Tally.of(answers) == Tally(len(answers), 0, 0, None)


def test_the_answer_to_another_request_is_wrong():
    answers = run_round(lambda _: CASES[0].expected, CASES, clients=1, seconds=0)
    assert [answer.wrong for answer in answers[:2]] == [False, True]


def test_rounding_errors_and_the_same_nan_are_right():
    case = Case({}, {"y": np.array([1, np.nan])})
    assert case.accepts({"y": np.array([1 + 1e-6, np.nan])})
    assert not case.accepts({"y": np.array([1.01, np.nan])})
    assert not case.accepts({})


def test_failures_are_counted_and_are_no_throughput():
    def refuse(_):
        raise UnavailableError("No node is left.")

    answers = run_round(refuse, CASES, clients=2, seconds=0)
    assert Tally.of(answers) == Tally(len(answers), len(answers), 0, "No node is left.")
    assert throughput(answers) == 0


def test_a_request_that_hangs_is_reported():
    release = threading.Event()
    with LoadGenerator(lambda _: release.wait() and {}, CASES, clients=2) as load:
        assert load.finish(patience_seconds=0.01) == 2
    release.set()


@pytest.mark.parametrize("cycles", [2, 3, 7])
def test_throughput_leaves_out_filling_and_is_not_fooled_by_bursts(cycles):
    # Four replicas answer together twice a second, after ten seconds' delay.
    answers = [Response(n % 12, 0, 10 + n // 4 * 0.5) for n in range(12 * cycles)]
    assert throughput(answers) == pytest.approx(8)


def test_a_node_that_takes_batches_gets_clients_for_two_full_ones():
    plan = plan_of(stage([shard("whole", [".x"], ["y"])], "a", "b"))
    batching = replace(plan.nodes[0], batch=BatchPolicy("whole", 2, 8, 0, 0, 1, 0))
    assert clients_to_fill(plan) == 6
    assert clients_to_fill(replace(plan, nodes=(batching, plan.nodes[1]))) == 19
