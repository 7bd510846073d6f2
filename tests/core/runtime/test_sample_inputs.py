import numpy as np
import pytest

from shardpipe.api.spec import PipelineSpec, Step
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.arrays import DTYPES
from shardpipe.runtime.sample_inputs import probe_inputs, sample_inputs


def sized(name, datatype, *shape):
    return SizedTensor(TensorType(name, datatype, (None,) * len(shape)), shape, 0)


@pytest.mark.parametrize("datatype", DTYPES)
@pytest.mark.parametrize("shape", [(), (0,), (3,), (2, 5)])
def test_every_type_and_shape_has_a_sample(datatype, shape):
    array = sample_inputs([sized("x", datatype, *shape)])["x"]
    assert (array.dtype, array.shape) == (DTYPES[datatype], shape)


def test_the_seed_decides_the_values():
    a, b, c = (sample_inputs([sized("x", "FP32", 2, 9)], seed)["x"] for seed in (1, 1, 2))
    assert np.array_equal(a, b)
    assert not np.array_equal(a, c)


def test_text_inputs_are_valid_together():
    names = ("input_ids", "attention_mask", "token_type_ids", "position_ids")
    arrays = sample_inputs([sized(name, "INT64", 2, 40) for name in names])
    assert len(np.unique(arrays["input_ids"])) > 2
    assert (arrays["attention_mask"] == 1).all()
    assert (arrays["token_type_ids"] == 0).all()
    assert arrays["position_ids"].tolist() == [list(range(40))] * 2


def test_lengths_match_the_sequence_and_settings_are_positive():
    arrays = sample_inputs(
        [
            sized("input", "INT64", 1, 40),
            sized("input_lengths", "INT64", 1),
            sized("scales", "FP32", 3),
            sized("speaker", "INT64", 1),
        ]
    )
    assert arrays["input_lengths"].tolist() == [40]
    assert (arrays["scales"] > 0).all()
    assert arrays["speaker"].tolist() == [0]


def test_an_image_step_is_probed_with_a_picture():
    spec = PipelineSpec(steps=(Step(name="decode", op="image"),))
    arrays = probe_inputs(spec, [sized("image", "BYTES", 1)])
    assert arrays["image"].flat[0].startswith((b"\xff\xd8", b"\x89PNG"))
