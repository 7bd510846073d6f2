"""Which operators can compute a tile of their result, and which inputs that needs."""

import math
from dataclasses import dataclass

from shardpipe.api.graph_metadata import GraphMetadata, OperatorInfo
from shardpipe.splits.flops import operator_work
from shardpipe.splits.graph_builder import SLICE_INPUTS_OPSET
from shardpipe.splits.sharding import ELEMENTWISE, is_inert_dropout
from shardpipe.splits.spatial.geometry import Axes, Extent, KernelWindow, intersection

_WINDOWED = frozenset({"AveragePool", "Conv", "LpPool", "MaxPool", "Pad"})
_WEIGHT_POSITIONS = 16
"""Reading a convolution's weights takes as long as computing this many output positions."""


@dataclass(frozen=True)
class TilingRule:
    """How to tile one operator, whose tensors have the form [batch, channels, *spatial axes]."""

    index: int
    operator: OperatorInfo
    result: str
    shape: tuple[int, ...]
    operands: dict[str, tuple[int, ...]]  # The shapes of the inputs that depend on the request.
    windows: tuple[KernelWindow, ...]
    """The kernel's window on each spatial axis. Empty for a pointwise operator."""
    is_dynamic: bool  # Whether other requests may have other spatial sizes.
    work: float  # The FLOPs of the whole operator.
    repeated: float  # The fraction of the operator's time that even the smallest tile takes.

    def anchored(self, extent: Extent, axes: Axes) -> Extent:
        if not self.windows:
            return extent
        return tuple(self.windows[a].anchored(rows) for a, rows in zip(axes, extent, strict=True))

    def reads(self, operand: str, extent: Extent, axes: Axes) -> Extent:
        if self.windows:
            return tuple(self.windows[a].reads(rows) for a, rows in zip(axes, extent, strict=True))
        shape = self.operands[operand]
        if shape == self.shape:
            return extent
        return tuple(
            rows if shape[a] > 1 else range(1) for a, rows in zip(axes, extent, strict=True)
        )

    def interior(self, extent: Extent, held: Extent, axes: Axes) -> Extent | None:
        """The part of an output extent that reads only `held`. None if that is nothing or all."""
        windows = [self.windows[axis] for axis in axes]
        if any(max(window.before, window.after) >= window.kernel_size for window in windows):
            return None  # A rim might see nothing but padding.
        local = tuple(w.within(rows) for w, rows in zip(windows, held, strict=True))
        inner = intersection(extent, local)
        return inner if all(held) and all(inner) and inner != extent else None

    def padding(self, extent: Extent, axes: Axes) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The padding before and after an output extent, on every spatial axis."""
        pads = [(window.before, window.after) for window in self.windows]
        for axis, rows in zip(axes, extent, strict=True):
            pads[axis] = self.windows[axis].padding(rows)
        return tuple(pad[0] for pad in pads), tuple(pad[1] for pad in pads)

    def share(self, extent: Extent, axes: Axes, scale: float = 1.0) -> float:
        """The fraction of the operator's time for `scale` times the extent's positions."""
        fraction = scale
        for axis, rows in zip(axes, extent, strict=True):
            # The kernels for images work along rows, and lose a column's time on a short one.
            is_short = axis == -1 and len(self.shape) == 4 and self.operator.kind == "Conv"
            fraction *= min(len(rows) + is_short, self.shape[axis]) / self.shape[axis]
        return self.repeated + (1 - self.repeated) * fraction


def tiling_rule(metadata: GraphMetadata, index: int) -> TilingRule | None:
    """The rule for an operator. None if it needs whole axes, and wherever there is doubt."""
    operator = metadata.operators[index]
    operands = [name for name in operator.inputs if name and name not in metadata.constants]
    if len(operator.outputs) != 1 or not operands:
        return None
    result = metadata.tensors[operator.outputs[0]]
    rank = len(result.shape)
    tensors = [result, *(metadata.tensors[name] for name in operands)]
    if rank < 3 or any(not t.fixed or len(t.shape) != rank or 0 in t.shape for t in tensors):
        return None
    is_dynamic = not all(t.is_fixed(axis) for t in tensors for axis in range(2, rank))
    if is_dynamic and metadata.opset < SLICE_INPUTS_OPSET:
        return None
    has_windows = operator.kind in _WINDOWED and operands == [operator.inputs[0]]
    windows = _windows(metadata, operator) if has_windows else ()
    if not windows and not _is_pointwise(metadata, operator, operands, is_dynamic):
        return None
    shapes = {name: metadata.tensors[name].shape for name in operands}
    overhead = _WEIGHT_POSITIONS if operator.kind == "Conv" else 0
    repeated = overhead / (overhead + math.prod(result.shape) / result.shape[1])
    name, work = operator.outputs[0], operator_work(metadata, operator)
    return TilingRule(
        index, operator, name, result.shape, shapes, windows, is_dynamic, work, repeated
    )


def constant_pads(metadata: GraphMetadata, pad: OperatorInfo) -> tuple[int, ...] | None:
    """A Pad operator's padding: before each axis, then after each. None if it is computed."""
    if len(pad.inputs) == 1:
        return pad.integers("pads", ()) or None
    rank = len(metadata.tensors[pad.inputs[0]].shape)
    pads = metadata.constants[pad.inputs[1]].values
    axes = metadata.constants[pad.inputs[3]].values if any(pad.inputs[3:]) else range(rank)
    if pads is None or axes is None:
        return None
    slots = [side + int(axis) % rank for side in (0, rank) for axis in axes]
    by_slot = dict(zip(slots, pads, strict=True))
    return tuple(int(by_slot.get(slot, 0)) for slot in range(2 * rank))


