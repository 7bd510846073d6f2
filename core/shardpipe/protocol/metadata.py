"""Server metadata, model metadata and model configuration. HTTP and gRPC share the field names."""

from importlib.metadata import version

import msgspec

from shardpipe.api.plan import Plan
from shardpipe.api.tensor import TensorType

MODEL_VERSION = "1"


class ServerMetadata(msgspec.Struct, frozen=True):
    name: str
    version: str
    extensions: tuple[str, ...]


class TensorMetadata(msgspec.Struct, frozen=True):
    name: str
    datatype: str
    shape: tuple[int, ...]  # A size that may vary is -1.


class ModelMetadata(msgspec.Struct, frozen=True):
    name: str
    platform: str
    inputs: tuple[TensorMetadata, ...]
    outputs: tuple[TensorMetadata, ...]
    versions: tuple[str, ...] = ()


class TensorConfig(msgspec.Struct, frozen=True):
    name: str
    data_type: str
    dims: tuple[int, ...]


class ModelConfig(msgspec.Struct, frozen=True):
    """The part of Triton's model configuration that its tools read."""

    name: str
    platform: str
    max_batch_size: int
    input: tuple[TensorConfig, ...]
    output: tuple[TensorConfig, ...]


class IndexEntry(msgspec.Struct, frozen=True):
    name: str
    version: str = ""
    state: str = ""
    reason: str = ""


def server_metadata() -> ServerMetadata:
    extensions = ("binary_tensor_data", "model_configuration")
    return ServerMetadata("shardpipe", version("shardpipe"), extensions)


def model_metadata(name: str, plan: Plan) -> ModelMetadata:
    inputs = tuple(_tensor_metadata(tensor.type) for tensor in plan.inputs)
    outputs = tuple(map(_tensor_metadata, plan.outputs))
    return ModelMetadata(name, "onnx_onnxv1", inputs, outputs, (MODEL_VERSION,))


def model_config(model: ModelMetadata) -> ModelConfig:
    # A max_batch_size of 0 says that the dims are whole shapes, with no batch axis implied.
    inputs, outputs = map(_tensor_config, model.inputs), map(_tensor_config, model.outputs)
    return ModelConfig(model.name, model.platform, 0, tuple(inputs), tuple(outputs))


def _tensor_metadata(tensor: TensorType) -> TensorMetadata:
    # The protocol has no way to say that the rank is unknown.
    axes = (None,) if tensor.shape is None else tensor.shape
    shape = tuple(size if isinstance(size, int) else -1 for size in axes)
    return TensorMetadata(tensor.name, tensor.datatype, shape)


def _tensor_config(tensor: TensorMetadata) -> TensorConfig:
    data_type = "TYPE_STRING" if tensor.datatype == "BYTES" else f"TYPE_{tensor.datatype}"
    return TensorConfig(tensor.name, data_type, tensor.shape)
