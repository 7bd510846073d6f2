"""inference.proto, against its compiled descriptor set and against tritonclient's messages."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from tritonclient.grpc import service_pb2

from shardpipe.arrays import DTYPES
from shardpipe_worker.gateway.frontend.grpc import codec

FOLDER = Path(codec.__file__).parent
DESCRIPTOR_SET = FOLDER / "inference.binpb"
OURS = codec.SERVICE.file
TRITON_POOL = service_pb2.DESCRIPTOR.pool


def protoc(output):
    options = [f"--proto_path={FOLDER}", f"--descriptor_set_out={output}"]
    return [sys.executable, "-m", "grpc_tools.protoc", *options, "inference.proto"]


def with_nested(messages):
    for message in messages:
        yield message
        yield from with_nested(message.nested_types)


def layout(field):
    named_type = field.message_type or field.enum_type
    return (
        field.number,
        field.type,
        field.is_repeated,
        named_type and named_type.full_name,
        field.containing_oneof and field.containing_oneof.name,
    )


def test_the_descriptor_set_is_up_to_date(tmp_path):
    subprocess.run(protoc(tmp_path / "fresh"), check=True)
    fresh = FileDescriptorSet.FromString((tmp_path / "fresh").read_bytes())
    if FileDescriptorSet.FromString(DESCRIPTOR_SET.read_bytes()) != fresh:
        pytest.fail(f"{DESCRIPTOR_SET.name} is stale. Run: {shlex.join(protoc(DESCRIPTOR_SET))}")


@pytest.mark.parametrize(
    "message", list(with_nested(OURS.message_types_by_name.values())), ids=lambda m: m.full_name
)
def test_every_field_has_tritons_number_and_type(message):
    theirs = TRITON_POOL.FindMessageTypeByName(message.full_name)
    assert theirs.file.pool is not message.file.pool
    for field in message.fields:
        assert layout(field) == layout(theirs.fields_by_name[field.name])


def test_every_datatype_has_tritons_number():
    ours = {value.name: value.number for value in OURS.enum_types_by_name["DataType"].values}
    theirs = TRITON_POOL.FindEnumTypeByName("inference.DataType").values_by_name
    names = [f"TYPE_{name}".replace("BYTES", "STRING") for name in ("INVALID", *DTYPES)]
    assert ours == {name: theirs[name].number for name in names}


@pytest.mark.parametrize("method", list(codec.SERVICE.methods), ids=lambda method: method.name)
def test_every_method_has_tritons_messages(method):
    theirs = TRITON_POOL.FindServiceByName(codec.SERVICE.full_name).methods_by_name[method.name]
    assert method.input_type.full_name == theirs.input_type.full_name
    assert method.output_type.full_name == theirs.output_type.full_name
    assert method.client_streaming == theirs.client_streaming
    assert method.server_streaming == theirs.server_streaming
