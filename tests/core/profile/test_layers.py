from shardpipe.api.summary import BATCH_SIZES
from shardpipe.models.cache import ModelCache
from tests.support.graphs import mlp
from tests.support.profiling import model_spec, profile


def test_only_layers_with_large_weights_are_timed_in_batches(tmp_path):
    spec = model_spec(mlp(tmp_path / "model.onnx", [1024, 1024, 8]))
    (step,) = profile(ModelCache(tmp_path / "cache"), spec).steps
    assert all(layer.keeps_rows for layer in step.layers)
    large, small = step.layers[0], step.layers[-1]
    assert BATCH_SIZES not in (large.mapped.batch_factors, large.packed.batch_factors)
    assert small.mapped.batch_factors == BATCH_SIZES
