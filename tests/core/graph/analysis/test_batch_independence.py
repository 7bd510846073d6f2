import numpy as np
import pytest
from onnx import helper

from shardpipe.graph.analysis.batch_independence import keeps_rows
from shardpipe.runtime.batches import stack, unstack
from tests.support.graphs import make_model, run_whole, small_cnn
from tests.support.shards import assert_close, prepared

RANDOM = np.random.default_rng(0)


def floats(*shape):
    return RANDOM.standard_normal(shape, np.float32)


def ints(*values):
    return np.array(values, np.int64)


def case(kind, *operands, row=(4, 6), rows="n", opset=17, outputs=("y",), **attributes):
    """One operator. "x" has `rows` of the shape `row`; an array stands for a weight."""
    weights = {f"w{i}": w for i, w in enumerate(operands) if not isinstance(w, str)}
    names = [w if isinstance(w, str) else f"w{i}" for i, w in enumerate(operands)]
    node = helper.make_node(kind, names, outputs, **attributes)
    model = make_model([node], {"x": [rows, *row]}, {}, weights, opset=opset)
    model.graph.output.extend(map(helper.make_empty_tensor_value_info, outputs))
    return pytest.param(model, row, id=kind)


@pytest.mark.parametrize(
    ("model", "row"),
    [
        case("Conv", "x", floats(2, 4, 3)),
        case("MaxPool", "x", kernel_shape=[2]),
        case("Add", "x", floats(6)),
        case("Sub", floats(1, 4, 1), "x"),
        case("Mul", "x", "x"),
        case("Gemm", "x", floats(3, 6), floats(3), row=(6,), transB=1),
        case("MatMul", "x", floats(6, 3)),
        case("Flatten", "x"),
        case("Flatten", "x", axis=-2),
        case("Reshape", "x", ints(0, -1)),
        case("Reshape", "x", ints(-1, 3, 8)),
        case("Softmax", "x"),
        case("Softmax", "x", opset=11),
        case("LayerNormalization", "x", floats(6), floats(6)),
        case("Concat", "x", "x", axis=-1),
        case("Split", "x", axis=1, outputs=("y", "z")),
        case("ReduceMean", "x", axes=[-1]),
        case("ReduceSum", "x", ints(1, 2), keepdims=0),
        case("ArgMax", "x", axis=1),
        case("Transpose", "x", perm=[0, 2, 1]),
        case("Unsqueeze", "x", ints(-3)),
        case("Slice", "x", ints(1), ints(3), ints(2)),
        case("Gather", "x", ints(0, 2), axis=1),
        case("QuantizeLinear", "x", np.float32(0.1)),
    ],
)
def test_what_is_proven_gives_each_request_its_own_answer(model, row, tmp_path):
    assert keeps_rows(prepared(tmp_path, model), 0, 1)
    requests = [{"x": floats(rows, *row)} for rows in (1, 3, 2)]
    answers = unstack(run_whole(model, stack(requests)), requests)
    for request, answer in zip(requests, answers, strict=True):
        assert_close(answer, run_whole(model, request), 1e-6)


@pytest.mark.parametrize(
    ("model", "row"),
    [
        case("Relu", "x", rows=1),
        case("DynamicQuantizeLinear", "x", outputs=("y", "scale", "zero")),
        case("RandomNormalLike", "x"),
        case("Dropout", "x", np.float32(0.5), np.array(True)),
        case("Shape", "x"),
        case("CumSum", "x", np.int64(0)),
        case("MaxPool", "x", kernel_shape=[2], outputs=("y", "indices")),
        case("Conv", "x", "x"),
        case("Add", "x", floats(2, 4, 6)),
        case("Add", "x", floats(1, 1, 4, 6)),
        case("Gemm", "x", "x", row=(6,), transB=1),
        case("Gemm", "x", floats(2, 3), row=(6,), transA=1),
        case("Gemm", "x", floats(6, 3), floats(2, 3), row=(6,)),
        case("MatMul", "x", floats(2, 6, 3)),
        case("MatMul", floats(3, 2), "x", row=(6,)),
        case("Flatten", "x", axis=2),
        case("Reshape", "x", ints(-1, 6)),
        case("Reshape", "x", ints(-1, 48)),
        case("Reshape", "x", ints(-1, 24), row=("m", 6)),
        case("Softmax", "x", axis=-3),
        case("Softmax", "x", row=()),
        case("LayerNormalization", "x", floats(1), axis=0),
        case("Concat", "x", "x", axis=0),
        case("Split", "x", outputs=("y", "z")),
        case("ReduceMean", "x"),
        case("ReduceSum", "x", ints(0), row=("m", 6), keepdims=0),
        case("Transpose", "x", row=("m",)),
        case("Slice", "x", ints(1), ints(3)),
        case("QuantizeLinear", "x", floats(2), axis=0),
    ],
)
def test_what_may_mix_rows_is_refused(model, row, tmp_path):
    assert not keeps_rows(prepared(tmp_path, model), 0, 1)


def test_a_whole_residual_network_keeps_rows(tmp_path):
    small_cnn(tmp_path / "model.onnx")
    graph = prepared(tmp_path)
    assert keeps_rows(graph, 0, graph.operator_count)
