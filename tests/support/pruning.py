"""Pruned weights from seeds, and test models whose pruned layers are kept as blocks."""

from itertools import pairwise

import numpy as np
import onnx
from msgspec.structs import replace
from onnx import helper, numpy_helper

from shardpipe.api.summary import PipelineSummary
from shardpipe.graph.loader.reader import set_reference
from shardpipe.planner.model.sparse_variants import summary_variants
from shardpipe.profile.meter import Budget
from shardpipe.profile.span_runner import SpanRunner
from shardpipe.profile.sparse import find_sparsity_pattern
from shardpipe.splits.splitter import Splitter
from shardpipe.units import GIB
from tests.support.graphs import make_model
from tests.support.splitting import Subject


def pruned(rng, shape, density, clusters=1, outliers=0.05):
    """Rows and columns fall into clusters at random. `outliers` of the weights lie between them."""
    rows, columns = (rng.permutation(size) % clusters for size in shape)
    inside = min(1, density * clusters * (1 - outliers)) if clusters > 1 else density
    outside = (density * clusters - inside) / max(clusters - 1, 1)
    weight = np.zeros(shape, np.float32)
    for row, cluster in zip(weight, rows, strict=True):
        probabilities = np.where(columns == cluster, inside, outside)
        indices = np.flatnonzero(rng.random(shape[1], np.float32) < probabilities)
        row[indices] = rng.standard_normal(len(indices)) * (2 / density / shape[1]) ** 0.5
    return weight


def pruned_mlp(widths, density, clusters=1, seed=0, batch="batch", folder=None):
    """From "x" to "y": a ReLU, as after a convolution, and then a Gemm for each further width.

    With `folder`, the matrices are written there as external data, which spares many copies.
    """
    rng, nodes, weights, value = np.random.default_rng(seed), [], {}, "x"
    for index, (before, after) in enumerate(pairwise(widths)):
        weights[f"w{index}"] = pruned(rng, (after, before), density, clusters)
        weights[f"b{index}"] = rng.standard_normal(after, np.float32) / 20
        nodes.append(helper.make_node("Relu", [value], [f"h{index}"], f"relu{index}"))
        value = "y" if index == len(widths) - 2 else f"s{index}"
        operands = [f"h{index}", f"w{index}", f"b{index}"]
        nodes.append(helper.make_node("Gemm", operands, [value], f"dense{index}", transB=1))
    external = [_written(weights.pop(n), folder / n) for n in [*weights] if folder and "w" in n]
    model = make_model(nodes, {"x": [batch, widths[0]]}, {"y": [batch, widths[-1]]}, weights)
    model.graph.initializer.extend(external)
    return model


def _written(matrix, file):
    matrix.tofile(file)
    tensor = onnx.TensorProto(name=file.name, data_type=onnx.TensorProto.FLOAT, dims=matrix.shape)
    set_reference(tensor, location=file.name, offset=0, length=matrix.nbytes)
    return tensor


def with_sparse_initializers(model):
    """A copy of the model with its matrices as sparse initializers."""
    sparse = onnx.ModelProto()
    sparse.CopyFrom(model)
    del sparse.graph.initializer[:]
    for tensor in model.graph.initializer:
        if len(tensor.dims) != 2:
            sparse.graph.initializer.append(tensor)
            continue
        flat = numpy_helper.to_array(tensor).ravel()
        values = numpy_helper.from_array(flat[flat != 0], tensor.name)
        indices = numpy_helper.from_array(np.flatnonzero(flat))
        sparse.graph.sparse_initializer.append(
            helper.make_sparse_tensor(values, indices, tensor.dims)
        )
    return sparse


class PrunedSubject(Subject):
    """`summary` is as the profiler leaves it, but for a given crossover. `step` has blocks."""

    def __init__(self, model, inputs, parent, crossover=0.2):
        super().__init__(model, inputs, parent)
        bench, metadata = (
            SpanRunner(self.graph, self.directory, 1, Budget(64 * GIB)),
            self.step.metadata,
        )
        self.pruned = {
            index: replace(pruning, crossover=crossover)
            for index in range(len(metadata.operators))
            if (pruning := find_sparsity_pattern(bench, metadata, index))
        }
        step = replace(self.step, metadata=replace(metadata, pruned=self.pruned))
        self.summary = PipelineSummary((step,), speed=100.0)
        [self.step] = summary_variants(self.summary, ["sparse"])[0].steps
        self.splitter = Splitter(self.step, speed=100.0)
