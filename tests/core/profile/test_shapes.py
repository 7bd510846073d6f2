import pytest

from shardpipe.api.spec import Model, PipelineSpec
from shardpipe.api.summary import StepSignature
from shardpipe.api.tensor import TensorType
from shardpipe.errors import InputError
from shardpipe.profile.shapes import candidate_requests, given_shapes


def first_guess(*inputs, **given):
    return [tensor.typical_shape for tensor in candidate_requests(inputs, given)[0]]


@pytest.mark.parametrize(
    ("datatype", "axes", "expected"),
    [
        ("FP32", ("n", "c", "h", "w"), (1, 3, 224, 224)),
        ("FP32", (None, None, None, 3), (1, 224, 224, 3)),
        ("INT64", ("b", "t"), (1, 128)),
        ("INT64", ("b",), (1,)),
        ("FP32", ("batch", 12, "past_sequence_length", 64), (1, 12, 0, 64)),
        ("FP32", (), ()),
    ],
)
def test_free_axes_get_customary_sizes(datatype, axes, expected):
    assert first_guess(TensorType("x", datatype, axes)) == [expected]


def test_a_given_shape_settles_its_symbols_for_other_inputs():
    mask, ids = (TensorType(name, "INT64", ("batch", "length")) for name in ("mask", "ids"))
    assert first_guess(mask, ids, ids=(4, 9)) == [(4, 9), (4, 9)]


def test_fixed_inputs_leave_one_candidate():
    assert len(candidate_requests((TensorType("x", "FP32", (1, 4)),), {})) == 1


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ({"y": (1, 4)}, "no such input. Its inputs are 'x'"),
        ({"x": (4,)}, r"\[4\] does not suit .* \[n, 4\]"),
        ({"x": (1, 5)}, r"\[1, 5\] does not suit"),
    ],
)
def test_a_wrong_shape_is_refused(shapes, message):
    signature = StepSignature("digest", (TensorType("x", "FP32", ("n", 4)),), ())
    with pytest.raises(InputError, match=message):
        given_shapes(PipelineSpec(model=Model(uri="m", shapes=shapes)), {"model": signature})
