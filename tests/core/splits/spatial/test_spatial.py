"""What the spatial split sends, where it exchanges, and what ends a span of strips."""

from collections import Counter

import numpy as np
import pytest
from onnx import helper

from shardpipe.api.cluster import Link
from shardpipe.api.graph_edits import CopyOperator
from shardpipe.errors import InputError
from tests.support.graphs import make_model
from tests.support.splitting import Subject, sent_bytes

CHANNELS = 16
ROW_BYTES = CHANNELS * 20 * 4


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def convolve(source, result):
    return helper.make_node("Conv", [source, "w"], [result], pads=[1] * 4)


def subject_of(nodes, tmp_path, sizes=(48, 20), stated=None, weights=(), opset=17):
    weights = {"w": normal(CHANNELS, CHANNELS, 3, 3) / 12, **dict(weights)}
    inputs = {"x": ["batch", CHANNELS, *(stated or sizes)]}
    model = make_model(nodes, inputs, {"y": None}, weights, opset=opset)
    return Subject(model, {"x": normal(1, CHANNELS, *sizes)}, tmp_path)


def three_convolutions(tmp_path, **options):
    nodes = [convolve("x", "a"), convolve("a", "b"), convolve("b", "y")]
    return subject_of(nodes, tmp_path, **options)


def segments(subject, shares, link):
    """On members so slow that only the link weighs against recomputing."""
    return [subject.everywhere("spatial", shares)[0]._replace(link=link, speed=1e-4)]


def computing(shards):
    """The number of shards with operators of the model, by member."""
    return Counter(
        shard.member
        for shard in shards
        if any(isinstance(edit, CopyOperator) for edit in shard.program.edits)
    )


def test_neighbours_swap_one_row_per_convolution_over_a_fast_link(tmp_path, free_exchanges):
    subject = three_convolutions(tmp_path, sizes=(96, 20))
    shards = subject.check(segments(subject, [1] * 4, Link(1e9, 0)))
    sent = sent_bytes(shards)
    assert computing(shards) == {0: 3, 1: 3, 2: 3, 3: 3}
    assert sent[1, 2] == sent[2, 1] == sent[2, 3] == 2 * ROW_BYTES
    assert (1, 3) not in sent


def test_halos_are_recomputed_over_a_slow_link(tmp_path, free_exchanges):
    subject = three_convolutions(tmp_path)
    shards = subject.check(segments(subject, [1] * 4, Link(1e9, 100)))
    assert computing(shards) == {0: 1, 1: 1, 2: 1, 3: 1}
    assert all(0 in pair for pair in sent_bytes(shards))


def overlapping(subject, count, link):
    segment = subject.everywhere("spatial", [1] * count)[0]
    return subject.check([segment._replace(link=link, speed=1, may_overlap=True)])


@pytest.mark.parametrize(("sizes", "count"), [((96, 20), 3), ((48, 48), 4)])
def test_a_member_computes_its_interior_while_halos_are_in_flight(
    sizes, count, tmp_path, free_exchanges
):
    subject = three_convolutions(tmp_path, sizes=sizes)
    shards = overlapping(subject, count, Link(1e9, 1e-3))
    assert computing(shards) == dict.fromkeys(range(count), 5)
    producers = {name: shard.member for shard in shards for name in shard.outputs.values()}
    own = [shard for shard in shards if shard.member == 1]
    waits = [any(producers.get(name, 1) != 1 for name in p.inputs.values()) for p in own]
    sends = [
        any(set(p.outputs.values()) & set(q.inputs.values()) for q in shards if q.member != 1)
        for p in own
    ]
    assert waits == [False, False, True, False, True]
    assert sends == [True, False, True, False, True]
    assert sum(shard.weight_bytes for shard in own) >= 5 * normal(CHANNELS, CHANNELS, 3, 3).nbytes


def test_nothing_is_overlapped_where_halos_come_at_once(tmp_path, free_exchanges):
    subject = three_convolutions(tmp_path, sizes=(96, 20))
    assert computing(overlapping(subject, 3, Link(1e12, 0))) == {0: 3, 1: 3, 2: 3}


def test_strips_lie_along_the_longer_side_in_proportion_to_speed(tmp_path):
    subject = subject_of([convolve("x", "y")], tmp_path, sizes=(5, 64))
    sent = sent_bytes(subject.check(subject.everywhere("spatial", [1, 3])))
    assert sent[1, 0] == CHANNELS * 5 * 48 * 4


