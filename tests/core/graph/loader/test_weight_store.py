"""Weights reach the runtime unchanged however the file stores them, and are never loaded here."""

import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from shardpipe.errors import InputError
from shardpipe.graph.ir.dtypes import element_bytes
from shardpipe.graph.ir.prepared import GRAPH_FILE, PreparedGraph
from shardpipe.graph.ir.protobuf_scanner import DELIMITED, VARINT, encode_field
from shardpipe.graph.loader.prepare import SIDE_FILE, prepare
from shardpipe.graph.loader.reader import reference_of, set_reference
from shardpipe.units import GIB, MIB
from tests.support.graphs import make_model, mlp, random_inputs, run_whole
from tests.support.shards import assert_close, prepared, run_cut


def scaled_by_weight():
    """y = x * w, where w is still to be added, with any element type."""
    nodes = [
        helper.make_node("Cast", ["w"], ["factor"], to=TensorProto.FLOAT),
        helper.make_node("Mul", ["x", "factor"], ["y"]),
    ]
    return make_model(nodes, {"x": [1]}, {"y": None}, opset=21, ir_version=10)


def weight_as_run(directory, model=None):
    return run_cut(prepared(directory, model), directory, {"x": np.ones(1, np.float32)})["y"]


@pytest.mark.parametrize("raw", [True, False])
@pytest.mark.parametrize("count", [5, 40_001])
@pytest.mark.parametrize(
    "name",
    [
        "FLOAT",
        "DOUBLE",
        "FLOAT16",
        "BFLOAT16",
        "INT8",
        "UINT16",
        "INT32",
        "INT64",
        "UINT32",
        "UINT64",
        "BOOL",
        "INT4",
    ],
)
def test_every_encoding_gives_the_same_numbers(tmp_path, name, count, raw):
    element_type = TensorProto.DataType.Value(name)
    numbers = np.random.default_rng(0).integers(0 if name[0] == "U" else -8, 8, count)
    array = numbers.astype(helper.tensor_dtype_to_np_dtype(element_type))
    model = scaled_by_weight()
    model.graph.initializer.append(
        numpy_helper.from_array(array, "w")
        if raw
        else helper.make_tensor("w", element_type, [count], array)
    )
    np.testing.assert_array_equal(weight_as_run(tmp_path, model), array.astype(np.float32))


def test_elements_may_be_stored_one_field_each(tmp_path):
    numbers = [index % 100 for index in range(900)]
    tensor = TensorProto(name="w", data_type=TensorProto.INT32, dims=[900]).SerializeToString()
    for number in numbers:
        tensor += encode_field(TensorProto.INT32_DATA_FIELD_NUMBER, VARINT, bytes([number]))
    graph = encode_field(onnx.GraphProto.INITIALIZER_FIELD_NUMBER, DELIMITED, tensor)
    addition = encode_field(onnx.ModelProto.GRAPH_FIELD_NUMBER, DELIMITED, graph)
    (tmp_path / "model.onnx").write_bytes(scaled_by_weight().SerializeToString() + addition)
    assert weight_as_run(tmp_path).tolist() == numbers


def test_only_misaligned_weights_are_copied(tmp_path):
    locations = []
    for padding in range(4):
        model = scaled_by_weight()
        model.producer_name = "p" * (1 + padding)
        model.graph.initializer.append(numpy_helper.from_array(np.arange(999, dtype="f4"), "w"))
        weight = prepared(tmp_path, model).initializers["w"]
        assert int(reference_of(weight)["offset"]) % element_bytes(weight) == 0
        assert weight_as_run(tmp_path).tolist() == list(range(999))
        locations.append(reference_of(weight)["location"])
    assert sorted(locations) == [SIDE_FILE] * 3 + ["model.onnx"]


@pytest.mark.parametrize("shape", [(4, 5), (400, 500)])
@pytest.mark.parametrize("has_coordinates", [False, True])
def test_a_sparse_weight_is_made_dense(tmp_path, shape, has_coordinates):
    dense = np.random.default_rng(0).normal(size=shape).astype(np.float32).clip(0)
    indices = np.argwhere(dense) if has_coordinates else np.flatnonzero(dense)
    model = scaled_by_weight()
    values = numpy_helper.from_array(dense[dense != 0], "w")
    model.graph.sparse_initializer.append(
        helper.make_sparse_tensor(values, numpy_helper.from_array(indices), shape)
    )
    np.testing.assert_array_equal(weight_as_run(tmp_path, model), dense)


