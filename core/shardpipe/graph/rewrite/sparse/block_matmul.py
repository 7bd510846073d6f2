"""Building the ONNX nodes that multiply by a pruned weight, block by block.

The blocks are model inputs, so that they stay mapped. The runtime would densify a sparse
initializer when it loads it, and would prepack a copy of a dense one.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import numpy.typing as npt
from onnx import GraphProto, ModelProto, TensorProto, helper, numpy_helper

from shardpipe.api import graph_edits
from shardpipe.api.graph_edits import BlockMatMul, GraphEdit, RestoreOutput, RowBand, SparseEdit
from shardpipe.api.sparse import BLOCKS_KEY, PrunedMatrix, WeightBlock
from shardpipe.errors import ShardpipeError
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.rewrite.sparse.pruned_weight import PrunedWeight, write_block

_RUNTIME_DOMAIN = "com.microsoft"
_SLICE_TAKES_INPUTS, _RESHAPE_ALLOWS_ZERO = 10, 14  # The first opsets in which that is so.


def cluster_ahead(graph: PreparedGraph, directory: Path, edits: Sequence[GraphEdit]) -> None:
    """Caches the weights' clusterings, which are small but slow to make, ahead of a failover."""
    for matrix in {edit.matrix for edit in edits if isinstance(edit, BlockMatMul)}:
        _load_clustered(graph, directory, matrix)


def _load_clustered(graph: PreparedGraph, directory: Path, matrix: PrunedMatrix) -> PrunedWeight:
    weight = PrunedWeight(graph, directory, matrix.weight, matrix.is_row_major)
    if weight.matrix != matrix:
        raise ShardpipeError(
            f"This node clusters {matrix.weight!r} as {weight.matrix.clustering}, but the plan "
            f"is for {matrix.clustering}. Run the same version of shardpipe on all nodes."
        )
    return weight


class BlockMatMulBuilder:
    """Adds the nodes for sparse graph edits to the graph of one shard."""

    def __init__(self, graph: PreparedGraph, directory: Path, body: GraphProto) -> None:
        self._graph, self._directory, self._body = graph, directory, body
        self._blocks: dict[str, WeightBlock] = {}
        self._prefix = ""

    def add(self, edit: SparseEdit) -> None:
        weight = _load_clustered(self._graph, self._directory, edit.matrix)
        self._prefix = edit.output
        match edit:
            case graph_edits.GatherClusters(_, data, _, axis, clusters):
                self._node("Gather", data, self._constant(weight.columns(clusters)), axis=axis)
            case BlockMatMul():
                self._multiply(weight, edit)
            case RestoreOutput():
                self._restore(weight, edit)
        self._body.node[-1].output[0] = edit.output

    def declare(self, model: ModelProto) -> None:
        """Lists the blocks and the runtime's opset in the finished model."""
        if self._blocks:
            listed = msgspec.json.encode(list(self._blocks.values())).decode()
            model.metadata_props.add(key=BLOCKS_KEY, value=listed)
            if all(opset.domain != _RUNTIME_DOMAIN for opset in model.opset_import):
                model.opset_import.add(domain=_RUNTIME_DOMAIN, version=1)

    def _multiply(self, weight: PrunedWeight, product: BlockMatMul) -> None:
        data = flat = self._transposed(product.input, product.axes)
        if not product.is_flat:
            width = len(weight.columns(product.input_clusters))
            flat = self._node("Reshape", data, self._constant([-1, width]))
        sums = (self._partial_sums(weight, b, flat, product.input_clusters) for b in product.bands)
        bands = [self._combine("Sum", list(partials)) for partials in sums]
        result = self._combine("Concat", bands, axis=1)
        if not product.is_flat:
            rows = self._constant([product.bands[-1].stop - product.bands[0].start])
            shape = self._node("Concat", self._leading_sizes(data), rows, axis=0)
            exact = {"allowzero": 1} if self._graph.opset >= _RESHAPE_ALLOWS_ZERO else {}
            self._node("Reshape", result, shape, **exact)

    def _partial_sums(
        self, weight: PrunedWeight, band: RowBand, data: str, clusters: tuple[int, ...]
    ) -> Iterator[str]:
        if band.sparse or not band.dense:
            block = self._input(write_block(weight, band, clusters))
            flags = {"transA": int(not weight.is_row_major), "transB": 1}
            result = self._node("SparseToDenseMatMul", block, data, domain=_RUNTIME_DOMAIN, **flags)
            yield self._transposed(result, (1, 0))
        if band.dense:
            if band.dense != clusters:
                indices = weight.columns(clusters).searchsorted(weight.columns(band.dense))
                data = self._node("Gather", data, self._constant(indices), axis=1)
            block, zero = self._input(write_block(weight, band)), np.float32(0)
            yield self._node(
                "Gemm", data, block, self._constant(zero), beta=0.0, transB=int(weight.is_row_major)
            )

    def _restore(self, weight: PrunedWeight, edit: RestoreOutput) -> None:
        source = self._graph.operators[edit.index].node
        factors = {a.name: a.f for a in source.attribute if a.name in ("alpha", "beta")}

        def scaled(name: str, attribute: str) -> str:
            factor = np.float32(factors.get(attribute, 1))
            return name if factor == 1 else self._node("Mul", name, self._constant(factor))

        indices = self._constant(np.argsort(weight.row_order))
        result = self._node("Gather", edit.input, indices, axis=-1)
        result = scaled(self._transposed(result, edit.axes), "alpha")
        if edit.bias and factors.get("beta", 1):
            self._node("Add", result, scaled(edit.bias, "beta"))

    def _leading_sizes(self, data: str) -> str:
        shape = self._node("Shape", data)
        if self._graph.opset < _SLICE_TAKES_INPUTS:
            return self._node("Slice", shape, starts=[0], ends=[-1])
        return self._node("Slice", shape, self._constant([0]), self._constant([-1]))

    def _transposed(self, name: str, axes: tuple[int, ...]) -> str:
        return self._node("Transpose", name, perm=axes) if axes else name

    def _combine(self, op_type: str, names: list[str], **attributes: int) -> str:
        return self._node(op_type, *names, **attributes) if names[1:] else names[0]

    def _node(self, op_type: str, *inputs: str, **attributes: Any) -> str:
        name = f"{self._prefix}~{op_type}{len(self._body.node)}"
        self._body.node.append(helper.make_node(op_type, inputs, [name], name, **attributes))
        return name

    def _constant(self, values: npt.ArrayLike) -> str:
        name = f"{self._prefix}~constant{len(self._body.initializer)}"
        self._body.initializer.append(numpy_helper.from_array(np.asarray(values), name))
        return name

    def _input(self, block: WeightBlock) -> str:
        if block.name not in self._blocks:
            self._blocks[block.name] = block
            self._body.input.append(
                # Given a shape, the runtime would check it as if neither operand were transposed.
                helper.make_sparse_tensor_value_info(block.name, TensorProto.FLOAT, None)
                if block.is_sparse
                else helper.make_tensor_value_info(block.name, TensorProto.FLOAT, block.shape)
            )
        return block.name
