"""Layer splits on real workers: right answers, the memory budget, lost nodes and other sizes."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper

from benchmarks import zoo
from shardpipe.runtime.sample_inputs import sample_inputs
from shardpipe.units import MIB
from tests.cluster.driver import wait_for
from tests.support.graphs import run_whole
from tests.support.serving import PeakMemory, launched, serving
from tests.support.shards import assert_close

LAYER_SPLITS = ("spatial", "channel", "filter", "dense-output", "dense-input")


def assert_answers_as_whole(served, model):
    inputs = sample_inputs(served.client.plan().inputs)
    assert_close(served.infer(inputs), run_whole(model, inputs))


@pytest.mark.parametrize(
    ("name", "splits"),
    [
        ("alexnet", "spatial,dense-output,dense-input"),
        ("xception", "channel"),
        ("c3d", "spatial,dense-output"),
        pytest.param("resnet50", "channel,filter", marks=pytest.mark.download),
        pytest.param("minilm", "dense-output,dense-input", marks=pytest.mark.download),
    ],
)
def test_known_models_answer_as_they_do_whole(name, splits):
    shapes = [f"--shape={key}={','.join(map(str, size))}" for key, size in zoo.shapes(name).items()]
    with serving(zoo.model(name), "--nodes=2", f"--splits={splits}", *shapes) as served:
        assert set(served.client.plan().splits) == set(splits.split(","))
        assert_answers_as_whole(served, zoo.model(name))


def test_a_layer_larger_than_any_node_is_served_within_the_budget():
    model = zoo.model("vgg16")
    with launched(model, "--nodes=4", "--memory=350Mi") as served, PeakMemory(served) as memory:
        served.wait_until_ready()
        assert {"dense-output", "dense-input"} & set(served.client.plan().splits)
        assert_answers_as_whole(served, model)
    print({name: peak // MIB for name, peak in memory.peaks.items()})
    assert len(memory.peaks) == 6
    assert max(memory.peaks.values()) <= 350 * MIB


@pytest.fixture(scope="module")
def any_size(tmp_path_factory):
    """Two convolutions and two dense layers, for any number of pictures of any size."""
    random = np.random.default_rng(0)
    sizes = {"a": (16, 4, 3, 3), "b": (16, 16, 3, 3), "c": (32, 16), "d": (8, 32)}
    weights = [
        onnx.numpy_helper.from_array(random.standard_normal(size, np.float32), name)
        for name, size in sizes.items()
    ]
    nodes = [
        helper.make_node("Conv", ["x", "a"], ["1"], pads=[1] * 4),
        helper.make_node("Relu", ["1"], ["2"]),
        helper.make_node("Conv", ["2", "b"], ["3"], strides=[2, 2]),
        helper.make_node("GlobalMaxPool", ["3"], ["4"]),
        helper.make_node("Flatten", ["4"], ["5"]),
        helper.make_node("Gemm", ["5", "c"], ["6"], transB=1),
        helper.make_node("Gemm", ["6", "d"], ["y"], transB=1),
    ]
    x = helper.make_tensor_value_info("x", TensorProto.FLOAT, ["n", 4, "h", "w"])
    y = helper.make_tensor_value_info("y", TensorProto.FLOAT, ["n", 8])
    graph = helper.make_graph(nodes, "any-size", [x], [y], weights)
    file = tmp_path_factory.mktemp("models") / "any-size.onnx"
    onnx.save(
        helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), file
    )
    return file


@pytest.mark.parametrize("split", LAYER_SPLITS)
def test_requests_of_any_size_outlive_a_member_of_their_group(split, any_size):
    random = np.random.default_rng(0)
    shapes = [(1, 4, 32, 24), (3, 4, 32, 24), (1, 4, 45, 70), (2, 4, 5, 3)]
    requests = [{"x": random.standard_normal(shape, np.float32)} for shape in shapes]
    with serving(any_size, "--nodes=3", f"--splits={split}", "--shape=x=1,4,32,24") as served:
        plan = served.client.plan()
        assert (plan.splits, len(plan.nodes)) == ((split,), 3)
        victim = plan.nodes[LAYER_SPLITS.index(split) % 3].name
        with served.traffic(any_size, requests):
            served.children()[victim].kill()
            wait_for(lambda: victim not in served.nodes(), "the fallback")
        assert served.client.plan().splits == (split,)
