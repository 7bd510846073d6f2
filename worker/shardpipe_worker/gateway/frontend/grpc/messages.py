"""The protocol's gRPC messages, as far as the gateway uses them.

They live in a descriptor pool of their own. In the default one they would clash with any other
copy in the process, such as tritonclient's. Only numbers and types go on the wire, so messages of
one layout share a definition, and a map is written as what it is there: a list of entries.
"""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from shardpipe.arrays import DTYPES
from shardpipe.protocol.metadata import config_datatype

RAW_OUTPUT_FIELD = 6
STREAM_REPLY_FIELD = 2

_Field = descriptor_pb2.FieldDescriptorProto

# Each field is `number name type`, and a type that ends in * is repeated.
_MESSAGES = {
    "Flag": "1 value bool",
    "ModelName": "1 name string, 2 version string",
    "ServerMetadata": "1 name string, 2 version string, 3 extensions string*",
    "TensorMetadata": "1 name string, 2 datatype string, 3 shape int64*",
    "ModelMetadata": """1 name string, 2 versions string*, 3 platform string,
        4 inputs TensorMetadata*, 5 outputs TensorMetadata*""",
    "TensorConfig": "1 name string, 2 data_type DataType, 3 dims int64*",
    "InputConfig": "1 name string, 2 data_type DataType, 4 dims int64*",
    "ModelConfig": """1 name string, 2 platform string, 4 max_batch_size int32,
        5 input InputConfig*, 6 output TensorConfig*""",
    "ConfigReply": "1 config ModelConfig",
    "IndexEntry": "1 name string, 2 version string, 3 state string, 4 reason string",
    "IndexReply": "1 models IndexEntry*",
    "Choice": "1 flag bool, 2 signed int64, 3 text string, 4 real double, 5 unsigned uint64",
    "Parameter": "1 key string, 2 value Choice",
    "Contents": """1 bool_contents bool*, 2 int_contents int32*, 3 int64_contents int64*,
        4 uint_contents uint32*, 5 uint64_contents uint64*, 6 fp32_contents float*,
        7 fp64_contents double*, 8 bytes_contents bytes*""",
    "Input": """1 name string, 2 datatype string, 3 shape int64*, 4 parameters Parameter*,
        5 contents Contents""",
    "AskedOutput": "1 name string, 2 parameters Parameter*",
    "InferRequest": """1 model_name string, 2 model_version string, 3 id string,
        4 parameters Parameter*, 5 inputs Input*, 6 outputs AskedOutput*,
        7 raw_input_contents bytes*""",
    "InferReply": """1 model_name string, 2 model_version string, 3 id string,
        4 parameters Parameter*, 5 outputs TensorMetadata*""",
    "StreamReply": "1 error_message string, 2 infer_response InferReply",
}


def _describe() -> descriptor_pb2.FileDescriptorProto:
    file = descriptor_pb2.FileDescriptorProto(name="inference.proto", syntax="proto3")
    datatypes = file.enum_type.add(name="DataType")
    # Triton numbers the datatypes in the order in which the protocol lists them.
    for number, datatype in enumerate(("INVALID", *DTYPES)):
        datatypes.value.add(name=config_datatype(datatype), number=number)
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        message.field.extend(_field(*text.split()) for text in fields.split(","))
        if name == "Choice":  # Only in a oneof is a zero told from no value.
            message.oneof_decl.add(name="choice")
            for field in message.field:
                field.oneof_index = 0
    return file


def _field(number: str, name: str, kind: str) -> _Field:
    label = _Field.LABEL_REPEATED if kind.endswith("*") else _Field.LABEL_OPTIONAL
    field = _Field(name=name, number=int(number), label=label)
    kind = kind.removesuffix("*")
    if kind.islower():
        field.type = _Field.Type.Value(f"TYPE_{kind.upper()}")
    else:
        field.type = _Field.TYPE_MESSAGE if kind in _MESSAGES else _Field.TYPE_ENUM
        field.type_name = f".{kind}"
    return field


_POOL = descriptor_pool.DescriptorPool()
_POOL.Add(_describe())


def message_class(name: str) -> Any:
    return message_factory.GetMessageClass(_POOL.FindMessageTypeByName(name))
