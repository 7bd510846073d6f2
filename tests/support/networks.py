"""Synthetic summaries with graphs that layer splits apply to, and an exhaustive layout search."""

import itertools
import math
import random
from collections.abc import Iterator, Sequence

from shardpipe.api.cluster import Cluster, Link, Node
from shardpipe.api.graph_metadata import (
    Attribute,
    ConstantInfo,
    GraphMetadata,
    OperatorInfo,
    TensorInfo,
)
from shardpipe.api.summary import Layer, LayerCost, PipelineSummary, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor
from shardpipe.planner.cost.estimate import Estimate, estimate
from shardpipe.planner.cost.objective import Objective
from shardpipe.planner.cost.problem import Problem
from shardpipe.planner.model.cluster_index import ClusterIndex
from shardpipe.planner.model.layout import Placement
from shardpipe.planner.model.shard_candidates import RewriteCache
from shardpipe.planner.search.tensor_parallel.group_fitting import GroupFitter
from shardpipe.splits.flops import operator_work
from shardpipe.units import MIB

SPEED = 20.0
BASE_BYTES = 60 * MIB


class Network:
    """Builds a summary layer by layer. A layer's time is proportional to its arithmetic."""

    def __init__(self, *shape: int) -> None:
        self._tensors: dict[str, TensorInfo] = {}
        self._constants: dict[str, ConstantInfo] = {}
        self._operators: list[OperatorInfo] = []
        self._layers: list[tuple[int, tuple[str, ...], str, tuple[str, ...]]] = []
        self.last = self._input = self._tensor(shape)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._tensors[self.last].shape

    def convolution(self, channels: int, kernel: int = 3, stride: int = 1) -> "Network":
        rows, before, *sides = self.shape
        shape = (rows, channels, *(-(-side // stride) for side in sides))
        weight = self._weight(channels, before, kernel, kernel)
        pads, strides = (kernel // 2,) * 4, (stride,) * 2
        return self._layer("Conv", weight, shape, pads=pads, strides=strides)

    def dense(self, features: int) -> "Network":
        if len(self.shape) > 2:
            self._layer("Flatten", None, (self.shape[0], math.prod(self.shape[1:])))
        rows, before = self.shape
        return self._layer("Gemm", self._weight(features, before), (rows, features), transB=1)

    def add(self, other: str) -> "Network":
        return self._layer("Add", other, self.shape)

    def summary(self) -> PipelineSummary:
        metadata = GraphMetadata(17, tuple(self._operators), self._tensors, self._constants)
        layers = []
        for start, inputs, output, weights in self._layers:
            work = sum(operator_work(metadata, op) for op in self._operators[start : start + 2])
            cost = LayerCost(work / (SPEED * 1e9), 0, 0, 0)
            layers.append(Layer(output, start, start + 2, inputs, (output,), weights, cost, None))
        names = {name for layer in layers for name in (*layer.inputs, *layer.outputs)}
        tensors = {
            name: SizedTensor(tensor.type(name), tensor.shape, tensor.size_bytes)
            for name, tensor in self._tensors.items()
            if name in names
        }
        weights = {name: self._tensors[name].size_bytes for name in self._constants}
        ends = (tensors[self._input].type,), (tensors[self.last].type,)
        signature = StepSignature("digest", *ends, sum(weights.values()))
        step = StepSummary("model", signature, tuple(layers), tensors, weights, metadata)
        return PipelineSummary((step,), SPEED)

    def _layer(
        self, kind: str, operand: str | None, shape: Sequence[int], **attributes: Attribute
    ) -> "Network":
        """Add a layer that consists of the operator and a Relu."""
        read = (self.last, operand) if operand else (self.last,)
        inner, self.last = self._tensor(shape), self._tensor(shape)
        weights = tuple(name for name in read if name in self._constants)
        inputs = tuple(name for name in read if name not in weights)
        self._layers.append((len(self._operators), inputs, self.last, weights))
        self._operators.append(OperatorInfo(kind, read, (inner,), attributes))
        self._operators.append(OperatorInfo("Relu", (inner,), (self.last,)))
        return self

    def _tensor(self, shape: Sequence[int]) -> str:
        name = f"t{len(self._tensors)}"
        self._tensors[name] = TensorInfo("FP32", tuple(shape), (True,) * len(shape))
        return name

    def _weight(self, *shape: int) -> str:
        name = self._tensor(shape)
        self._constants[name] = ConstantInfo((name,), -len(shape))
        return name


def residual_network(operators: int) -> PipelineSummary:
    """Return residual blocks of two convolutions at four resolutions, and then a dense layer."""
    network, blocks = Network(1, 3, 224, 224), math.ceil((operators - 12) / 6)
    for level in range(4):
        channels = 32 << level
        network.convolution(channels, stride=2)
        for _ in range((blocks + level) // 4):
            skipped = network.last
            network.convolution(channels).convolution(channels).add(skipped)
    return network.dense(100).summary()


def unequal_cluster(rng: random.Random, count: int, free_bytes: float) -> Cluster:
    """Return a cluster of three kinds of board, each with about `free_bytes` for shards."""
    nodes = tuple(
        Node(
            f"n{index}",
            SPEED * rng.choice([0.1, 0.2, 0.4]) * rng.uniform(0.98, 1.02),
            BASE_BYTES + int(free_bytes * rng.choice([0.7, 1, 1.4])),
            BASE_BYTES,
        )
        for index in range(count)
    )
    return Cluster(nodes, Link(117e6, 0.0003))


def small_case(seed: int) -> tuple[PipelineSummary, Cluster]:
    """Return a case with so few layers and nodes that `every_estimate` takes seconds."""
    rng = random.Random(seed)
    nodes, layers = [(3, 2), (2, 3), (2, 4), (4, 1)][seed % 4]
    if rng.random() < 0.5:
        network = Network(rng.choice([1, 1, 64]), rng.choice([1024, 4096]))
        for _ in range(layers):
            network.dense(rng.choice([512, 2048, 8192]))
    else:
        network = Network(1, rng.choice([16, 64, 256]), *[rng.choice([14, 28, 56])] * 2)
        for _ in range(layers - 2 * (layers == 4)):
            network.convolution(rng.choice([64, 256, 1024]), rng.choice([1, 3]), rng.choice([1, 2]))
        if layers == 4:
            network.dense(rng.choice([10, 100]))
    summary = network.summary()
    weight_bytes = summary.steps[0].signature.weight_bytes
    cluster = unequal_cluster(rng, nodes, 50 * MIB + weight_bytes * rng.choice([0.5, 1, 3]))
    link = Link(rng.choice([12e6, 117e6, 117e6]), 0.0003)
    return summary, Cluster(cluster.nodes, link, is_shared=rng.random() < 0.25)


def every_estimate(rewrites: RewriteCache, cluster: ClusterIndex) -> Iterator[Estimate]:
    """Enumerate all cuts, all assignments of nodes to stages, and all placements of each stage."""
    end, node_count = len(rewrites.chain), len(cluster)
    objective = Objective("throughput", math.inf, frozenset(), node_count)
    fitter = GroupFitter(Problem(rewrites, cluster, objective))
    for count in range(1, node_count + 1):
        for assignment in itertools.product(range(-1, count), repeat=node_count):
            nodes = [tuple(n for n, at in enumerate(assignment) if at == s) for s in range(count)]
            for cuts in itertools.combinations(range(1, end), count - 1) if all(nodes) else ():
                stages = zip(itertools.pairwise((0, *cuts, end)), nodes, strict=True)
                for layout in itertools.product(*(_placements(fitter, *s, n) for s, n in stages)):
                    if found := estimate(rewrites, cluster, layout):
                        yield found


def _placements(
    fitter: GroupFitter, start: int, stop: int, nodes: tuple[int, ...]
) -> Iterator[Placement]:
    """Yield plain replicas, and groups with each layer whole on any member or split over any."""
    options = fitter.options
    for packed in {frozenset[int](), options.chain.faster_prepacked(start, stop)}:
        yield Placement(start, stop, nodes, packed)
    if len(options.keys) == 1:
        return
    for width in (width for width in range(2, len(nodes) + 1) if len(nodes) % width == 0):
        subsets = [s for n in range(2, width + 1) for s in itertools.permutations(range(width), n)]
        for order in itertools.permutations(nodes) if width < len(nodes) else [nodes]:
            replicas = [order[at : at + width] for at in range(0, len(nodes), width)]
            group = fitter.profile(replicas)
            choices = [
                [group.segment(layer, layer + 1, None, [member]) for member in range(width)]
                + [
                    group.segment(layer, layer + 1, key, members)
                    for column, key in enumerate(options.keys)
                    if key and options.applies[layer, column]
                    for members in subsets
                ]
                for layer in range(start, stop)
            ]
            for segments in itertools.product(*choices):
                if len({member for segment in segments for member in segment.members}) == width:
                    yield fitter.place(segments, replicas)[0]
