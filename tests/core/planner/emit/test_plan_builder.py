"""The shards of a plan for a profiled model, run in order and compared with the unsplit model."""

import onnx
import onnxruntime
import pytest
from msgspec.structs import replace

from shardpipe.api.plan import input_tensor_id
from shardpipe.models.cache import ModelCache
from shardpipe.planner.planner import make_plan
from shardpipe.prepare.build_shard import build_parts
from shardpipe.runtime.programs.registry import open_program
from shardpipe.runtime.sample_inputs import sample_inputs
from tests.support.profiling import model_spec, profile
from tests.support.random_graphs import random_graph
from tests.support.shards import assert_close
from tests.support.summaries import cluster_of


@pytest.mark.parametrize("seed", range(2))
def test_a_plans_shards_give_the_unsplit_models_answer(tmp_path, seed):
    path, cache = tmp_path / "model.onnx", ModelCache(tmp_path / "cache")
    onnx.save(random_graph(seed), path)
    spec = replace(model_spec(path), splits=("pipeline",))
    plan = make_plan(spec, profile(cache, spec), cluster_of([1] * 4, 500), fallbacks=False)
    assert len(plan.stages) == 4

    inputs = sample_inputs(plan.inputs)
    values = {input_tensor_id(name): array for name, array in inputs.items()}
    for shard in (shard for stage in plan.stages for shard in stage.shards):
        build_parts(cache, [shard.program])
        program = open_program(cache, shard.program, 1)
        outputs = program({name: values[tensor_id] for name, tensor_id in shard.inputs.items()})
        values |= {tensor_id: outputs[name] for name, tensor_id in shard.outputs.items()}

    names = list(plan.flow.sources)
    expected = onnxruntime.InferenceSession(path).run(names, inputs)
    actual = {name: values[source] for name, (source,) in plan.flow.sources.items()}
    assert_close(actual, dict(zip(names, expected, strict=True)))
