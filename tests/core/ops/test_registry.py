"""Every registered operation meets the protocol, and a new one needs no code elsewhere."""

import dataclasses
import subprocess
import sys
from typing import get_args

import numpy as np
import pytest

from shardpipe.api.spec import OperationName, PipelineSpec, Step
from shardpipe.models.cache import ModelCache
from shardpipe.ops.operation import Operation
from shardpipe.ops.registry import OPERATIONS, operation_of
from shardpipe.spec.dag import build_step_graph
from shardpipe.verify.reference import ReferencePipeline
from tests.support.profiling import fetch, profile

REQUIRED_FIELDS = {"labels": {"names": ("a", "b")}, "window": {"size": 1}}
FRAMES = np.zeros((2, 8, 8), np.float32)


def test_the_registry_and_the_spec_list_the_same_operations_and_fields():
    assert tuple(OPERATIONS) == get_args(OperationName)
    fields = [name for kind in OPERATIONS.values() for name in kind.step_fields()]
    common = ["name", "model", "op", "inputs", "when", "rate"]
    assert sorted(common + fields) == sorted(Step.__struct_fields__)


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_is_frozen_and_returns_what_its_signature_declares(name):
    step = Step("step", op=name, **REQUIRED_FIELDS.get(name, {}))
    OPERATIONS[name].check_required(step)
    operation = operation_of(step)
    with pytest.raises(dataclasses.FrozenInstanceError):
        operation.step_name = "other"
    assert operation.reserve_bytes() >= 0
    inputs, outputs = operation.signature()
    samples = operation.sample_inputs()
    assert samples.keys() <= {tensor.name for tensor in inputs}
    results = operation.open(None)({t.name: samples.get(t.name, FRAMES) for t in inputs})
    assert results.keys() == {tensor.name for tensor in outputs}


@dataclasses.dataclass(frozen=True)
class Repeat(Operation):
    size: int = 2

    def reserve_bytes(self):
        return 10**9

    def sample_inputs(self):
        return {"x": np.ones(4, np.float32)}

    def open(self, file):
        return lambda inputs: {"y": inputs["x"].repeat(self.size)}


def test_a_new_operation_is_profiled_and_run_and_its_size_makes_it_no_window(monkeypatch, tmp_path):
    monkeypatch.setitem(OPERATIONS, "repeat", Repeat)
    spec, cache = PipelineSpec(steps=(Step("a", op="repeat", size=3),)), ModelCache(tmp_path)
    signatures = fetch(cache, spec)
    assert not build_step_graph(spec, signatures).flow.windows
    (step,) = profile(cache, spec).steps
    assert step.tensors["y"].typical_shape == (12,)
    assert step.layers[0].mapped.run_bytes == 10**9
    outputs = ReferencePipeline(spec, signatures, cache)({"x": np.float32([7])})
    assert outputs["y"].tolist() == [7, 7, 7]


def test_validating_a_spec_imports_no_heavy_library():
    code = "import sys, shardpipe.spec.validation; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"PIL", "cv2", "onnx", "onnxruntime"} & set(modules)
