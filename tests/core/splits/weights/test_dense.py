"""Dense layers split by their outputs or their inputs answer as they do whole."""

import numpy as np
import pytest
from onnx import TensorProto, helper

from shardpipe.api.graph_edits import WeightSlice
from shardpipe.errors import InputError
from shardpipe.splits.split import Segment
from tests.support.graphs import make_model
from tests.support.splitting import Subject, floats, is_spread, random_shares, sent_bytes

node = helper.make_node
both = pytest.mark.parametrize("split", ["dense-output", "dense-input"])


@both
@pytest.mark.parametrize("seed", range(30))
def test_any_gemm_matches_the_whole(tmp_path, split, seed):
    rng = np.random.default_rng(seed)
    m, k, n = map(int, rng.integers(2, 70, 3))
    trans_a, trans_b = map(int, rng.integers(0, 2, 2))
    opset = int(rng.choice([7, 9, 10, 11, 13, 17]))
    arrays = {
        "a": floats(rng, *((k, m) if trans_a else (m, k))),
        "b": floats(rng, *((n, k) if trans_b else (k, n))),
    }
    if opset < 11 or rng.random() < 0.8:
        arrays["c"] = floats(rng, *[(), (1,), (n,), (1, n), (m, 1), (m, n)][rng.integers(6)])
    gemm = node("Gemm", [*arrays], ["s"], transA=trans_a, transB=trans_b, alpha=0.7, beta=-1.5)
    fed = ["a" if rng.random() < 0.7 else "b", *(["c"] if rng.random() < 0.3 else [])]
    inputs = {name: arrays.pop(name) for name in fed if name in arrays}
    shapes = {name: array.shape for name, array in inputs.items()}
    nodes = [gemm, node("Relu", ["s"], ["y"])]
    model = make_model(nodes, shapes, {"y": None}, arrays, opset=opset)
    subject = Subject(model, inputs, tmp_path)
    assert is_spread(subject.check(subject.everywhere(split, random_shares(rng))))


