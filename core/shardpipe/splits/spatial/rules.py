"""Which operators can work on a box of their result, and what they need for it."""

import math
from dataclasses import dataclass

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.flops import operator_work
from shardpipe.splits.sharding_propagation import ELEMENTWISE, is_inert_dropout
from shardpipe.splits.spatial.halo_ranges import Box, KernelWindow

Axes = tuple[int, ...]
"""Spatial axes, counted from the end."""

_SLIDING = frozenset({"AveragePool", "Conv", "LpPool", "MaxPool"})
_SLICE_TAKES_INPUTS = 10

_WEIGHT_POSITIONS = 16
"""Reading a convolution's weights takes as long as computing this many positions of its result."""


@dataclass(frozen=True)
class Rule:
    """One operator on tensors of the form [batch, channels, *spatial axes]."""

    index: int
    operator: OperatorInfo
    result: str
    shape: tuple[int, ...]
    operands: dict[str, tuple[int, ...]]
    """The shapes of the inputs that depend on the request."""
    windows: tuple[KernelWindow, ...]
    """For each spatial axis. Empty if it works position by position."""
    is_free: bool
    """Whether other requests may have other spatial sizes."""
    work: float
    repeated: float
    """The share of its time that even the smallest box takes."""

    def anchored(self, box: Box, axes: Axes) -> Box:
        if not self.windows:
            return box
        return tuple(self.windows[a].anchored(rows) for a, rows in zip(axes, box, strict=True))

    def reads(self, operand: str, box: Box, axes: Axes) -> Box:
        if self.windows:
            return tuple(self.windows[a].reads(rows) for a, rows in zip(axes, box, strict=True))
        shape = self.operands[operand]
        if shape == self.shape:
            return box
        return tuple(rows if shape[a] > 1 else range(1) for a, rows in zip(axes, box, strict=True))

    def padding(self, box: Box, axes: Axes) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Before and after, on every spatial axis."""
        pads = [(window.before, window.after) for window in self.windows]
        for axis, rows in zip(axes, box, strict=True):
            pads[axis] = self.windows[axis].padding(rows)
        return tuple(pad[0] for pad in pads), tuple(pad[1] for pad in pads)

    def share(self, box: Box, axes: Axes, scale: float = 1.0) -> float:
        """Of the operator's time, for `scale` times as many positions as the box has."""
        part = scale
        for axis, rows in zip(axes, box, strict=True):
            # The kernels for images work along rows, and lose a column's time on a short one.
            is_short = axis == -1 and len(self.shape) == 4 and self.operator.kind == "Conv"
            part *= min(len(rows) + is_short, self.shape[axis]) / self.shape[axis]
        return self.repeated + (1 - self.repeated) * part


def rule(metadata: GraphMetadata, index: int) -> Rule | None:
    """None for an operator that needs whole axes, and wherever there is a doubt."""
    operator = metadata.operators[index]
    operands = [name for name in operator.inputs if name and name not in metadata.constants]
    if len(operator.outputs) != 1 or not operands:
        return None
    result = metadata.tensors[operator.outputs[0]]
    rank = len(result.shape)
    tensors = [result, *(metadata.tensors[name] for name in operands)]
    if rank < 3 or any(not t.fixed or len(t.shape) != rank or 0 in t.shape for t in tensors):
        return None
    is_free = not all(t.is_fixed(axis) for t in tensors for axis in range(2, rank))
    if is_free and metadata.opset < _SLICE_TAKES_INPUTS:
        return None
    windows: tuple[KernelWindow, ...] | None = ()
    if operator.kind in _SLIDING or operator.kind == "Pad":
        windows = _windows(metadata, operator) if operands == [operator.inputs[0]] else None
    elif not _is_positionwise(metadata, operator, operands, is_free):
        windows = None
    if windows is None:
        return None
    shapes = {name: metadata.tensors[name].shape for name in operands}
    overhead = _WEIGHT_POSITIONS if operator.kind == "Conv" else 0
    return Rule(
        index,
        operator,
        operator.outputs[0],
        result.shape,
        shapes,
        windows,
        is_free,
        work=operator_work(metadata, operator),
        repeated=overhead / (overhead + math.prod(result.shape) / result.shape[1]),
    )


