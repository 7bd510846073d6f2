"""Convolutions split by their channels or their filters answer as they do whole."""

import numpy as np
import pytest
from onnx import helper

from tests.support.graphs import make_model
from tests.support.splitting import Subject, floats, is_spread, random_shares, sent_bytes

node = helper.make_node
both = pytest.mark.parametrize("split", ["channel", "filter"])


@both
@pytest.mark.parametrize("seed", range(45))
def test_any_convolution_matches_the_whole_at_any_size(tmp_path, split, seed):
    rng = np.random.default_rng(seed)
    rank, groups = 1 + seed % 3, int(rng.choice([1, 1, 2, 3, 7, 12]))
    before, after = (groups * int(rng.integers(1 + (groups == 1), 3 + 20 // groups)) for _ in "ab")
    if groups > 3 and rng.random() < 0.6:
        before = groups
    attributes = {"group": groups, "strides": rng.integers(1, 3, rank).tolist()}
    if rng.random() < 0.25:
        attributes["auto_pad"] = str(rng.choice(["SAME_UPPER", "SAME_LOWER", "VALID"]))
    else:
        attributes["pads"] = rng.integers(0, 3, 2 * rank).tolist()
        attributes["dilations"] = rng.integers(1, 3, rank).tolist()
    weights = {"w": floats(rng, after, before // groups, *rng.integers(1, 4, rank))}
    if rng.random() < 0.7:
        weights["b"] = floats(rng, after)
    norm = {name: np.abs(floats(rng, after)) + 0.5 for name in ("gain", "shift", "mean", "var")}
    nodes = [
        node("Conv", ["x", *weights], ["c"], **attributes),
        node("BatchNormalization", ["c", *norm], ["n"]),
        node("PRelu", ["n", "slope"], ["r"]),
        node("MaxPool", ["r"], ["y"], kernel_shape=[2] * rank, pads=[1] * 2 * rank),
    ]
    weights |= norm | {"slope": floats(rng, after, *[1] * rank)}
    shape = ["batch", before, *"dhw"[:rank]]
    opset, ir_version = [(7, 3), (9, 4), (11, 6), (17, 8)][rng.integers(4)]
    model = make_model(
        nodes, {"x": shape}, {"y": None}, weights, opset=opset, ir_version=ir_version
    )
    if ir_version < 4:
        model.graph.input.extend(
            helper.make_tensor_value_info(t.name, t.data_type, t.dims)
            for t in model.graph.initializer
        )
    first, other = ({"x": floats(rng, n, before, *rng.integers(5, 10, rank))} for n in (1, 2))
    subject = Subject(model, first, tmp_path)
    assert is_spread(subject.check(subject.everywhere(split, random_shares(rng)), other))


def separable(rng):
    nodes = [
        node("Conv", ["x", "widen"], ["a"]),
        node("Relu", ["a"], ["b"]),
        node("Conv", ["b", "depthwise"], ["c"], group=64, pads=[1] * 4),
        node("Add", ["c", "b"], ["d"]),
        node("GlobalAveragePool", ["d"], ["y"]),
    ]
    weights = {"widen": floats(rng, 64, 8, 1, 1), "depthwise": floats(rng, 64, 1, 3, 3)}
    return make_model(nodes, {"x": [1, 8, 6, 6]}, {"y": None}, weights)


def test_channels_stay_on_their_members_through_depthwise_layers_sums_and_pools(tmp_path):
    rng = np.random.default_rng(0)
    subject = Subject(separable(rng), {"x": floats(rng, 1, 8, 6, 6)}, tmp_path)
    shards = subject.check(subject.everywhere("channel", [1, 3]))
    assert sent_bytes(shards) == {(1, 0): 48 * 4}


@both
def test_members_hold_weights_and_take_time_by_their_shares(tmp_path, split):
    rng = np.random.default_rng(0)
    weights = {"w": floats(rng, 64, 64, 3, 3)}
    model = make_model(
        [node("Conv", ["x", "w"], ["y"])], {"x": [1, 64, 5, 5]}, {"y": None}, weights
    )
    subject = Subject(model, {"x": floats(rng, 1, 64, 5, 5)}, tmp_path)
    shards = subject.check(subject.everywhere(split, [1, 1, 2]))
    for member, share in enumerate([0.25, 0.25, 0.5]):
        own = [shard for shard in shards if shard.member == member]
        assert sum(shard.weight_bytes for shard in own) == share * weights["w"].nbytes
        assert sum(shard.seconds for shard in own) == pytest.approx(share, rel=0.01)