def _is_pointwise(
    metadata: GraphMetadata, operator: OperatorInfo, operands: list[str], is_dynamic: bool
) -> bool:
    shape = metadata.tensors[operator.outputs[0]].shape
    if operator.kind in ("BatchNormalization", "LRN"):
        is_inference = operator.integer("spatial", 1) and not operator.integer("training_mode", 0)
        return bool(is_inference) and operands == [operator.inputs[0]]
    if operator.kind == "Concat":
        return operator.integer("axis", 0) % len(shape) == 1 and operands == list(operator.inputs)
    if operator.kind not in ELEMENTWISE and not is_inert_dropout(metadata, operator):
        return False
    if not is_dynamic:
        return True
    # For a request of another size the other members get an empty batch, and the leader gets
    # any number of rows. Nothing may broadcast in a way that depends on either.
    constants = (metadata.tensors[n].shape for n in operator.inputs if n in metadata.constants)
    aligned = ((1,) * (len(shape) - len(sizes)) + sizes for sizes in constants)
    return all(math.prod(sizes) == sizes[1] for sizes in aligned) and all(
        metadata.tensors[name].shape[2:] == shape[2:] for name in operands
    )


def _windows(metadata: GraphMetadata, operator: OperatorInfo) -> tuple[KernelWindow, ...]:
    """An operator's window on each spatial axis. Empty if it can't be tiled."""
    find = _pad_windows if operator.kind == "Pad" else _kernel_windows
    windows = find(metadata, operator)
    ceil_mode = bool(operator.integer("ceil_mode", 0))
    # The runtime's own result settles the cases in which versions of the standard differ.
    observed = metadata.tensors[operator.outputs[0]].shape[2:]
    return windows if tuple(window.output_size(ceil_mode) for window in windows) == observed else ()


def _pad_windows(metadata: GraphMetadata, operator: OperatorInfo) -> tuple[KernelWindow, ...]:
    sizes = metadata.tensors[operator.inputs[0]].shape[2:]
    pads, rank = constant_pads(metadata, operator), len(sizes) + 2
    is_local = operator.attributes.get("mode", "constant") in ("constant", "edge")
    if not is_local or pads is None or min(pads) < 0 or pads[0] or pads[rank]:
        return ()
    return tuple(
        KernelWindow(size, 1, 1, pads[a], pads[rank + a]) for a, size in enumerate(sizes, 2)
    )


def _kernel_windows(metadata: GraphMetadata, operator: OperatorInfo) -> tuple[KernelWindow, ...]:
    sizes = metadata.tensors[operator.inputs[0]].shape[2:]
    count = len(sizes)
    if operator.kind == "Conv":
        kernel = metadata.tensors[operator.inputs[1]].shape[2:]
    else:
        kernel = operator.integers("kernel_shape", ())
    strides = operator.integers("strides", ()) or (1,) * count
    dilations = operator.integers("dilations", ()) or (1,) * count
    mode = operator.attributes.get("auto_pad") or "NOTSET"
    pads = (mode == "NOTSET" and operator.integers("pads", ())) or (0,) * 2 * count
    windows = []
    for axis, size in enumerate(sizes):
        kernel_size, stride = (kernel[axis] - 1) * dilations[axis] + 1, strides[axis]
        before, after = pads[axis], pads[count + axis]
        if mode in ("SAME_UPPER", "SAME_LOWER"):
            # The padding that makes the output ceil(size / stride) long.
            total = (-(-size // stride) - 1) * stride + kernel_size - size
            # Kernels disagree on dilation here, and on whether negative padding crops.
            if dilations[axis] > 1 or total < -1:
                return ()
            before = max(total + (mode == "SAME_LOWER"), 0) // 2
            after = max(total, 0) - before
        if min(before, after) < 0:
            return ()
        windows.append(KernelWindow(size, kernel_size, stride, before, after))
    return tuple(windows)
