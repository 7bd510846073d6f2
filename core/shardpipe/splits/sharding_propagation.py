"""Operators that work on a part of a tensor as they do on all of it, and so follow a split."""

from collections.abc import Collection
from dataclasses import dataclass, field

from shardpipe.api.graph_edits import Region
from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.graph_builder import GraphBuilder, part_of
from shardpipe.splits.tiles import Tile, Tiles

ELEMENTWISE = frozenset(
    {"Abs", "Add", "Cast", "Ceil", "Celu", "Clip", "Cos", "Div", "Elu", "Erf", "Exp", "Floor"}
    | {"Gelu", "HardSigmoid", "HardSwish", "Identity", "LeakyRelu", "Log", "Max", "Mean", "Min"}
    | {"Mish", "Mul", "Neg", "PRelu", "Pow", "Reciprocal", "Relu", "Round", "Selu", "Sigmoid"}
    | {"Sign", "Sin", "Softplus", "Softsign", "Sqrt", "Sub", "Sum", "Tanh", "ThresholdedRelu"}
    | {"com.microsoft.Gelu", "com.microsoft.QuickGelu"}
)
"""All their inputs broadcast against each other."""
_WITHIN_CHANNELS = frozenset(
    {"AveragePool", "GlobalAveragePool", "GlobalMaxPool", "InstanceNormalization", "MaxPool"}
)


def operand_regions(
    metadata: GraphMetadata, operator: OperatorInfo, region: Region, sized: Collection[str] = ()
) -> list[Region] | None:
    """What a region of the result takes of each input. None if that is not certain.

    `sized` are tensors whose size along the region's axes is certain, whatever the sketch says.
    """
    if len(operator.outputs) != 1 or operator.integer("training_mode", 0):
        return None
    shape = metadata.tensors[operator.outputs[0]].shape
    is_norm = operator.kind == "BatchNormalization" and operator.integer("spatial", 1)
    if is_norm or operator.kind in _WITHIN_CHANNELS:
        channels = tuple((-1, a, b) for axis, a, b in region if axis == 1 - len(shape))
        # A pool's kernel settles its rank, and a split on the channels follows a convolution.
        is_ranked = metadata.tensors[operator.inputs[0]].fixed is not None or len(shape) > 2
        if not is_ranked or (len(channels) < len(region) and not is_norm):
            return None
        return [region, *[channels] * (len(operator.inputs) - 1)]
    if operator.kind not in ELEMENTWISE and not is_inert_dropout(metadata, operator):
        return None
    regions = []
    for name in operator.inputs:
        tensor, taken = metadata.tensors.get(name), []
        for axis, start, stop in region if tensor else ():
            assert tensor
            if -axis > len(tensor.shape):
                if tensor.fixed is None:
                    return None
            elif name not in sized and not tensor.is_fixed(axis):
                return None
            elif tensor.shape[axis] == shape[axis]:
                taken.append((axis, start, stop))
        regions.append(tuple(taken))
    return regions


def is_inert_dropout(metadata: GraphMetadata, operator: OperatorInfo) -> bool:
    return operator.kind == "Dropout" and not any(operator.inputs[2:])


def follow(draft: GraphBuilder, index: int) -> bool:
    """Leave an operator on the parts of its input, if it is in parts and that is exact."""
    operator = draft.metadata.operators[index]
    spreads = {name: draft.spreads[name] for name in operator.inputs if name in draft.spreads}
    result = operator.outputs[0]
    for name, spread in spreads.items():
        if isinstance(spread, Tiles) and not spread.has_sums:
            if tiles := _on_tiles(draft, index, name, spread):
                draft.spreads[result] = tiles
                return True
        elif isinstance(spread, Tiles | Deferred) and _is_pointwise(draft.metadata, operator):
            draft.spreads[result] = Deferred(index)
            return True
    return False


@dataclass
class Deferred:
    """An operator after a sum, such as its activation. It runs where the sum is asked for."""

    index: int
    _whole: str | None = field(default=None, init=False)

    def fetch(self, draft: GraphBuilder, member: int, region: Region) -> str:
        if self._whole is None:
            operator = draft.metadata.operators[self.index]
            if region and (regions := operand_regions(draft.metadata, operator, region)):
                return _copy(draft, self.index, member, region, regions)
            # One member adds up all of it for the others, or each would need every term.
            self._whole = _copy(draft, self.index, member, (), [()] * len(operator.inputs))
        return draft.slice(self._whole, region)


def _is_pointwise(metadata: GraphMetadata, operator: OperatorInfo) -> bool:
    return operator.kind not in _WITHIN_CHANNELS and bool(operand_regions(metadata, operator, ()))


def _on_tiles(draft: GraphBuilder, index: int, name: str, spread: Tiles) -> Tiles | None:
    operator = draft.metadata.operators[index]
    axes = [axis for axis, _, _ in spread.tiles[0].region]
    before, after = draft.tensors[name].shape, draft.tensors[operator.outputs[0]].shape
    if any(-axis > len(after) or before[axis] != after[axis] for axis in axes):
        return None
    sized = [
        other
        for other in operator.inputs
        if isinstance(found := draft.spreads.get(other), Tiles)
        and [axis for axis, _, _ in found.tiles[0].region] == axes
    ]
    tiles = []
    for region, member, _ in spread.tiles:
        regions = operand_regions(draft.metadata, operator, region, sized)
        if regions is None:
            return None
        tiles.append(Tile(region, member, _copy(draft, index, member, region, regions)))
    return Tiles(tuple(tiles))


def _copy(
    draft: GraphBuilder, index: int, member: int, region: Region, regions: list[Region]
) -> str:
    operator = draft.metadata.operators[index]
    operands = zip(operator.inputs, regions, strict=True)
    inputs = [name and draft.fetch(name, member, taken) for name, taken in operands]
    return draft.copy(index, member, inputs, part_of(draft.tensors[operator.outputs[0]], region))
