"""Pruned layers, stored as blocks and split among members, answer as they do whole."""

import numpy as np
import pytest
from onnx import helper

from shardpipe.api.cluster import Link
from shardpipe.api.graph_edits import BlockMatMul
from shardpipe.errors import InputError, ShardpipeError
from shardpipe.splits.split import Segment
from tests.support.graphs import make_model
from tests.support.pruning import PrunedSubject, pruned, pruned_mlp, with_sparse_initializers
from tests.support.splitting import Subject, floats, is_spread, random_shares, sent_bytes

node = helper.make_node


def any_pruned(rng, *shape):
    weight = pruned(rng, shape, rng.uniform(0.03, 0.4), rng.integers(1, 6), rng.uniform(0, 0.2))
    weight[rng.random(shape[0]) < rng.choice([0, 0.3])] = 0
    weight[:, rng.random(shape[1]) < rng.choice([0, 0.3])] = 0
    return weight


def check_whole_and_split(subject, rng, *other_inputs):
    [whole] = subject.check(subject.everywhere(None, [1]), *other_inputs)
    assert products([whole])
    [segment] = subject.everywhere("sparse", random_shares(rng))
    link = Link(10 ** rng.uniform(1, 5), 0)
    assert is_spread(subject.check([segment._replace(link=link)], *other_inputs))


def products(shards, member=None):
    chosen = (shard for shard in shards if member in (None, shard.member))
    return [x for shard in chosen for x in shard.program.edits if isinstance(x, BlockMatMul)]


@pytest.mark.parametrize("seed", range(40))
def test_any_gemm_matches_the_whole(tmp_path, seed):
    rng = np.random.default_rng(seed)
    m, k, n = map(int, rng.integers(20, 90, 3))
    trans_a, trans_b = map(int, rng.integers(0, 2, 2))
    opset, stored = int(rng.choice([7, 9, 10, 11, 13, 17])), "b" if rng.random() < 0.6 else "a"
    shapes = {"a": (k, m) if trans_a else (m, k), "b": (n, k) if trans_b else (k, n)}
    if opset < 11 or rng.random() < 0.8:
        shapes["c"] = [(), (1,), (n,), (1, n), (m, 1), (m, n)][rng.integers(6)]
    factors = {"alpha": 0.7, "beta": -1.5} if seed % 2 else {}
    gemm = node("Gemm", [*shapes], ["s"], transA=trans_a, transB=trans_b, **factors)
    weights = {stored: any_pruned(rng, *shapes.pop(stored))}
    if "c" in shapes and rng.random() < 0.7:
        weights["c"] = floats(rng, *shapes.pop("c"))
    nodes = [gemm, node("Relu", ["s"], ["y"])]
    model = make_model(nodes, shapes, {"y": None}, weights, opset=opset)
    inputs = {name: floats(rng, *shape) for name, shape in shapes.items()}
    check_whole_and_split(PrunedSubject(model, inputs, tmp_path, rng.uniform(0.05, 0.6)), rng)


