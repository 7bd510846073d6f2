"""Which requests are refused for the memory that they would take."""

import numpy as np
import pytest
from msgspec.structs import replace

from shardpipe.api.control import Survey
from shardpipe.api.tensor import SizedTensor, TensorType
from shardpipe.errors import InputError
from shardpipe.planner.planner import make_plan
from shardpipe.units import KIB, MIB
from shardpipe_worker.gateway.admission.request_size_check import RequestSizeCheck
from tests.support.summaries import cluster_of, model_spec, summary_of


def check(inner_axes, shape, inner_shape=(1, 224, 224), inner_bytes=4 * MIB, run_bytes=0):
    """The input is [batch, length], typically [1, 1000]. The inner tensor follows it."""
    summary = summary_of([0.1, 0.1], [10, 10], tensor_bytes=[1000, inner_bytes, 10])
    (step,) = summary.steps
    cost = replace(step.layers[0].mapped, run_bytes=run_bytes)
    step = replace(step, layers=tuple(replace(x, mapped=cost, packed=cost) for x in step.layers))
    x = SizedTensor(TensorType("t0", "UINT8", ("batch", "length")), (1, 1000), 1000)
    inner = replace(step.tensors["t1"], type=TensorType("t1", "UINT8", inner_axes))
    inner = replace(inner, typical_shape=inner_shape[: len(inner_axes or inner_shape)])
    signature = replace(step.signature, inputs=(x.type,))
    step = replace(step, signature=signature, tensors=step.tensors | {"t0": x, "t1": inner})
    survey = Survey(replace(summary, steps=(step,)), cluster_of([1], 300))
    plan = make_plan(model_spec(), survey.summary, survey.cluster)
    RequestSizeCheck(plan, survey).check({"t0": np.empty(shape, np.uint8)})


@pytest.mark.parametrize(
    ("inner_axes", "shape"),
    [
        (("batch", "length"), (0, 1000)),
        (("batch", "length"), (1, 1000)),
        (("batch", "length"), (30, 1000)),
        (("batch", "length", "length"), (1, 5000)),
        (("batch", 224), (1, 1_000_000)),
        ((None, 224), (1, 1_000_000)),
    ],
)
def test_a_request_that_may_fit_is_admitted(inner_axes, shape):
    check(inner_axes, shape)


@pytest.mark.parametrize(
    ("inner_axes", "shape"),
    [
        (("batch", "length"), (50, 1000)),
        (("batch", "length", "length"), (1, 8000)),
        ((None, 224), (50, 1000)),
        (("batch", "strided"), (1, 50_000)),
        (None, (5, 10_000)),
    ],
)
def test_the_error_for_a_request_that_cannot_fit_gives_the_sizes_and_advice(inner_axes, shape):
    expected = rf"t0 \[{shape[0]}, {shape[1]}\].* on n0, which has 300 MiB.*\[1, 1000\].*shapes"
    with pytest.raises(InputError, match=expected):
        check(inner_axes, shape)


@pytest.mark.parametrize("inner_axes", [None, (None, None, None), ("batch", "unk1", "length")])
def test_unnamed_axes_as_long_as_an_inputs_grow_with_it(inner_axes):
    check(inner_axes, (1, 5000), inner_shape=(1, 1000, 1000))
    with pytest.raises(InputError):
        check(inner_axes, (1, 8000), inner_shape=(1, 1000, 1000))


def test_scratch_space_grows_with_the_rows_but_what_any_run_touches_does_not():
    check(("batch", "length"), (10_000, 1000), inner_bytes=1000, run_bytes=100 * KIB)
    with pytest.raises(InputError):
        check(("batch", "length"), (500, 1000), inner_bytes=1000, run_bytes=MIB)
