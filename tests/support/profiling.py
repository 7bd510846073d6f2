"""Models of known sizes, and profiling and running them in processes whose memory can be read."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import msgspec
import numpy as np
import onnx
import psutil
from onnx import TensorProto, helper, numpy_helper

from shardpipe.api.control import Failure
from shardpipe.api.plan import ModelPart
from shardpipe.api.spec import Model, PipelineSpec
from shardpipe.api.summary import PipelineSummary
from shardpipe.prepare.build_shard import build_parts
from shardpipe.prepare.fetch_model import fetch_step
from shardpipe.profile.pipeline import profile_pipeline
from shardpipe.runtime.programs.registry import open_program
from shardpipe.units import GIB

node = helper.make_node


def save_model(path, nodes, inputs, outputs, weights=None, opsets=(("", 17),), ir_version=9):
    """`inputs` and `outputs` hold a shape, or an element type and a shape, by name."""

    def values(tensors):
        return [
            helper.make_tensor_value_info(
                name, *(declared if isinstance(declared, tuple) else (TensorProto.FLOAT, declared))
            )
            for name, declared in tensors.items()
        ]

    initializers = [numpy_helper.from_array(w, name) for name, w in (weights or {}).items()]
    graph = helper.make_graph(nodes, "test", values(inputs), values(outputs), initializers)
    imports = [helper.make_opsetid(*opset) for opset in opsets]
    onnx.save(helper.make_model(graph, ir_version=ir_version, opset_imports=imports), path)
    return path


def _weight(random, *shape):
    return (random.random(shape, np.float32) - 0.5) * np.float32(2 / np.sqrt(shape[-1]))


def mlp(path, depth, width, transposed=False):
    random = np.random.default_rng(0)
    nodes, weights = [], {}
    for i in range(depth):
        weights[f"w{i}"] = _weight(random, width, width)
        if transposed:
            nodes.append(node("Transpose", [f"w{i}"], [f"t{i}"]))
        nodes += [
            node("MatMul", [f"h{i}", f"t{i}" if transposed else f"w{i}"], [f"m{i}"]),
            node("Tanh", [f"m{i}"], [f"h{i + 1}"]),
        ]
    shape = ["batch", width]
    return save_model(path, nodes, {"h0": shape}, {f"h{depth}": shape}, weights)


def residual_cnn(path, blocks, channels, side):
    random = np.random.default_rng(0)
    nodes, weights = [], {}
    for i in range(blocks):
        norm = [f"{part}{i}" for part in ("scale", "bias", "mean", "variance")]
        weights[f"w{i}"] = _weight(random, channels, channels, 3, 3) / channels
        weights |= {name: random.random(channels, np.float32) + 0.5 for name in norm}
        nodes += [
            node("Conv", [f"h{i}", f"w{i}"], [f"c{i}"], pads=[1] * 4),
            node("BatchNormalization", [f"c{i}", *norm], [f"n{i}"]),
            node("Add", [f"n{i}", f"h{max(0, i - 1)}"], [f"s{i}"]),
            node("Relu", [f"s{i}"], [f"h{i + 1}"]),
        ]
    shape = [1, channels, side, side]
    return save_model(path, nodes, {"h0": shape}, {f"h{blocks}": shape}, weights)


def model_spec(path, **shapes):
    return PipelineSpec(model=Model(uri=str(path), shapes=shapes))


def fetch(cache, spec):
    return {step.name: fetch_step(cache, step, lambda _: None) for step in spec.all_steps}


def profile(cache, spec, report=lambda _: None):
    """Profile in this process, with ample memory."""
    return profile_pipeline(cache, spec, fetch(cache, spec), 64 * GIB, 1, report)


def built_part(cache, step, first, last, packed):
    """Build the layers `first` to `last`, inclusive, of a step's summary."""
    layers = step.layers[first : last + 1]
    made = dict.fromkeys(name for layer in layers for name in layer.outputs)
    read = dict.fromkeys(name for layer in layers for name in layer.inputs)
    later = {name for layer in step.layers[last + 1 :] for name in layer.inputs}
    later |= {output.name for output in step.signature.outputs}
    part = ModelPart(
        digest=step.signature.digest,
        start=layers[0].start,
        stop=layers[-1].stop,
        inputs=tuple(step.tensors[name].type for name in read if name not in made),
        outputs=tuple(name for name in made if name in later),
        packed=packed,
    )
    build_parts(cache, [part])
    return part


def run_in_parts(cache, step, cuts, packed, inputs):
    """Run a step that is cut before each layer in `cuts`, and return all tensors at the cuts."""
    values = dict(inputs)
    for first, stop in zip((0, *cuts), cuts, strict=False):
        values |= open_program(cache, built_part(cache, step, first, stop - 1, packed), 1)(values)
    return values


_SERVE = """
import sys
from pathlib import Path
import msgspec, numpy, onnxruntime
from shardpipe.api.plan import ModelPart
from shardpipe.models.cache import ModelCache
from shardpipe.profile.meter import Growth
from shardpipe.runtime.programs.registry import open_program

inputs = dict(numpy.load(sys.argv[3]))
growth = Growth()
part = msgspec.json.decode(sys.argv[2], type=ModelPart)
program = open_program(ModelCache(Path(sys.argv[1])), part, 1)
for _ in range(4):
    program(inputs)
assert "onnx" not in sys.modules
print(growth.peak_bytes())
"""


def served_peak_bytes(cache, part, values):
    """Measure the memory that opening and running the part adds to a fresh process."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "inputs.npz")
        np.savez(file, **{tensor.name: values[tensor.name] for tensor in part.inputs})
        command = [sys.executable, "-c", _SERVE, cache.root, msgspec.json.encode(part), file]
        return int(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


_PROFILE = """
import sys
from pathlib import Path
import msgspec
from shardpipe.api.control import Failure
from shardpipe.api.spec import PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.errors import ShardpipeError
from shardpipe.models.cache import ModelCache
from shardpipe.profile.pipeline import profile_pipeline

arguments = tuple[PipelineSpec, dict[str, StepSignature], int, int]
spec, signatures, memory_bytes, threads = msgspec.json.decode(sys.argv[2], type=arguments)
try:
    cache = ModelCache(Path(sys.argv[1]))
    result = profile_pipeline(cache, spec, signatures, memory_bytes, threads, lambda _: None)
except ShardpipeError as error:
    result = Failure.of(error)
sys.stdout.buffer.write(msgspec.json.encode(result))
"""


def profile_within(cache, spec, memory_bytes, threads=1):
    """Profile in a child process, and assert that its peak stays within the budget."""
    arguments = msgspec.json.encode((spec, fetch(cache, spec), memory_bytes, threads))
    with tempfile.TemporaryFile() as output:
        child = psutil.Popen([sys.executable, "-c", _PROFILE, cache.root, arguments], stdout=output)
        peak_bytes = 0
        while True:
            peak_bytes = max(peak_bytes, _high_water_bytes(child.pid))
            try:
                assert child.wait(timeout=0.002) == 0
                break
            except psutil.TimeoutExpired:
                continue
        output.seek(0)
        result = json.load(output)
    assert 0 < peak_bytes <= memory_bytes
    if "kind" in result:
        raise msgspec.convert(result, Failure).error()
    return msgspec.convert(result, PipelineSummary)


def _high_water_bytes(pid):
    for line in Path(f"/proc/{pid}/status").read_text().splitlines():
        if line.startswith("VmHWM:"):
            return int(line.split()[1]) * 1024
    return 0
