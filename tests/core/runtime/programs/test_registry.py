from typing import get_args

import numpy as np
import onnxruntime as ort
import pytest
from msgspec.structs import replace

from shardpipe.api.plan import OperationCall, Program
from shardpipe.api.spec import Step
from shardpipe.models.cache import ModelCache
from shardpipe.runtime.programs.registry import is_built, open_program, runtime_for
from shardpipe.runtime.sample_inputs import sample_inputs
from tests.support import profiling
from tests.support.hub import hub_file


def test_one_built_file_serves_both_modes_and_no_other_range(tmp_path):
    cache = ModelCache(tmp_path / "cache")
    spec = profiling.model_spec(profiling.mlp(tmp_path / "model.onnx", 3, 8))
    (step,) = profiling.profile(cache, spec).steps
    part = profiling.built_part(cache, step, 0, 1, packed=False)
    assert is_built(cache, part)
    assert is_built(cache, replace(part, packed=True))
    assert not is_built(cache, replace(part, stop=part.stop + 1))


@pytest.mark.parametrize("program_type", get_args(Program))
def test_every_type_of_program_has_a_runtime(program_type):
    required = len(program_type.__struct_fields__) - len(program_type.__struct_defaults__)
    program = program_type(*[()] * required)
    assert runtime_for(program).program is program


def test_an_operation_needs_no_building(tmp_path):
    cache = ModelCache(tmp_path)
    call = OperationCall(Step(name="name", op="labels", names=("cat", "dog"), top=1), None)
    assert is_built(cache, call)
    outputs = open_program(cache, call, 1)({"scores": np.array([[0, 1]], np.float32)})
    assert outputs["labels"].tolist() == [[b"dog"]]


@pytest.mark.download
def test_a_dynamically_quantized_model_in_parts_answers_as_the_whole(tmp_path):
    cache = ModelCache(tmp_path)
    file = hub_file("Xenova/all-MiniLM-L6-v2", "onnx/model_quantized.onnx")
    (step,) = profiling.profile(cache, profiling.model_spec(file)).steps
    inputs = sample_inputs([step.tensors[tensor.name] for tensor in step.signature.inputs])
    (expected,) = ort.InferenceSession(file).run(None, inputs)
    count = len(step.layers)
    for packed in (False, True):
        for boundaries in ([count // 3, count // 2, count], [*range(1, count, 23), count]):
            values = profiling.run_in_parts(cache, step, boundaries, packed, inputs)
            error = np.abs(values["last_hidden_state"] - expected).max()
            assert error <= 1e-4 * np.abs(expected).max()
