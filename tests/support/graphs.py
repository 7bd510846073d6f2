"""Models for tests, built from seeds, and the oracle: the unsplit model in ONNX Runtime."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from shardpipe.graph.ir.protobuf_scanner import DELIMITED, encode_field
from shardpipe.runtime.session import EXACT_MATMUL_CONFIG
from tests.support.random_graphs import random_graph

__all__ = ["make_model", "mlp", "random_graph", "random_inputs", "run_whole", "small_cnn"]


def make_model(nodes, inputs, outputs, weights=None, *, opset=17, ir_version=8, functions=()):
    """`inputs` and `outputs` map names to float shapes or to TypeProtos; `weights` to arrays."""

    def values(types):
        return [
            helper.make_value_info(name, kind)
            if isinstance(kind, onnx.TypeProto)
            else helper.make_tensor_value_info(name, TensorProto.FLOAT, kind)
            for name, kind in types.items()
        ]

    tensors = [numpy_helper.from_array(np.asarray(a), name) for name, a in (weights or {}).items()]
    graph = helper.make_graph(nodes, "test", values(inputs), values(outputs), tensors)
    domains = {node.domain for node in nodes} | {function.domain for function in functions}
    opsets = [helper.make_opsetid(d, 1 if d else opset) for d in sorted(domains | {""})]
    return helper.make_model(
        graph, opset_imports=opsets, ir_version=ir_version, functions=functions
    )


def mlp(path, widths, seed=0):
    """Dense layers from "x" [batch, widths[0]] to "y", with embedded weights. Returns `path`.

    Only one layer's weights are in memory at a time, so the model can be large.
    """
    rng = np.random.default_rng(seed)
    nodes, value = [], "x"
    for index in range(len(widths) - 1):
        is_last = index == len(widths) - 2
        result = "y" if is_last else f"sum{index}"
        operands = [value, f"w{index}", f"b{index}"]
        nodes.append(helper.make_node("Gemm", operands, [result], name=f"dense{index}"))
        if not is_last:
            value = f"hidden{index}"
            nodes.append(helper.make_node("Relu", [result], [value], name=f"relu{index}"))
    model = make_model(nodes, {"x": ["batch", widths[0]]}, {"y": ["batch", widths[-1]]})
    with Path(path).open("wb") as file:
        file.write(model.SerializeToString())
        for index, (rows, columns) in enumerate(pairwise(widths)):
            for name, shape in ((f"w{index}", (rows, columns)), (f"b{index}", (columns,))):
                array = rng.random(shape, np.float32)
                array -= 0.5
                array *= (24 / rows) ** 0.5
                # Protobuf merges a message that is given again, so this appends to the graph.
                part = onnx.GraphProto(initializer=[numpy_helper.from_array(array, name)])
                number = onnx.ModelProto.GRAPH_FIELD_NUMBER
                file.write(encode_field(number, DELIMITED, part.SerializeToString()))
    return path


def small_cnn(path, seed=0):
    """A residual network from "x" [batch, 3, 32, 32] to logits "y" [batch, 10]. Returns `path`."""
    rng = np.random.default_rng(seed)
    nodes, weights = [], {}

    def add(kind, name, *operands, **attributes):
        names = []
        for operand in operands:
            if not isinstance(operand, str):
                weights[f"{name}.{len(names)}"] = operand.astype(np.float32)
                operand = f"{name}.{len(names)}"
            names.append(operand)
        nodes.append(helper.make_node(kind, names, [name], name=name, **attributes))
        return name

    def convolve(name, value, before, after):
        kernel = rng.normal(0, (2 / (9 * before)) ** 0.5, (after, before, 3, 3))
        value = add("Conv", name, value, kernel, pads=[1] * 4)
        return add("BatchNormalization", f"{name}_norm", value, *rng.uniform(0.5, 1, (4, after)))

    value = add("Relu", "stem_relu", convolve("stem", "x", 3, 16))
    for block in ("a", "b"):
        inner = add("Relu", f"{block}1_relu", convolve(f"{block}1", value, 16, 16))
        total = add("Add", f"{block}_sum", convolve(f"{block}2", inner, 16, 16), value)
        value = add("Relu", f"{block}_relu", total)
        value = add("MaxPool", f"{block}_pool", value, kernel_shape=[2, 2], strides=[2, 2])
    value = add("Flatten", "features", add("GlobalAveragePool", "mean", value))
    add("Gemm", "y", value, rng.normal(0, 0.25, (16, 10)), rng.normal(0, 0.1, 10))
    onnx.save(make_model(nodes, {"x": ["batch", 3, 32, 32]}, {"y": ["batch", 10]}, weights), path)
    return path


def random_inputs(model, seed=0):
    """Inputs for a ModelProto or a path. Axes with one symbol get one size, from 1 to 4."""
    if not isinstance(model, onnx.ModelProto):
        model = onnx.load(model, load_external_data=False)
    rng = np.random.default_rng(seed)
    weights = {tensor.name for tensor in model.graph.initializer}
    sizes, inputs = {}, {}
    for value in model.graph.input:
        if value.name not in weights:
            tensor = value.type.tensor_type
            shape = [
                dim.dim_value or sizes.setdefault(dim.dim_param, int(rng.integers(1, 5)))
                for dim in tensor.shape.dim
            ]
            dtype = helper.tensor_dtype_to_np_dtype(tensor.elem_type)
            array = rng.normal(size=shape) if dtype.kind == "f" else rng.integers(0, 2, shape)
            inputs[value.name] = np.asarray(array, dtype)
    return inputs


def run_whole(path, inputs):
    """Runs the unsplit model, a path or a ModelProto, and returns its outputs by name."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.log_severity_level = 3
    options.add_session_config_entry(*EXACT_MATMUL_CONFIG)
    source = path.SerializeToString() if isinstance(path, onnx.ModelProto) else str(path)
    session = onnxruntime.InferenceSession(source, options, providers=["CPUExecutionProvider"])
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(names, inputs), strict=True))
