"""Preparing a model and running it shard by shard, to compare with the whole."""

from itertools import pairwise

import numpy as np
import onnx

from shardpipe.api.tensor import TensorType
from shardpipe.arrays import datatype_of
from shardpipe.graph.ir.prepared import PreparedGraph
from shardpipe.graph.loader.prepare import prepare
from shardpipe.graph.rewrite.shard_model import extract
from tests.support.graphs import run_whole


def prepared(directory, model=None):
    """The graph of `directory`/model.onnx, which is first written if `model` is given."""
    if model is not None:
        (directory / "model.onnx").write_bytes(model.SerializeToString())
    prepare(directory / "model.onnx", directory)
    return PreparedGraph.load(directory)


def run_cut(graph, directory, inputs, cuts=()):
    """The model's outputs, from one shard between each two cuts."""
    values = dict(inputs)
    for start, stop in pairwise(sorted({0, *cuts, graph.operator_count})):
        span = graph.span(start, stop)
        types = [
            graph.tensor_type(name)
            or TensorType(name=name, datatype=datatype_of(values[name]), shape=None)
            for name in span.inputs
            if isinstance(values[name], np.ndarray)
        ]
        shard = extract(graph, start, stop, types, span.outputs)
        onnx.save(shard, directory / "shard.onnx")
        values |= run_whole(directory / "shard.onnx", {name: values[name] for name in span.inputs})
    return {output.name: values[output.name] for output in graph.outputs}


def assert_close(actual, expected, tolerance=1e-4):
    """Asserts that each output is within `tolerance` of its largest value."""
    assert actual.keys() == expected.keys()
    for name, array in expected.items():
        assert (actual[name].dtype, actual[name].shape) == (array.dtype, array.shape)
        if array.dtype.kind == "f":
            limit = tolerance * float(np.abs(array).max(initial=0))
            np.testing.assert_allclose(actual[name], array, rtol=0, atol=limit, err_msg=name)
        else:
            np.testing.assert_array_equal(actual[name], array, err_msg=name)
