"""More work, and larger work, than a served pipeline can take."""

import itertools
import statistics

import numpy as np
import onnx
import pytest
import tritonclient.grpc as triton
from onnx import helper

from shardpipe.errors import InputError
from shardpipe.units import MIB
from shardpipe.verify.load_generator import Case, LoadGenerator, latencies
from shardpipe_worker.gateway.admission.load_shedder import BURST_REQUESTS
from tests.cluster.driver import wait_for
from tests.support.graphs import make_model, run_whole
from tests.support.serving import PeakMemory, serving
from tests.support.shards import assert_close

BUDGET_MIB = 200


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A row of 1 KiB grows to 4 MiB inside, and takes a while."""
    nodes = [helper.make_node("Mul", ["x", "spread"], ["t0"])]
    nodes += [helper.make_node("Sin", [f"t{n}"], [f"t{n + 1}"]) for n in range(12)]
    nodes += [helper.make_node("ReduceMean", ["t12"], ["y"], axes=[1])]
    weights = {"spread": np.linspace(0, 1, 4096, dtype=np.float32).reshape(1, -1, 1)}
    path = tmp_path_factory.mktemp("models") / "wide.onnx"
    onnx.save(make_model(nodes, {"x": ["batch", 1, 256]}, {"y": ["batch", 1, 256]}, weights), path)
    return path


@pytest.fixture(scope="module")
def served(model):
    with serving(model, "--nodes=1", "--threads=1", f"--memory={BUDGET_MIB}Mi") as running:
        yield running


def rows(count):
    return {"x": np.linspace(0, 1, count * 256, dtype=np.float32).reshape(count, 1, 256)}


def queued(served):
    found = served.metrics()
    return found["shardpipe_requests_waiting"] + found["shardpipe_requests_under_way"]


def test_ever_larger_requests_are_refused_before_they_break_the_budget(served, model):
    with PeakMemory(served) as memory:
        for count in itertools.count(1):
            try:
                outputs = served.infer(rows(count))
            except InputError as error:
                refusal = str(error)
                break
    print(count, memory.peaks)
    assert count > 4
    assert_close(outputs, run_whole(model, rows(count - 1)))
    assert f"x [{count}, 1, 256]" in refusal
    assert f"which has {BUDGET_MIB} MiB" in refusal
    assert memory.peaks["node-0"] <= BUDGET_MIB * MIB


def test_under_lasting_overload_the_queue_stays_short_and_memory_flat(served, model):
    inputs, gateway = rows(2), served.children()["gateway"]
    case = Case(inputs, run_whole(model, inputs))

    def after_more_answers(count):
        target_count = len(latencies(load.answers)) + count
        wait_for(lambda: len(latencies(load.answers)) >= target_count, "answers")
        return queued(served), gateway.memory_info().rss

    with LoadGenerator(served.infer, [case], clients=3 * BURST_REQUESTS) as load:
        wait_for(lambda: any(answer.error for answer in load.answers), "a refusal")
        wait_for(lambda: queued(served) < BURST_REQUESTS / 4, "the queue to be cut short")
        lengths, sizes = zip(*(after_more_answers(5) for _ in range(5)), strict=True)
        assert load.finish(120) == 0
    assert statistics.median(lengths) < BURST_REQUESTS / 4
    assert sizes[-1] < sizes[0] + 8 * MIB
    assert all("overloaded" in answer.error for answer in load.answers if answer.error)
    assert not any(answer.wrong for answer in load.answers)
    assert case.accepts(served.infer(inputs))


@pytest.mark.parametrize("way", ["cancel", "deadline", "timeout"])
def test_requests_that_are_given_up_free_the_worker(served, way):
    """The work is counted in CPU time, against that of the same request."""
    inputs, worker = rows(4), served.children()["node-0"]
    tensor = triton.InferInput("x", inputs["x"].shape, "FP32").set_data_from_numpy(inputs["x"])
    limit = {"deadline": {"client_timeout": 0.1}, "timeout": {"timeout": 100_000}}.get(way, {})
    count, errors = 100, []

    def cpu_seconds():
        served.infer(inputs)  # It waits behind whatever is still to be run.
        return sum(worker.cpu_times()[:2])

    wait_for(lambda: not queued(served), "an empty queue")
    first, *_, before = [cpu_seconds() for _ in range(5)]
    with triton.InferenceServerClient(served.grpc) as client:
        calls = [
            client.async_infer(
                served.name, [tensor], lambda result, error: errors.append(error), **limit
            )
            for _ in range(count)
        ]
        if way == "cancel":
            wait_for(lambda: errors, "the first answer")
            for call in calls:
                call.cancel()
        wait_for(lambda: len(errors) == count, "the calls to end")
    wait_for(lambda: not queued(served), "an empty queue")
    assert cpu_seconds() - before < 0.5 * count * (before - first) / 4
