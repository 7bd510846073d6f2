"""`dense-output`: each member takes all of the input, and computes some of the outputs."""

from collections.abc import Iterator

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder, part_of
from shardpipe.splits.tiles import Tile
from shardpipe.splits.weights.base import Axis, WeightSplit
from shardpipe.splits.weights.dense import dense


class DenseOutput(WeightSplit):
    name = "dense-output"

    def feature_axis(self, rank: int) -> int:
        return -1

    def axis(self, metadata: GraphMetadata, operator: OperatorInfo) -> Axis | None:
        layer = dense(metadata, operator)
        if layer is None:
            return None
        if bias := metadata.tensors.get(layer.bias):
            # Whether it is sliced or broadcast must not depend on the request.
            has_axis = len(bias.shape) >= -layer.result_outer
            if bias.fixed is None or (has_axis and not bias.is_fixed(layer.result_outer)):
                return None
        size = metadata.tensors[layer.weight].shape[layer.weight_outer]
        return Axis(
            size, layer.weight, layer.weight_outer, layer.result_outer, "everywhere", "channels"
        )

    def part(self, draft: GraphBuilder, index: int, member: int, taken: range) -> Iterator[Tile]:
        operator = draft.metadata.operators[index]
        layer = dense(draft.metadata, operator)
        assert layer
        region = ((layer.result_outer, taken.start, taken.stop),)
        data = draft.fetch(layer.data, member)
        weight = draft.fetch(layer.weight, member, ((layer.weight_outer, taken.start, taken.stop),))
        bias = layer.bias
        if bias:
            is_broadcast = (1, 1, *draft.tensors[bias].shape)[layer.result_outer] == 1
            bias = draft.fetch(bias, member, () if is_broadcast else region)
        result = part_of(draft.tensors[operator.outputs[0]], region)
        yield Tile(
            region, member, draft.copy(index, member, layer.operands(data, weight, bias), result)
        )