def stated_pads(metadata: GraphMetadata, pad: OperatorInfo) -> tuple[int, ...] | None:
    """Of a Pad operator: before each of all axes, then after each. None if they are computed."""
    if len(pad.inputs) == 1:
        return pad.integers("pads", ()) or None
    rank = len(metadata.tensors[pad.inputs[0]].shape)
    pads = metadata.constants[pad.inputs[1]].values
    axes = metadata.constants[pad.inputs[3]].values if any(pad.inputs[3:]) else range(rank)
    if pads is None or axes is None:
        return None
    places = [side + int(axis) % rank for side in (0, rank) for axis in axes]
    by_place = dict(zip(places, pads, strict=True))
    return tuple(int(by_place.get(place, 0)) for place in range(2 * rank))


def _is_positionwise(
    metadata: GraphMetadata, operator: OperatorInfo, operands: list[str], is_free: bool
) -> bool:
    shape = metadata.tensors[operator.outputs[0]].shape
    if operator.kind in ("BatchNormalization", "LRN"):
        is_inference = operator.integer("spatial", 1) and not operator.integer("training_mode", 0)
        return bool(is_inference) and operands == [operator.inputs[0]]
    if operator.kind == "Concat":
        return operator.integer("axis", 0) % len(shape) == 1 and operands == list(operator.inputs)
    if operator.kind not in ELEMENTWISE and not is_inert_dropout(metadata, operator):
        return False
    if not is_free:
        return True
    # The members that sit out a request of another size get an empty batch, and the leader gets
    # any number of rows. Nothing may broadcast in a way that depends on either.
    constants = (metadata.tensors[n].shape for n in operator.inputs if n in metadata.constants)
    aligned = ((1,) * (len(shape) - len(sizes)) + sizes for sizes in constants)
    return all(math.prod(sizes) == sizes[1] for sizes in aligned) and all(
        metadata.tensors[name].shape[2:] == shape[2:] for name in operands
    )


def _windows(metadata: GraphMetadata, operator: OperatorInfo) -> tuple[KernelWindow, ...] | None:
    sizes = metadata.tensors[operator.inputs[0]].shape[2:]
    find = _pad_windows if operator.kind == "Pad" else _kernel_windows
    windows = find(metadata, operator, sizes)
    ceil_mode = bool(operator.integer("ceil_mode", 0))
    # The runtime's own result settles the cases in which versions of the standard differ.
    seen = metadata.tensors[operator.outputs[0]].shape[2:]
    return windows if tuple(window.output_size(ceil_mode) for window in windows) == seen else None


def _pad_windows(
    metadata: GraphMetadata, operator: OperatorInfo, sizes: tuple[int, ...]
) -> tuple[KernelWindow, ...]:
    pads, rank = stated_pads(metadata, operator), len(sizes) + 2
    is_local = operator.attributes.get("mode", "constant") in ("constant", "edge")
    if not is_local or pads is None or min(pads) < 0 or pads[0] or pads[rank]:
        return ()
    return tuple(
        KernelWindow(size, 1, 1, pads[a], pads[rank + a]) for a, size in enumerate(sizes, 2)
    )


def _kernel_windows(
    metadata: GraphMetadata, operator: OperatorInfo, sizes: tuple[int, ...]
) -> tuple[KernelWindow, ...]:
    count = len(sizes)
    if operator.kind == "Conv":
        kernel = metadata.tensors[operator.inputs[1]].shape[2:]
    else:
        kernel = operator.integers("kernel_shape", ())
    strides, dilations = (
        operator.integers(n, ()) or (1,) * count for n in ("strides", "dilations")
    )
    mode = operator.attributes.get("auto_pad") or "NOTSET"
    pads = (mode == "NOTSET" and operator.integers("pads", ())) or (0,) * 2 * count
    windows = []
    for axis, size in enumerate(sizes):
        span, stride = (kernel[axis] - 1) * dilations[axis] + 1, strides[axis]
        before, after = pads[axis], pads[count + axis]
        if mode in ("SAME_UPPER", "SAME_LOWER"):
            total = (-(-size // stride) - 1) * stride + span - size
            # Kernels disagree on dilation here, and on whether negative padding crops.
            if dilations[axis] > 1 or total < -1:
                return ()
            before = max(total + (mode == "SAME_LOWER"), 0) // 2
            after = max(total, 0) - before
        if min(before, after) < 0:
            return ()
        windows.append(KernelWindow(size, span, stride, before, after))
    return tuple(windows)