@pytest.mark.parametrize("seed", range(32))
def test_matmul_matches_the_whole_on_either_side_at_any_rank_and_size(tmp_path, seed):
    rng = np.random.default_rng(seed)
    k, n = map(int, rng.integers(20, 150, 2))
    free, is_left, is_transposed = ["a", "b", "c"][: seed % 4], seed & 4 and seed % 4, seed & 8
    weight = any_pruned(rng, *((n, k) if is_left else (k, n)))
    nodes = [
        node("Transpose" if is_transposed else "Identity", ["stored"], ["w"]),
        node("MatMul", ["w", "x"] if is_left else ["x", "w"], ["m"]),
        node("Tanh", ["m"], ["y"]),
    ]

    def shape(sizes):
        return [*sizes[1:], k, sizes[0]] if is_left else [*sizes, k]

    weights = {"stored": weight.T.copy() if is_transposed else weight}
    model = make_model(nodes, {"x": shape(free)}, {"y": None}, weights, opset=[9, 17][seed // 16])
    first, other = ({"x": floats(rng, *shape([size] * len(free)))} for size in (1, 3))
    subject = PrunedSubject(model, first, tmp_path, rng.uniform(0.05, 0.6))
    check_whole_and_split(subject, rng, other)


def test_sparse_initializers_are_found_as_zeros_are(tmp_path):
    rng, model = np.random.default_rng(0), pruned_mlp([200, 120, 60], 0.1, clusters=3)
    inputs = {"x": floats(rng, 2, 200)}
    subject = PrunedSubject(with_sparse_initializers(model), inputs, tmp_path)
    assert subject.pruned == PrunedSubject(model, inputs, tmp_path).pruned
    assert len(subject.pruned) == 2
    check_whole_and_split(subject, rng, {"x": floats(rng, 0, 200)})


@pytest.mark.parametrize(("density", "dtype"), [(0.6, "f4"), (1e-9, "f4"), (0.1, "f8")])
def test_other_weights_are_left_alone(tmp_path, density, dtype):
    rng = np.random.default_rng(0)
    kind = helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(np.dtype(dtype)), [1, 50])
    weights = {"w": pruned(rng, (50, 50), density).astype(dtype)}
    model = make_model([node("MatMul", ["x", "w"], ["y"])], {"x": kind}, {"y": kind}, weights)
    assert not PrunedSubject(model, {"x": np.ones((1, 50), dtype)}, tmp_path).pruned


def test_a_weight_that_two_layers_share_is_right_in_both(tmp_path):
    rng = np.random.default_rng(0)
    nodes = [
        node("Gemm", ["x", "w"], ["a"]),
        node("Gemm", ["a", "w"], ["b"]),
        node("Gemm", ["b", "w"], ["y"], transB=1),
    ]
    model = make_model(nodes, {"x": [1, 80]}, {"y": None}, {"w": pruned(rng, (80, 80), 0.2, 2)})
    check_whole_and_split(PrunedSubject(model, {"x": floats(rng, 1, 80)}, tmp_path), rng)


def test_members_beyond_the_rows_that_have_weights_stay_idle(tmp_path):
    rng, weight = np.random.default_rng(0), np.zeros((30, 40), np.float32)
    weight[:, [3, 17]] = floats(rng, 30, 2)
    model = make_model([node("MatMul", ["x", "w"], ["y"])], {"x": [30]}, {"y": None}, {"w": weight})
    subject = PrunedSubject(model, {"x": floats(rng, 30)}, tmp_path)
    assert {p.member for p in subject.check(subject.everywhere("sparse", [1] * 4))} == {0, 1}


def test_an_input_of_the_wrong_width_is_refused_as_by_the_whole(tmp_path):
    rng = np.random.default_rng(0)
    weights = {"w": pruned(rng, (60, 60), 0.2, 2, outliers=0)}
    model = make_model(
        [node("MatMul", ["x", "w"], ["y"])], {"x": [1, 1, "k"]}, {"y": None}, weights
    )
    subject = PrunedSubject(model, {"x": floats(rng, 1, 1, 60)}, tmp_path)
    shards = subject.splitter.shard_candidates(subject.everywhere("sparse", [1, 1]))
    for width in (30, 120):
        with pytest.raises(InputError):
            subject.run(shards, {"x": floats(rng, 1, 1, width)})


def wide_layer(tmp_path, density, clusters, crossover=0.2):
    """With times in which sending an input costs about as much as 60 weights of a sparse block."""
    model = pruned_mlp([2400, 800], density, clusters)
    inputs = {"x": floats(np.random.default_rng(1), 1, 2400)}
    subject = PrunedSubject(model, inputs, tmp_path, crossover)
    return subject, Subject(model, inputs, tmp_path)


def split_across(subject, split, shares, bytes_per_second=25e3):
    segment = Segment(0, 2, tuple(range(len(shares))), split, tuple(shares), speed=100.0)
    first, rest = segment._replace(stop=1, split=None), segment._replace(start=1)
    return subject.check([first, rest._replace(link=Link(bytes_per_second, 0))])


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize(("clusters", "least", "most"), [(4, 0.3, 0.8), (1, 0, 0.15)])
def test_clusters_save_traffic_and_a_random_pattern_hardly_any(
    tmp_path, count, clusters, least, most
):
    subject, plain = wide_layer(tmp_path, 0.06, clusters)
    ours = sum(sent_bytes(split_across(subject, "sparse", [1] * count)).values())
    theirs = sum(sent_bytes(split_across(plain, "dense-output", [1] * count)).values())
    assert least <= 1 - ours / theirs <= most


def test_outliers_stay_on_the_leader_unless_sending_is_free(tmp_path):
    subject, _ = wide_layer(tmp_path, 0.06, 4)
    slow, free = (split_across(subject, "sparse", [1] * 4, speed) for speed in (25e3, 1e12))
    assert [sent_bytes(slow)[0, member] for member in (1, 2, 3)] == [600 * 4] * 3
    assert len(products(slow, member=0)) == 2
    assert sent_bytes(free)[0, 1] > 600 * 4


@pytest.mark.parametrize("clusters", [1, 4])
def test_unequal_members_finish_together(tmp_path, clusters):
    subject, _ = wide_layer(tmp_path, 0.04, clusters)
    speeds = [2, 1, 4]
    shards = split_across(subject, "sparse", speeds, bytes_per_second=1e12)
    pattern = subject.step.metadata.sparse[1].pruning
    sizes = [sum(x.size_bytes for x in products(shards, member)) for member in range(3)]
    finishes = np.divide(sizes, speeds)
    assert len(pattern.rows) == clusters
    assert finishes.max() < 1.1 * finishes.min()


@pytest.mark.parametrize(("crossover", "dense_blocks"), [(0.1, 4), (0.5, 0)])
def test_the_crossover_decides_which_blocks_are_dense(tmp_path, crossover, dense_blocks):
    subject, _ = wide_layer(tmp_path, 0.06, 4, crossover)
    [shard] = subject.check(subject.everywhere(None, [1]))
    assert sum(len(band.dense) for band in products([shard])[0].bands) == dense_blocks
    written_bytes = sum(file.stat().st_size for file in subject.directory.glob("slice-*"))
    assert written_bytes == pytest.approx(shard.weight_bytes, rel=0.03)


def test_a_node_that_clusters_otherwise_refuses_the_plan(tmp_path):
    ours, theirs = (
        PrunedSubject(pruned_mlp([90, 60], 0.2, 3, seed), {"x": np.ones((1, 90), "f4")}, tmp_path)
        for seed in (0, 1)
    )
    shards = theirs.splitter.shard_candidates(theirs.everywhere("sparse", [1, 1]))
    with pytest.raises(ShardpipeError, match="same version"):
        ours.run(shards, ours.inputs)