def test_each_member_gets_only_its_strip_of_the_input(tmp_path):
    subject = subject_of([convolve("x", "y")], tmp_path)
    shards = subject.check(subject.everywhere("spatial", [1, 1]))
    assert [shard.sizes["x"] for shard in shards if "x" in shard.sizes] == [25 * ROW_BYTES] * 2
    assert (0, 1) not in sent_bytes(shards)


@pytest.mark.parametrize("shape", [(1, CHANNELS, 49, 20), (1, CHANNELS, 47, 20), (20,)])
def test_an_input_that_the_model_refuses_is_not_cropped_to_fit(shape, tmp_path):
    subject = subject_of([convolve("x", "y")], tmp_path)
    with pytest.raises(InputError):
        subject.run(
            subject.splitter.shard_candidates(subject.everywhere("spatial", [1, 1])),
            {"x": normal(*shape)},
        )


def test_a_grid_keeps_more_members_busy_than_there_are_rows(tmp_path, free_exchanges):
    subject = three_convolutions(tmp_path, sizes=(6, 6))
    assert len(computing(subject.check(segments(subject, [1] * 9, Link(1e9, 0))))) == 9


@pytest.mark.parametrize(
    "nodes",
    [
        [helper.make_node("Softmax", ["a"], ["b"], axis=2)],
        [helper.make_node("InstanceNormalization", ["a", "c", "c"], ["b"])],
        [helper.make_node("Concat", ["a", "a"], ["b"], axis=2)],
        [helper.make_node("Pad", ["a", "pads"], ["b"], mode="reflect")],
        [helper.make_node("ConvTranspose", ["a", "w"], ["b"])],
        [helper.make_node("MaxPool", ["a"], ["b", "indices"], kernel_shape=[2, 2])],
        [
            helper.make_node("GlobalAveragePool", ["a"], ["mean"]),
            helper.make_node("Mul", ["a", "mean"], ["b"]),
        ],
    ],
    ids=lambda nodes: nodes[0].op_type,
)
@pytest.mark.parametrize("stated", [None, ("height", "width")])
def test_an_operator_that_needs_a_whole_axis_ends_the_span(nodes, stated, tmp_path):
    weights = {"c": normal(CHANNELS), "pads": np.array([0, 0, 2, 2] * 2)}
    nodes = [convolve("x", "a"), *nodes, helper.make_node("Neg", ["b"], ["n"]), convolve("n", "y")]
    subject = subject_of(nodes, tmp_path, stated=stated, weights=weights)
    others = [{"x": normal(2, CHANNELS, 7, 9)}] if stated else []
    shards = subject.check(subject.everywhere("spatial", [1, 1, 1]), *others)
    assert subject.splitter.effects("spatial")[1] is None
    assert computing(shards)[2] == 2


def test_pad_may_name_its_axes(tmp_path):
    nodes = [helper.make_node("Pad", ["x", "pads", "", "axes"], ["y"])]
    weights = {"pads": np.array([30, 1, 2, 0]), "axes": np.array([-2, 1])}
    subject = subject_of(nodes, tmp_path, weights=weights, opset=18)
    assert len(computing(subject.check(subject.everywhere("spatial", [1] * 4)))) == 4


def test_other_sizes_go_through_the_leader_alone(tmp_path, free_exchanges):
    subject = three_convolutions(tmp_path, stated=("height", "width"))
    others = [{"x": normal(1, CHANNELS, *sizes)} for sizes in ((1, 1), (48, 19), (100, 20))]
    others.append({"x": normal(0, CHANNELS, 48, 20)})
    shards = subject.check(segments(subject, [1] * 4, Link(1e9, 0)), *others)
    assert computing(shards) == {0: 3, 1: 3, 2: 3, 3: 3}
    values = subject.run(shards, others[1])
    assert not any(values[name].size for p in shards if p.member for name in p.outputs.values())


def test_the_leader_declares_the_memory_for_a_whole_smaller_input(tmp_path):
    sizes = (400, 200)
    subject = three_convolutions(tmp_path, sizes=sizes, stated=("height", "width"))
    shards = subject.splitter.shard_candidates(subject.everywhere("spatial", [1] * 8))
    leader, other = (sum(p.memory_bytes for p in shards if p.member == m) for m in (0, 4))
    assert leader - other > 2 * normal(CHANNELS, *sizes).nbytes
