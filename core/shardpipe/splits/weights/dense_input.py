"""`dense-input`: each member takes some of the input, and computes a term of every output."""

from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder
from shardpipe.splits.tiles import Tile
from shardpipe.splits.weights.base import Axis, WeightSplit
from shardpipe.splits.weights.dense import dense

_BIAS_IS_OPTIONAL = 11


class DenseInput(WeightSplit):
    name = "dense-input"

    def feature_axis(self, rank: int) -> int:
        return -1

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        layer = dense(metadata, operator)
        if layer is None:
            return None
        size = metadata.tensors[layer.weight].shape[layer.weight_inner]
        return Axis(size, layer.weight, layer.weight_inner, layer.result_outer, "channels", "sums")

    def part(self, draft: GraphBuilder, index: int, member: int, taken: range) -> Iterator[Tile]:
        operator = draft.metadata.operators[index]
        layer = dense(draft.metadata, operator)
        assert layer
        result = draft.tensors[operator.outputs[0]]
        data = draft.fetch(layer.data, member, ((layer.data_inner, taken.start, taken.stop),))
        weight = draft.fetch(layer.weight, member, ((layer.weight_inner, taken.start, taken.stop),))
        bias = ""
        if layer.bias and taken.start == 0:
            bias = draft.fetch(layer.bias, member)
        elif layer.bias and draft.metadata.opset < _BIAS_IS_OPTIONAL:
            bias = draft.numbers([0], result.datatype)
        share = len(taken) / draft.tensors[layer.weight].shape[layer.weight_inner]
        operands = layer.operands(data, weight, bias)
        yield Tile((), member, draft.copy(index, member, operands, result, share=share))