@both
@pytest.mark.parametrize("seed", range(16))
def test_matmul_matches_the_whole_at_any_rank_and_other_sizes(tmp_path, split, seed):
    rng = np.random.default_rng(seed)
    k, n = map(int, rng.integers(2, 150, 2))
    free = ["a", "b", "c"][: seed % 4]
    nodes = [
        node("MatMul", ["x", "w"], ["m"]),
        node("Add", ["bias", "m"], ["s"]),
        node("Sigmoid", ["s"], ["gate"]),
        node("Mul", ["s", "gate"], ["y"]),
    ]
    weights = {
        "w": floats(rng, *[3][: seed % 5 == 0 and len(free) < 3], k, n),
        "bias": floats(rng, n),
    }
    model = make_model(nodes, {"x": [*free, k]}, {"y": None}, weights, opset=[9, 17][seed // 8])
    first, other = ({"x": floats(rng, *[size] * len(free), k)} for size in (1, 3))
    subject = Subject(model, first, tmp_path)
    assert is_spread(subject.check(subject.everywhere(split, random_shares(rng)), other))


def feed_forward(rng, width=24, hidden=96):
    """A transformer's, with GELU spelt out, a residual sum and a normalisation."""
    nodes = [
        node("MatMul", ["x", "up"], ["m"], name="up"),
        node("Add", ["m", "up_bias"], ["s"]),
        node("Div", ["s", "root"], ["scaled"]),
        node("Erf", ["scaled"], ["erf"]),
        node("Add", ["erf", "one"], ["gate"]),
        node("Mul", ["s", "gate"], ["h"]),
        node("MatMul", ["h", "down"], ["d"], name="down"),
        node("Add", ["d", "down_bias"], ["e"]),
        node("Add", ["e", "x"], ["r"]),
        node("LayerNormalization", ["r", "gain"], ["y"]),
    ]
    weights = {
        "up": floats(rng, width, hidden),
        "up_bias": floats(rng, hidden),
        "root": np.float32(2**0.5),
        "one": np.float32(1),
        "down": floats(rng, hidden, width),
        "down_bias": floats(rng, width),
        "gain": floats(rng, width),
    }
    return make_model(nodes, {"x": ["batch", "tokens", width]}, {"y": None}, weights)


def test_an_output_split_and_then_an_input_split_exchange_data_once(tmp_path):
    rng = np.random.default_rng(0)
    subject = Subject(feed_forward(rng), {"x": floats(rng, 1, 5, 24)}, tmp_path)
    layers = subject.step.layers
    down = next(index for index, layer in enumerate(layers) if layer.name == "down")
    group = {"members": (0, 1, 2), "shares": (1, 2, 3)}
    segments = [
        Segment(0, down, split="dense-output", **group),
        Segment(down, len(layers), split="dense-input", **group),
    ]
    shards = subject.check(segments, {"x": floats(rng, 2, 9, 24)})
    assert sent_bytes(shards) == {(1, 0): 5 * 24 * 4, (2, 0): 5 * 24 * 4}
    assert sorted(shard.member for shard in shards) == [0, 0, 1, 2]


@both
@pytest.mark.parametrize("seed", range(8))
def test_weights_behind_transpose_cast_and_dequantize_are_sliced_as_stored(tmp_path, split, seed):
    rng = np.random.default_rng(seed)
    if seed % 4 == 3:
        weights = {"stored": floats(rng, 48, 64).astype(np.float16)}
        nodes = [node("Cast", ["stored"], ["plain"], to=TensorProto.FLOAT)]
    else:
        scales = [(), (48,), (64,)][seed % 4]
        weights = {
            "stored": rng.integers(-99, 99, (48, 64)).astype(np.int8),
            "scale": np.abs(floats(rng, *scales)),
            "zero": rng.integers(-9, 9, scales).astype(np.int8),
        }
        nodes = [node("DequantizeLinear", [*weights], ["plain"], axis=seed % 4 // 2)]
    nodes += [
        node("Transpose" if seed < 4 else "Identity", ["plain"], ["w"]),
        node("MatMul", ["x", "w"], ["y"]),
    ]
    x = floats(rng, 3, 64 if seed < 4 else 48)
    subject = Subject(make_model(nodes, {"x": x.shape}, {"y": None}, weights), {"x": x}, tmp_path)
    shards = subject.check(subject.everywhere(split, [1, 1, 1, 1]))
    assert max(shard.weight_bytes for shard in shards) <= sum(subject.step.weights.values()) / 3


@both
def test_a_shared_weight_is_sliced_for_one_layer_and_whole_for_another(tmp_path, split):
    rng = np.random.default_rng(0)
    nodes = [node("Gather", ["w", "ids"], ["e"]), node("Gemm", ["e", "w"], ["y"], transB=1)]
    ids = helper.make_tensor_type_proto(TensorProto.INT64, ["n"])
    model = make_model(nodes, {"ids": ids}, {"y": None}, {"w": floats(rng, 50, 32)})
    subject = Subject(model, {"ids": np.array([3, 49])}, tmp_path)
    assert is_spread(subject.check(subject.everywhere(split, [1, 1]), {"ids": np.arange(7)}))


@both
@pytest.mark.parametrize(
    "nodes",
    [
        [node("Reshape", ["w", "shape"], ["v"]), node("MatMul", ["x", "v"], ["y"])],
        [node("MatMul", ["x", "x"], ["y"])],
        [
            node("DynamicQuantizeLinear", ["x"], ["q", "scale", "zero"]),
            node("DequantizeLinear", ["q", "scale", "zero"], ["d"]),
            node("MatMul", ["d", "w"], ["y"]),
        ],
    ],
    ids=["reshaped weight", "no weight", "quantised input"],
)
def test_what_cannot_be_sliced_exactly_stays_whole(tmp_path, split, nodes):
    rng = np.random.default_rng(0)
    weights = {"w": floats(rng, 32, 32), "shape": np.array([32, 32])}
    model = make_model(nodes, {"x": [32, 32]}, {"y": None}, weights)
    subject = Subject(model, {"x": floats(rng, 32, 32)}, tmp_path)
    (shard,) = subject.check(subject.everywhere(split, [1, 1]))
    assert not any(isinstance(step, WeightSlice) for step in shard.program.edits)


@both
def test_an_operand_that_only_some_requests_broadcast_is_not_sliced(tmp_path, split):
    rng = np.random.default_rng(0)
    nodes = [node("MatMul", ["x", "w"], ["m"]), node("Add", ["m", "z"], ["y"])]
    model = make_model(nodes, {"x": [2, 8], "z": [2, "n"]}, {"y": None}, {"w": floats(rng, 8, 6)})
    wide, narrow = ({"x": floats(rng, 2, 8), "z": floats(rng, 2, n)} for n in (6, 1))
    for typical, other in ((wide, narrow), (narrow, wide)):
        subject = Subject(model, typical, tmp_path)
        subject.check(subject.everywhere(split, [1, 1]), other)


@pytest.mark.parametrize("width", [7, 9])
def test_an_input_of_the_wrong_width_fails_as_it_does_whole(tmp_path, width):
    rng = np.random.default_rng(0)
    nodes, weights = [node("MatMul", ["x", "w"], ["y"])], {"w": floats(rng, 8, 6)}
    model = make_model(nodes, {"x": [1, "width"]}, {"y": None}, weights)
    subject = Subject(model, {"x": floats(rng, 1, 8)}, tmp_path)
    shards = subject.check(subject.everywhere("dense-input", [1, 1]))
    with pytest.raises(InputError):
        subject.run(shards, {"x": floats(rng, 1, width)})
