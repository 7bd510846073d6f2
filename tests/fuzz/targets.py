"""The fuzz targets. Each gives one mutated input to one of our parsers, and says if it is accepted.

A parser must refuse with one of our errors, or else return a valid result.
"""

import json
import random
from functools import cache

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper
from tritonclient.grpc import service_pb2

from shardpipe.api.control import Failure
from shardpipe.api.tensor import TensorType
from shardpipe.arrays import DTYPES, datatype_of, to_raw
from shardpipe.errors import InputError, ShardpipeError
from shardpipe.graph.analysis.layers import layers
from shardpipe.graph.ir.dtypes import tensor_bytes
from shardpipe.graph.loader.reader import reference_of, set_reference
from shardpipe.protocol import body
from shardpipe_worker.gateway.frontend.grpc import codec
from shardpipe_worker.transport import messages
from shardpipe_worker.transport.tensors import decode_tensors, encode_tensors
from tests.fuzz.mutation import mutated
from tests.support.front_ends import extremes
from tests.support.graphs import make_model, random_graph
from tests.support.shards import prepared

_WEIGHT = np.arange(1, 301, dtype=np.float32)


@cache
def _models():
    """One weight in each way that a file can hold it, and graphs of many kinds of operator."""
    external = TensorProto(name="w", data_type=TensorProto.FLOAT, dims=[300])
    set_reference(external, location="data", offset=8, length=_WEIGHT.nbytes)
    raw = numpy_helper.from_array(_WEIGHT, "w")
    listed = helper.make_tensor("w", TensorProto.FLOAT, [300], _WEIGHT)
    coded = helper.make_tensor("w", TensorProto.INT64, [300], -_WEIGHT.astype(int))
    sparse = helper.make_sparse_tensor(raw, numpy_helper.from_array(np.arange(300) * 2), [600])
    additions = [
        *(onnx.GraphProto(initializer=[tensor]) for tensor in (external, raw, listed, coded)),
        onnx.GraphProto(sparse_initializer=[sparse]),
        onnx.GraphProto(node=[helper.make_node("Constant", [], ["w"], value=raw)]),
    ]
    nodes = [
        helper.make_node("Cast", ["w"], ["factor"], to=TensorProto.FLOAT),
        helper.make_node("Mul", ["x", "factor"], ["y"]),
    ]
    models = [random_graph(seed) for seed in range(5)]
    for addition in additions:
        models.append(make_model(nodes, {"x": [1]}, {"y": None}))
        models[-1].graph.MergeFrom(addition)
    return [model.SerializeToString() for model in models]


def model_file(rng, folder):
    (folder / "data").write_bytes(bytes(8) + _WEIGHT.tobytes())
    content = mutated(rng.choice(_models()), rng)
    (folder / "model.onnx").write_bytes(content)
    try:
        graph = prepared(folder)
    except InputError:
        return False
    assert not graph.operator_count or layers(graph)[-1].stop == graph.operator_count
    for name, tensor in graph.initializers.items():
        if where := tensor.data_location == TensorProto.EXTERNAL and reference_of(tensor):
            with (folder / where["location"]).open("rb") as file:
                file.seek(int(where["offset"]))
                found = file.read(int(where["length"]))
            assert len(found) == tensor_bytes(tensor)
            if name == "w" and (expected := _as_onnx_reads_it(content)) is not None:
                np.testing.assert_array_equal(np.frombuffer(found, expected.dtype), expected)
    return True


def _as_onnx_reads_it(content):
    """Return the weight `w` as onnx reads it. None unless it is unique, numeric and embedded."""
    try:
        (weight,) = (t for t in onnx.load_from_string(content).graph.initializer if t.name == "w")
        if weight.data_location == TensorProto.EXTERNAL:
            return None
        array = numpy_helper.to_array(weight).ravel()
        return array if array.dtype.kind in "fiu" else None
    except Exception:
        return None


