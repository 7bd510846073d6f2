"""The format in which frames are sent to a pipeline. Its input decides: JPEG, or raw pixels."""

from typing import TYPE_CHECKING

from shardpipe.api.plan import OperationCall, Plan, input_tensor_id
from shardpipe.api.tensor import Datatype, SizedTensor
from shardpipe.api.value import Value
from shardpipe.errors import InputError

if TYPE_CHECKING:
    from shardpipe.arrays import Arrays

_DEFAULT_SIDE = 224  # The image operation's default width and height, in pixels.
_CHANNELS = (1, 3)  # Grey or RGB.


class JpegFormat(Value, frozen=True, tag="Jpeg"):
    input: str  # The name of the pipeline's input.
    rank: int  # That input's number of axes. Each has size 1, for the one JPEG.
    shorter_side: int | None  # Larger frames are scaled down to this many pixels. None keeps all.


class PixelFormat(Value, frozen=True, tag="Pixels"):
    """Pixels are sent as bytes, channels last. The gateway converts their datatype and layout."""

    input: str
    datatype: Datatype
    shape: tuple[int, ...]
    height: int
    width: int
    channels: int
    channels_first: bool


FrameFormat = JpegFormat | PixelFormat


def frame_format_for(plan: Plan) -> FrameFormat:
    """Choose the format for a plan's input. Raises InputError if the input can't be a frame."""
    if len(plan.inputs) != 1:
        names = ", ".join(tensor.type.name for tensor in plan.inputs)
        raise InputError(f"Video needs a pipeline with one input, but this one has {names}.")
    [tensor] = plan.inputs
    if tensor.type.datatype != "BYTES":
        return _pixel_format(tensor)
    consumers = [
        shard.program
        for stage in plan.stages
        for shard in stage.shards
        if input_tensor_id(tensor.type.name) in shard.inputs.values()
    ]
    # Image steps scale frames down anyway. If only they read the input, send no more than they use.
    steps = [p.step for p in consumers if isinstance(p, OperationCall) and p.step.op == "image"]
    sides = [s.resize or max(s.width or _DEFAULT_SIDE, s.height or _DEFAULT_SIDE) for s in steps]
    side = max(sides) if steps and len(steps) == len(consumers) else None
    return JpegFormat(tensor.type.name, len(tensor.typical_shape), side)


def frame_to_inputs(frame_format: FrameFormat, content: bytes) -> "Arrays":
    """Build the inputs for one frame. Floats range from 0 to 1, and integers from 0 to 255."""
    import numpy as np

    from shardpipe.arrays import DTYPES

    if isinstance(frame_format, JpegFormat):
        array = np.array([content], dtype=object)
        return {frame_format.input: array.reshape((1,) * frame_format.rank)}
    shape = frame_format.height, frame_format.width, frame_format.channels
    pixels = np.frombuffer(content, np.uint8).reshape(shape)
    ordered = pixels.transpose(2, 0, 1) if frame_format.channels_first else pixels
    array = ordered.astype(DTYPES[frame_format.datatype], order="C").reshape(frame_format.shape)
    return {frame_format.input: array / array.dtype.type(255) if array.dtype.kind == "f" else array}


def _pixel_format(tensor: SizedTensor) -> PixelFormat:
    """Recognise CHW, HWC or HW, the first two with an optional batch axis that can have size 1."""
    name, datatype, shape = tensor.type.name, tensor.type.datatype, tensor.typical_shape
    if len(shape) == 4 and not isinstance((tensor.type.shape or (None,))[0], int):
        shape = (1, *shape[1:])  # The batch axis is free, so it can hold one frame.
    image_shape = shape[1:] if len(shape) == 4 and shape[0] == 1 else shape
    if len(image_shape) == 2:
        image_shape = (1, *image_shape)
    if len(image_shape) == 3 and datatype not in ("BOOL", "INT8"):  # These can't hold 0 to 255.
        first, middle, last = image_shape
        if first in _CHANNELS and last > 3 and middle > 1:
            return PixelFormat(name, datatype, shape, middle, last, first, channels_first=True)
        if last in _CHANNELS and min(first, middle) > 1:
            return PixelFormat(name, datatype, shape, first, middle, last, channels_first=False)
    raise InputError(
        f"Input {name!r} is {datatype} {list(shape)}, but a frame is one picture, such as "
        "[1, 3, height, width] or [1, height, width, 3]. Put an image step before the model, "
        "or give the picture's size in shapes."
    )
