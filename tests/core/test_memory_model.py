import random
import sys

import pytest

from shardpipe.api.summary import Layer, LayerCost, StepSignature, StepSummary
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.memory_model import CODE_BYTES, SESSION_BYTES, Footprint, added_bytes
from shardpipe.models.cache import ModelCache
from shardpipe.runtime.sample_inputs import sample_inputs
from shardpipe.units import MIB
from tests.support import profiling
from tests.support.hub import hub_file

FIXED = CODE_BYTES + SESSION_BYTES
FREE = LayerCost(seconds=1, kept_bytes=0, load_bytes=0, run_bytes=0)

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads peaks from /proc")


def layer(index, reads=(), weights=(), mapped=FREE, packed=FREE):
    inputs = (f"t{index}", *reads)
    return Layer(f"l{index}", index, index + 1, inputs, (f"t{index + 1}",), weights, mapped, packed)


def chain(layers, sizes=None, weights=None):
    types = [TensorType(f"t{i}", "UINT8", None) for i in range(len(layers) + 1)]
    sizes = sizes or [0] * len(types)
    tensors = {t.name: SizedTensor(t, (n,), n) for t, n in zip(types, sizes, strict=True)}
    signature = StepSignature("digest", (types[0],), (types[-1],))
    return StepSummary("step", signature, tuple(layers), tensors, weights or {})


def test_a_shared_weight_is_mapped_once_but_packed_for_each_layer():
    step = chain([layer(i, weights=("w",)) for i in range(3)], weights={"w": 100})
    assert added_bytes(step, 0, 3, packed=False) == FIXED + 100
    assert added_bytes(step, 0, 3, packed=True) == FIXED + 300


def test_a_skip_connection_is_held_while_the_layers_under_it_run():
    step = chain([layer(0), layer(1), layer(2), layer(3, reads=("t1",))], [1, 100, 20, 30, 1])
    assert added_bytes(step, 0, 4, packed=False) == FIXED + 1.5 * 150


def test_staged_copies_add_up_and_other_peaks_do_not():
    cost = LayerCost(seconds=1, kept_bytes=1, load_bytes=100, run_bytes=50, staged_bytes=10)
    step = chain([layer(i, mapped=cost) for i in range(3)])
    assert added_bytes(step, 0, 3, packed=False) == FIXED + 3 + 30 + 100


def test_a_span_with_a_layer_not_measured_packed_has_no_packed_figure():
    step = chain([layer(0), layer(1, packed=None), layer(2)])
    assert list(Footprint(step, packed=True).added_bytes_from(0)) == [FIXED]
    assert added_bytes(step, 0, 3, packed=True) is None
    assert added_bytes(step, 2, 3, packed=True) == FIXED


@pytest.mark.parametrize("packed", [False, True])
def test_a_longer_span_never_takes_less(packed):
    draw = random.Random(0).randrange
    costs = [LayerCost(1, draw(99), draw(999), draw(999), draw(99)) for _ in range(20)]
    layers = [
        layer(i, (f"t{draw(i + 1)}",), (f"w{draw(5)}",), cost, cost) for i, cost in enumerate(costs)
    ]
    step = chain(layers, [draw(999) for _ in range(21)], {f"w{i}": draw(999) for i in range(5)})
    for start in range(19):
        for stop in range(start + 2, 21):
            whole = added_bytes(step, start, stop, packed)
            assert whole >= added_bytes(step, start + 1, stop, packed)
            assert whole >= added_bytes(step, start, stop - 1, packed)


def minilm(file):
    return lambda _: hub_file("Xenova/all-MiniLM-L6-v2", f"onnx/{file}")


@on_linux
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda path: profiling.mlp(path, 4, 2048), id="dense"),
        pytest.param(lambda path: profiling.mlp(path, 4, 1536, transposed=True), id="transposed"),
        pytest.param(lambda path: profiling.residual_cnn(path, 6, 384, 7), id="large-kernels"),
        pytest.param(lambda path: profiling.residual_cnn(path, 5, 16, 256), id="large-tensors"),
        pytest.param(minilm("model.onnx"), id="minilm", marks=pytest.mark.download),
    ],
)
def test_the_figure_bounds_a_real_process_closely(make, tmp_path):
    cache = ModelCache(tmp_path / "cache")
    spec = profiling.model_spec(make(tmp_path / "model.onnx"))
    (step,) = profiling.profile(cache, spec).steps
    middle, last = len(step.layers) // 2, len(step.layers) - 1
    inputs = sample_inputs([step.tensors[tensor.name] for tensor in step.signature.inputs])
    values = profiling.run_in_parts(cache, step, [middle], False, inputs)
    for start, packed in ((0, False), (0, True), (middle, False), (middle, True)):
        part = profiling.built_part(cache, step, start, last, packed)
        real = profiling.served_peak_bytes(cache, part, values)
        predicted = added_bytes(step, start, len(step.layers), packed)
        # Only the rows of an embedding table that a request reads become resident.
        unread = step.signature.largest_operator_bytes if "input_ids" in inputs and not start else 0
        assert real <= predicted <= (1.4 if packed else 1.1) * (real + unread) + 20 * MIB
