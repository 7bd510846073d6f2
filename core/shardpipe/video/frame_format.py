"""The form that a pipeline's input gives to frames: JPEG files, or pixels of some shape."""

from typing import TYPE_CHECKING

from shardpipe.api.plan import OperationCall, Plan, input_tensor_id
from shardpipe.api.tensor import Datatype, SizedTensor
from shardpipe.api.value import Value
from shardpipe.errors import InputError

if TYPE_CHECKING:
    from shardpipe.arrays import Arrays

_DEFAULT_SIDE = 224
_CHANNELS = (1, 3)


class Jpeg(Value, frozen=True, tag="Jpeg"):
    input: str
    rank: int
    shorter_side: int | None
    """A larger frame is scaled down to this, since no step would use more."""


class Pixels(Value, frozen=True, tag="Pixels"):
    """They travel as a byte each, channels last, and get their type and order at the gateway."""

    input: str
    datatype: Datatype
    shape: tuple[int, ...]
    height: int
    width: int
    channels: int
    channels_first: bool


FrameFormat = Jpeg | Pixels


def frame_format_for(plan: Plan) -> FrameFormat:
    """Raises InputError if the pipeline can't take a frame."""
    if len(plan.inputs) != 1:
        names = ", ".join(tensor.type.name for tensor in plan.inputs)
        raise InputError(f"Video needs a pipeline with one input, but this one has {names}.")
    [tensor] = plan.inputs
    if tensor.type.datatype != "BYTES":
        return _pixels(tensor)
    readers = [
        shard.program
        for stage in plan.stages
        for shard in stage.shards
        if input_tensor_id(tensor.type.name) in shard.inputs.values()
    ]
    steps = [p.step for p in readers if isinstance(p, OperationCall) and p.step.op == "image"]
    sides = [s.resize or max(s.width or _DEFAULT_SIDE, s.height or _DEFAULT_SIDE) for s in steps]
    side = max(sides) if steps and len(steps) == len(readers) else None
    return Jpeg(tensor.type.name, len(tensor.typical_shape), side)


def to_inputs(form: FrameFormat, content: bytes) -> "Arrays":
    """The request for one frame. Floats run from 0 to 1, and integers from 0 to 255."""
    import numpy as np

    from shardpipe.arrays import DTYPES

    if isinstance(form, Jpeg):
        return {form.input: np.array([content], dtype=object).reshape((1,) * form.rank)}
    pixels = np.frombuffer(content, np.uint8).reshape(form.height, form.width, form.channels)
    ordered = pixels.transpose(2, 0, 1) if form.channels_first else pixels
    array = ordered.astype(DTYPES[form.datatype], order="C").reshape(form.shape)
    return {form.input: array / array.dtype.type(255) if array.dtype.kind == "f" else array}


def _pixels(tensor: SizedTensor) -> Pixels:
    name, datatype, shape = tensor.type.name, tensor.type.datatype, tensor.typical_shape
    if len(shape) == 4 and not isinstance((tensor.type.shape or (None,))[0], int):
        shape = (1, *shape[1:])
    picture = shape[1:] if len(shape) == 4 and shape[0] == 1 else shape
    if len(picture) == 2:
        picture = (1, *picture)
    if len(picture) == 3 and datatype not in ("BOOL", "INT8"):
        first, middle, last = picture
        if first in _CHANNELS and last > 3 and middle > 1:
            return Pixels(name, datatype, shape, middle, last, first, channels_first=True)
        if last in _CHANNELS and min(first, middle) > 1:
            return Pixels(name, datatype, shape, first, middle, last, channels_first=False)
    raise InputError(
        f"Input {name!r} is {datatype} {list(shape)}, but a frame is one picture, such as "
        "[1, 3, height, width] or [1, height, width, 3]. Put an image step before the model, "
        "or give the picture's size in shapes."
    )