def test_data_of_the_wrong_length_is_refused(tmp_path):
    model = scaled_by_weight()
    model.graph.initializer.add(name="w", data_type=TensorProto.INT64, dims=[2**40])
    model.graph.initializer[0].int64_data.extend(range(2000))
    with pytest.raises(InputError, match="'w' is not the 8,796,093,022,208 bytes"):
        prepared(tmp_path, model)


def test_external_files_in_subfolders_survive_a_rename_of_the_directory(tmp_path):
    model = onnx.load(mlp(tmp_path / "whole.onnx", [30, 40, 5]))
    folder = tmp_path / "before/source"
    (folder / "my data").mkdir(parents=True)
    for tensor in model.graph.initializer:
        (folder / "my data" / tensor.name).write_bytes(tensor.raw_data)
        tensor.ClearField("raw_data")
        set_reference(tensor, location=f"my data/{tensor.name}")
    (folder / "model.onnx").write_bytes(model.SerializeToString())
    prepare(folder / "model.onnx", folder.parent)
    directory = folder.parent.rename(tmp_path / "after")

    graph, inputs = PreparedGraph.load(directory), random_inputs(model)
    assert_close(run_cut(graph, directory, inputs, [2]), run_whole(tmp_path / "whole.onnx", inputs))
    assert graph.initializers["b1"].raw_data
    assert (directory / SIDE_FILE).stat().st_size == 0


def test_a_large_attribute_stays_in_the_graph(tmp_path):
    keys = numpy_helper.from_array(np.arange(500))
    values = numpy_helper.from_array(np.arange(500, dtype=np.float32) / 2)
    node = helper.make_node(
        "LabelEncoder", ["x"], ["y"], domain="ai.onnx.ml", keys_tensor=keys, values_tensor=values
    )
    node.attribute.append(
        helper.make_attribute("default_tensor", numpy_helper.from_array(np.zeros(1, np.float32)))
    )
    model = make_model([node], {"x": helper.make_tensor_type_proto(7, [1])}, {"y": [1]})
    model.opset_import[1].version = 4
    assert run_cut(prepared(tmp_path, model), tmp_path, {"x": np.array([9])})["y"] == [4.5]


def test_weights_above_two_gibibytes_are_used_in_place(tmp_path):
    rows = 3 * GIB // 1024
    with (tmp_path / "table").open("wb") as file:
        file.seek((rows - 1) * 1024)
        file.write(np.full(256, 3, np.float32).tobytes() + np.full(512, 2, np.float32).tobytes())
    nodes = [
        helper.make_node("Gather", ["table", "x"], ["row"]),
        helper.make_node("MatMul", ["row", "w"], ["y"]),
    ]
    model = make_model(nodes, {"x": helper.make_tensor_type_proto(7, [2])}, {"y": [2, 2]})
    for name, dims, offset in (("table", [rows, 256], 0), ("w", [256, 2], 3 * GIB)):
        tensor = model.graph.initializer.add(name=name, data_type=TensorProto.FLOAT, dims=dims)
        set_reference(tensor, location="table", offset=offset)
    graph = prepared(tmp_path, model)
    assert graph.signature("").largest_operator_bytes == 3 * GIB
    outputs = run_cut(graph, tmp_path, {"x": np.array([0, rows - 1])}, [1])
    assert outputs["y"].tolist() == [[0, 0], [1536, 1536]]


PEAK_OF_PREPARE = """
import pathlib, sys
from shardpipe.graph.loader.prepare import prepare
directory = pathlib.Path(sys.argv[1])
prepare(directory / "model.onnx", directory)
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_preparing_takes_far_less_memory_than_the_weights(tmp_path):
    mlp(tmp_path / "model.onnx", [4096] * 4)
    command = [sys.executable, "-c", PEAK_OF_PREPARE, tmp_path]
    peak_bytes = 1024 * int(subprocess.run(command, check=True, capture_output=True).stdout)
    assert sum(PreparedGraph.load(tmp_path).weights.values()) > 192 * MIB
    assert (tmp_path / GRAPH_FILE).stat().st_size < 4096
    assert peak_bytes < 80 * MIB
    for name in ("model.onnx", SIDE_FILE):
        (tmp_path / name).unlink()
