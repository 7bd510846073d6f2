"""`dense-input`: each member takes some of the input, and computes a term of every output."""

from collections.abc import Iterator

from shardpipe.api.sketch import Operator, Sketch
from shardpipe.splits.dense import dense
from shardpipe.splits.draft import Draft
from shardpipe.splits.tiles import Tile
from shardpipe.splits.weighted import Axis, WeightSplit

_BIAS_IS_OPTIONAL = 11


class DenseInput(WeightSplit):
    name = "dense-input"

    def feature_axis(self, rank: int) -> int:
        return -1

    def axis(self, sketch: Sketch, operator: Operator) -> Axis | None:
        layer = dense(sketch, operator)
        if layer is None:
            return None
        size = sketch.tensors[layer.weight].shape[layer.weight_inner]
        return Axis(size, layer.weight, layer.weight_inner, layer.result_outer, "channels", "sums")

    def part(self, draft: Draft, index: int, member: int, taken: range) -> Iterator[Tile]:
        operator = draft.sketch.operators[index]
        layer = dense(draft.sketch, operator)
        assert layer
        result = draft.tensors[operator.outputs[0]]
        data = draft.fetch(layer.data, member, ((layer.data_inner, taken.start, taken.stop),))
        weight = draft.fetch(layer.weight, member, ((layer.weight_inner, taken.start, taken.stop),))
        bias = ""
        if layer.bias and taken.start == 0:
            bias = draft.fetch(layer.bias, member)
        elif layer.bias and draft.sketch.opset < _BIAS_IS_OPTIONAL:
            bias = draft.numbers([0], result.datatype)
        share = len(taken) / draft.tensors[layer.weight].shape[layer.weight_inner]
        operands = layer.operands(data, weight, bias)
        yield Tile((), member, draft.copy(index, member, operands, result, share=share))
