"""Whether a pipeline takes a picture, and in what form."""

from shardpipe.api.plan import OperationCall, Plan, input_tensor_id
from shardpipe.api.tensor import Datatype, SizedTensor
from shardpipe.api.value import Value

_CHANNELS = (1, 3)
_LEAST_SIDE = 8
_PIXEL_TYPES = ("UINT8", "FP16", "FP32", "FP64")


class ImageInput(Value, frozen=True):
    name: str
    datatype: Datatype
    """BYTES is the file as it is. For any other, the browser makes the tensor."""
    shape: tuple[int, ...]
    is_channels_first: bool = True


def image_input(plan: Plan) -> ImageInput | None:
    if len(plan.inputs) != 1:
        return None
    (tensor,) = plan.inputs
    name, datatype = tensor.type.name, tensor.type.datatype
    if _is_decoded(plan, input_tensor_id(name)):
        return ImageInput(name, datatype, (1,))
    if datatype not in _PIXEL_TYPES or not (shape := _shape_of_one(tensor)):
        return None
    first, middle, last = shape[-3:]
    if first in _CHANNELS and min(middle, last) >= _LEAST_SIDE:
        return ImageInput(name, datatype, shape)
    if last in _CHANNELS and min(first, middle) >= _LEAST_SIDE:
        return ImageInput(name, datatype, shape, is_channels_first=False)
    return None


def _is_decoded(plan: Plan, wire: str) -> bool:
    return any(
        isinstance(shard.program, OperationCall)
        and shard.program.step.op == "image"
        and wire in shard.inputs.values()
        for stage in plan.stages
        for shard in stage.shards
    )


def _shape_of_one(tensor: SizedTensor) -> tuple[int, ...] | None:
    """None unless it has three axes, or four of which the first may be 1."""
    shape, declared = tensor.typical_shape, tensor.type.shape
    if len(shape) == 4 and not (declared and isinstance(declared[0], int) and declared[0] != 1):
        return 1, *shape[1:]
    return shape if len(shape) == 3 else None
