"""A node that stays slow, as a hot board does, under real workers and a real rollout controller."""

import time

import pytest

from benchmarks.rig import Hardware, rig
from benchmarks.zoo import ModelWriter
from shardpipe.control.drift import PATIENCE_SECONDS
from shardpipe.runtime.sample_inputs import sample_inputs
from shardpipe.spec.validation import parse_spec
from shardpipe.verify.load_generator import Case, LoadGenerator, Tally
from tests.support.graphs import run_whole
from tests.support.needs import EMULATED_BOARDS

pytestmark = pytest.mark.needs(*EMULATED_BOARDS)

CLOCK_SPEEDUP = 2
"""How much faster the rollout controller's clock runs."""


def equal_layers(file):
    """Write a model of a few long layers, so that timing noise does not move the best cut."""
    with file.open("wb") as opened:
        net, x = ModelWriter(opened), "x"
        for index in range(8):
            x = net.relu(net.convolution(f"conv{index}", x, (64, 64), [9, 9]))
        net.finish("equal", [1, 64, 24, 24], [1, 64, 24, 24])
    return file


def layers_on(plan, node):
    (stage,) = (stage for stage in plan.stages if node in stage.replicas[0].nodes)
    return sum(shard.program.stop - shard.program.start for shard in stage.shards)


def test_a_node_that_stays_slow_causes_one_new_plan_and_fails_no_request(tmp_path):
    model = equal_layers(tmp_path / "equal.onnx")
    spec = parse_spec({"model": {"uri": str(model)}, "splits": ["pipeline"]})
    hardware = Hardware([0.3, 0.3], None, "512Mi", lambda _: tmp_path / "cache")
    with rig(hardware, clock=lambda: CLOCK_SPEEDUP * time.monotonic()) as testbed:
        plans = [testbed.serve(spec, uncapped=True)]
        requests = [sample_inputs(plans[0].inputs, seed) for seed in range(3)]
        cases = [Case(inputs, run_whole(model, inputs)) for inputs in requests]

        def has_another_plan():
            plan = testbed.client.plan()
            if is_new := plan.id != plans[-1].id:
                plans.append(plan)
            return is_new

        testbed.boards["node-0"].set_cores(0.1)
        with LoadGenerator(testbed.infer, cases, clients=4) as load:
            testbed.wait_until(has_another_plan, "a plan for the slow node", seconds=120)
            # A second change would be due after twice the first one's patience.
            assert not testbed.within(3 * PATIENCE_SECONDS / CLOCK_SPEEDUP, has_another_plan)
            assert load.finish(patience_seconds=60) == 0

    assert layers_on(plans[1], "node-0") < layers_on(plans[0], "node-0")
    tally = Tally.of(load.answers)
    assert (tally.failed, tally.wrong) == (0, 0), tally.first_error
    assert tally.requests > len(cases)
