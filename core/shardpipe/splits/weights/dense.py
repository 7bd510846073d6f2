"""The splits of a Gemm's or MatMul's weight.

With `dense-output`, each member takes all of the input and computes some of the outputs. With
`dense-input`, each member takes some inputs and computes a partial sum of every output.
"""

from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.sharding import Tile
from shardpipe.splits.weights.base import Axis, WeightSplit
from shardpipe.splits.weights.operands import dense_operands

_OPTIONAL_BIAS_OPSET = 11  # Before this opset, Gemm requires a bias.


class DenseOutputSplit(WeightSplit):
    name = "dense-output"
    applies_to = "Gemm or MatMul with a floating-point weight"

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        gemm = dense_operands(metadata, operator)
        if gemm is None:
            return None
        if bias := metadata.tensors.get(gemm.bias):
            # Whether it is sliced or broadcast must not depend on the request.
            has_axis = len(bias.shape) >= -gemm.result_outer
            if bias.fixed is None or (has_axis and not bias.is_fixed(gemm.result_outer)):
                return None
        axis = gemm.weight_outer
        size = metadata.tensors[gemm.weight].shape[axis]
        return Axis(size, gemm.weight, axis, gemm.result_outer, "everywhere", "channels")

    def tiles(self, builder: GraphBuilder, index: int, member: int, part: range) -> Iterator[Tile]:
        gemm = dense_operands(builder.metadata, builder.metadata.operators[index])
        assert gemm
        region = ((gemm.result_outer, part.start, part.stop),)
        data = builder.fetch(gemm.data, member)
        weight = builder.fetch(gemm.weight, member, ((gemm.weight_outer, part.start, part.stop),))
        bias = gemm.bias
        if bias:
            is_broadcast = (1, 1, *builder.tensors[bias].shape)[gemm.result_outer] == 1
            bias = builder.fetch(bias, member, () if is_broadcast else region)
        operands = gemm.operands(data, weight, bias)
        yield Tile(region, member, builder.copy(index, member, operands, region))


class DenseInputSplit(WeightSplit):
    name = "dense-input"
    applies_to = "Gemm or MatMul with a floating-point weight"

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        gemm = dense_operands(metadata, operator)
        if gemm is None:
            return None
        size = metadata.tensors[gemm.weight].shape[gemm.weight_inner]
        return Axis(size, gemm.weight, gemm.weight_inner, gemm.result_outer, "channels", "sums")

    def tiles(self, builder: GraphBuilder, index: int, member: int, part: range) -> Iterator[Tile]:
        gemm = dense_operands(builder.metadata, builder.metadata.operators[index])
        assert gemm
        data = builder.fetch(gemm.data, member, ((gemm.data_inner, part.start, part.stop),))
        weight = builder.fetch(gemm.weight, member, ((gemm.weight_inner, part.start, part.stop),))
        bias = ""
        if gemm.bias and part.start == 0:  # Only one partial sum may include the bias.
            bias = builder.fetch(gemm.bias, member)
        elif gemm.bias and builder.metadata.opset < _OPTIONAL_BIAS_OPSET:
            bias = builder.literal([0], builder.tensors[gemm.weight].datatype)
        share = len(part) / builder.tensors[gemm.weight].shape[gemm.weight_inner]
        operands = gemm.operands(data, weight, bias)
        yield Tile((), member, builder.copy(index, member, operands, share=share))