@cache
def _messages():
    context = messages.RequestContext("gateway", 7, "deployment", (0, 1))
    half_zeros = np.arange(-3000, 3000, dtype=np.float32).clip(0).reshape(2, -1)
    tensors = [
        *(encode_tensors(context, {"x": extremes(datatype), "y": None}) for datatype in DTYPES),
        *(
            encode_tensors(context, {"x": half_zeros}, min_zero_share=zeros, fp16=fp16)
            for zeros, fp16 in ((0.1, False), (None, True), (0.1, True)) * 3
        ),
    ]
    others = [
        messages.Ack(7, 1000, 0.5),
        messages.Rejection(7, Failure("input", "No such row.")),
        messages.RpcRequest(1, messages.Sync(2, "a", frozenset("a"), frozenset([7]), 8)),
    ]
    return [
        [messages.encode(message), *map(bytes, frames)]
        for message, frames in (*tensors, *((other, ()) for other in others))
    ]


def worker_message(rng, _):
    frames = list(rng.choice(_messages()))
    where = rng.choice((0, len(frames) - 1))
    frames[where] = mutated(frames[where], rng)
    header, *rest = map(memoryview, rng.choice((*[frames] * 9, frames[:1], frames * 2)))
    try:
        message = messages.decode(rng.choice((messages.TO_WORKER, messages.FROM_WORKER)), header)
        if isinstance(message, messages.Tensors):
            arrays = decode_tensors(message, rest)
            for declared in {header.tensor_id: header for header in message.headers}.values():
                assert arrays[declared.tensor_id].shape == declared.shape
    except ShardpipeError:
        return False
    return True


def _signature(datatype):
    return [TensorType("x", datatype, None), TensorType("n", "INT32", ("batch", 2))]


def _request(datatype):
    return {"x": extremes(datatype), "n": extremes("INT32")}


def _accepts(decode, signature):
    try:
        request = decode(signature, signature)
    except InputError as error:
        str(error).encode(errors="replace")
        return False
    assert {n: datatype_of(a) for n, a in request.inputs.items()} == {
        tensor.name: tensor.datatype for tensor in signature
    }
    assert request.inputs["n"].shape[1:] == (2,)
    return True


def http_body(rng, _):
    datatype = rng.choice(list(DTYPES))
    arrays = _request(datatype)
    if rng.random() < 0.7:
        encoded = body.encode_request(arrays)
        content = b"".join(encoded.parts)
        parts = [content[: encoded.json_bytes], content[encoded.json_bytes :]]
    else:
        inputs = json.loads(b"".join(body.encode_outputs(arrays).parts))["outputs"]
        request = {"inputs": inputs, "outputs": [{"name": "x"}], "parameters": {"timeout": 9}}
        parts = [json.dumps(request).encode()]
    where = rng.randrange(len(parts))
    parts[where] = mutated(parts[where], rng)
    json_bytes = rng.choice((*[len(parts[0])] * 9, None, rng.randrange(500)))
    content = memoryview(b"".join(parts))
    return _accepts(lambda *io: body.decode_request(content, json_bytes, *io), _signature(datatype))


def grpc_message(rng, _):
    datatype = rng.choice(list(DTYPES))
    arrays = _request(datatype)
    message = service_pb2.ModelInferRequest(parameters={"timeout": {"int64_param": 9}})
    for name, array in arrays.items():
        tensor = message.inputs.add(name=name, datatype=datatype_of(array), shape=array.shape)
        if datatype in ("INT8", "INT16", "INT32"):
            tensor.contents.int_contents.extend(array.ravel().tolist())
        else:
            message.raw_input_contents.append(bytes(to_raw(array)))
    content = mutated(message.SerializeToString(), rng)
    return _accepts(
        lambda *io: codec.decode_request(codec.parse("ModelInferRequest", content), *io),
        _signature(datatype),
    )


TARGETS = {each.__name__: each for each in (model_file, worker_message, http_body, grpc_message)}


def try_seed(target, seed, folder):
    try:
        return TARGETS[target](random.Random(seed), folder)
    except Exception as error:
        error.add_note(f"To see it again: python -m tests.fuzz {target} --first {seed} --count 1")
        raise
