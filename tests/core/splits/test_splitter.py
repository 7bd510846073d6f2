"""Any segments of any model give shards that answer as it does, and cost what was estimated."""

from itertools import pairwise
from typing import get_args

import numpy as np
import pytest
from onnx import helper

from shardpipe.api import spec
from shardpipe.splits.branches import find_forks
from shardpipe.splits.registry import SPLITS
from shardpipe.splits.split import Segment, divide_range
from shardpipe.splits.traffic import GroupTraffic, traffic, transfers
from tests.support.graphs import make_model, mlp, random_graph, random_inputs, small_cnn
from tests.support.hub import hub_file
from tests.support.splitting import Subject, floats, is_spread, random_shares, sent_bytes

node = helper.make_node
WEIGHT_SPLITS = ["dense-output", "dense-input", "channel", "filter"]


def random_segments(rng, count):
    boundaries = sorted({0, count, *map(int, rng.integers(0, count, 4))})
    for first, stop in pairwise(boundaries):
        shares = random_shares(rng)
        members = tuple(map(int, rng.permutation(6)[: len(shares)]))
        yield Segment(first, stop, members, [None, *SPLITS][rng.integers(len(SPLITS) + 1)], shares)


@pytest.mark.parametrize("seed", range(40))
def test_random_segments_of_random_graphs_match_the_whole(tmp_path, seed):
    model = random_graph(seed)
    subject = Subject(model, random_inputs(model, seed), tmp_path)
    segments = list(random_segments(np.random.default_rng(seed), len(subject.step.layers)))
    subject.check(segments, random_inputs(model, seed + 1))


def test_random_segments_of_a_residual_network_match_the_whole(tmp_path):
    rng = np.random.default_rng(0)
    subject = Subject(
        small_cnn(tmp_path / "model.onnx"), {"x": floats(rng, 1, 3, 32, 32)}, tmp_path
    )
    for _ in range(15):
        segments = list(random_segments(rng, len(subject.step.layers)))
        subject.check(segments, {"x": floats(rng, 2, 3, 32, 32)})


@pytest.mark.download
def test_a_transformer_matches_the_whole_at_other_lengths(tmp_path):
    file = tmp_path / "model.onnx"
    file.write_bytes(hub_file("Xenova/all-MiniLM-L6-v2", "onnx/model.onnx").read_bytes())

    def request(*shape):
        ids = np.random.default_rng(0).integers(1000, 2000, shape)
        return {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}

    subject = Subject(file, request(1, 16), tmp_path)
    for split in ("dense-output", "dense-input"):
        assert sum(bool(d and d.leads) for d in subject.splitter.effects(split)) == 6 * 6
        assert is_spread(subject.check(subject.everywhere(split, [1, 2]), request(2, 7)))


@pytest.mark.parametrize("count", [2, 3])
def test_members_compute_their_shares_of_a_layer_at_the_same_time(tmp_path, count):
    model = mlp(tmp_path / "m.onnx", [96] * 5)
    subject = Subject(model, {"x": np.ones((1, 96), "f")}, tmp_path)
    [segment] = subject.everywhere("dense-output", [1] * count)
    ready_at, free_at = {"x": 0}, [0] * count
    for shard in subject.check([Segment(0, 1, (0,)), segment._replace(start=1)]):
        began_at = max(free_at[shard.member], *(ready_at[name] for name in shard.inputs.values()))
        free_at[shard.member] = began_at + shard.seconds
        ready_at |= dict.fromkeys(shard.outputs.values(), free_at[shard.member])
    assert ready_at["y"] == pytest.approx(1 + 3 / count, rel=0.03)


def test_the_leader_scatters_the_input_and_computes_before_it_waits(tmp_path):
    subject = Subject(mlp(tmp_path / "m.onnx", [64, 32]), {"x": np.ones((1, 64), "f")}, tmp_path)
    shards = subject.check(subject.everywhere("dense-input", [1, 1, 1]))
    scatter, product, merge = (shard for shard in shards if shard.member == 0)
    assert scatter.weight_bytes == merge.weight_bytes == 0
    assert set(product.inputs) <= set(scatter.outputs)


def test_branches_are_found_and_run_side_by_side(tmp_path):
    rng = np.random.default_rng(0)
    edges = {"stem": "x", "a": "stem", "b0": "stem", "b": "b0", "c": "stem"}
    nodes = [node("MatMul", [source, "w"], [name], name=name) for name, source in edges.items()]
    nodes.append(node("Concat", ["a", "b", "c"], ["y"], axis=1))
    model = make_model(nodes, {"x": [1, 8]}, {"y": None}, {"w": floats(rng, 8, 8)})
    subject = Subject(model, {"x": floats(rng, 1, 8)}, tmp_path)
    (branches,) = find_forks(subject.step.layers)
    names = [[subject.step.layers[index].name for index in branch] for branch in branches]
    assert sorted(names) == [["a"], ["b0", "b"], ["c"]]
    middle = [Segment(run.start, run.stop, (member,)) for member, run in enumerate(branches)]
    shards = subject.check([Segment(0, 1, (0,)), *middle, Segment(5, 6, (0,))])
    assert [shard.member for shard in shards] == [0, 0, 1, 2, 0]


@pytest.mark.parametrize("split", WEIGHT_SPLITS)
def test_the_quick_estimate_of_traffic_is_what_the_shards_send(tmp_path, split):
    rng = np.random.default_rng(0)
    kind, tail = ("MatMul", ()) if split.startswith("dense") else ("Conv", (1, 1))
    nodes, weights = [node("Softmax", ["x"], ["h0"])], {}
    for index in range(4):
        weights[f"w{index}"] = floats(rng, 128, 128, *tail)
        nodes += [
            node(kind, [f"h{index}", f"w{index}"], [f"s{index}"]),
            node("Relu", [f"s{index}"], [f"h{index + 1}"]),
        ]
    x = floats(rng, 16, 128, *tail)
    subject = Subject(make_model(nodes, {"x": x.shape}, {"h4": None}, weights), {"x": x}, tmp_path)
    shards = subject.check(subject.everywhere(split, [1, 1, 2]))
    sent = sent_bytes(shards)
    sharding, moves = "leader", []
    for takes, gives in [(d.takes, d.gives) for d in subject.splitter.effects(split)[1:]]:
        moves.append(traffic(sharding, takes, x.nbytes))
        sharding = gives
    total = GroupTraffic(*np.sum([*moves, traffic(sharding, "leader", x.nbytes)], axis=0))
    for member, share in enumerate([0.25, 0.25, 0.5]):
        sent_total, received_total, _ = transfers(total, share, 3, member == 0, 0)
        assert sent_total == sum(size for (a, _), size in sent.items() if a == member)
        assert received_total == sum(size for (_, b), size in sent.items() if b == member)


def test_the_spec_names_every_registered_split():
    names = {split.name for split in SPLITS.values()}
    assert names == set(get_args(spec.SplitName)) - {"pipeline", "replicate", "reload"}


@pytest.mark.parametrize("seed", range(30))
def test_ranges_cover_the_axis_and_leave_no_member_idle_without_need(seed):
    rng = np.random.default_rng(seed)
    size, shares = int(rng.integers(1, 10 if seed % 2 else 3000)), random_shares(rng)
    ranges = divide_range(size, shares, (16, 8, 1))
    assert [index for part in ranges for index in part] == list(range(size))
    assert sum(map(bool, ranges)) == min(size, len(shares))
