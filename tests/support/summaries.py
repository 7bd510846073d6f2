"""Synthetic summaries and clusters, for planning without a model."""

import random

from shardpipe.api.cluster import Cluster, Link, Node
from shardpipe.api.spec import Model, PipelineSpec
from shardpipe.api.summary import Layer, LayerCost, PipelineSummary, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.planner.constants import REFERENCE_SPEED
from shardpipe.units import MIB

BASE_BYTES = 60 * MIB
SPEED = REFERENCE_SPEED
"""The speed of the summaries, and of a node whose relative speed is 1."""
GIGABIT = Link(117e6, 0.0003)


def model_spec(**fields):
    return PipelineSpec(model=Model(uri="model.onnx"), **fields)


def step_summary(
    seconds, weights_mib, *, name="model", tensor_bytes=4000, skips=(), packed_share=None
):
    """Layer i reads t{i} and makes t{i+1}. A skip (t, i) has layer i read t{t} as well.

    `packed_share` is the packed time as a share of the mapped time; prepacking doubles memory.
    """
    count = len(seconds)
    sizes = [tensor_bytes] * (count + 1) if isinstance(tensor_bytes, int) else tensor_bytes
    tensors = {
        f"t{i}": SizedTensor(TensorType(f"t{i}", "UINT8", ("n",)), (size,), size)
        for i, size in enumerate(sizes)
    }
    weights = {f"w{i}": int(size * MIB) for i, size in enumerate(weights_mib)}
    skipped = {}
    for tensor, reader in skips:
        skipped.setdefault(reader, set()).add(tensor)
    layers = tuple(
        Layer(
            name=f"layer{i}",
            start=2 * i,
            stop=2 * i + 2,
            inputs=tuple(f"t{t}" for t in sorted({i, *skipped.get(i, ())})),
            outputs=(f"t{i + 1}",),
            weights=(f"w{i}",),
            mapped=LayerCost(time, 0, 0, 0),
            packed=LayerCost(time * packed_share, weights[f"w{i}"], 0, 0) if packed_share else None,
        )
        for i, time in enumerate(seconds)
    )
    largest = max(weights, key=weights.get)
    signature = StepSignature(
        digest=f"digest-of-{name}",
        inputs=(tensors["t0"].type,),
        outputs=(tensors[f"t{count}"].type,),
        weight_bytes=sum(weights.values()),
        largest_operator=f"layer{largest[1:]}",
        largest_operator_bytes=weights[largest],
        largest_whole_operator=f"layer{largest[1:]}",
        largest_whole_operator_bytes=weights[largest],
    )
    return StepSummary(name, signature, layers, tensors, weights)


def summary_of(seconds, weights_mib, **options):
    return PipelineSummary((step_summary(seconds, weights_mib, **options),), SPEED)


def cluster_of(speeds, memory_mib, network=GIGABIT, links=(), **fields):
    sizes = [memory_mib] * len(speeds) if isinstance(memory_mib, int) else memory_mib
    nodes = tuple(
        Node(f"n{i}", speed * SPEED, int(size * MIB), BASE_BYTES, **fields)
        for i, (speed, size) in enumerate(zip(speeds, sizes, strict=True))
    )
    return Cluster(nodes, network, tuple(links))


def random_case(seed, layer_count, node_count):
    """Return a model with skips, and unequal nodes that each hold a part of it."""
    rng = random.Random(seed)
    weights = [rng.expovariate(layer_count / 400) for _ in range(layer_count)]
    summary = summary_of(
        [rng.expovariate(layer_count / 0.4) for _ in range(layer_count)],
        weights,
        tensor_bytes=[int(10 ** rng.uniform(3.5, 6.3)) for _ in range(layer_count + 1)],
        skips=[
            (max(0, i - rng.randint(1, 4)), i) for i in range(layer_count) if rng.random() < 0.3
        ],
        packed_share=rng.choice([None, 0.7, 0.9]),
    )
    share_mib = sum(weights) / node_count * rng.choice([1.5, 2.5, 4])
    network = Link(rng.choice([12e6, 117e6, 117e6]), 0.0003)
    ports = [network.bytes_per_second * rng.choice([1, 1, 0.3]) for _ in range(node_count)]
    links = [
        (f"n{a}", f"n{b}", Link(min(ports[a], ports[b]) * rng.uniform(0.97, 1), 0.0003))
        for a in range(node_count)
        for b in range(a)
    ]
    return summary, cluster_of(
        [rng.choice([0.2, 0.5, 1]) * rng.uniform(0.95, 1.05) for _ in range(node_count)],
        [80 + share_mib * rng.uniform(0.5, 1.5) for _ in range(node_count)],
        network,
        links if rng.random() < 0.5 else (),
    )
