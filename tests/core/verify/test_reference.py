import math

import numpy as np
import pytest

from shardpipe.verify.reference import difference


@pytest.mark.parametrize(
    ("expected", "actual", "relative"),
    [
        ([1.0, -200.0], [1.5, -200.0], 0.0025),
        ([0.0, 0.0], [0.0, 0.0], 0),
        ([math.nan, math.inf, 2.0], [math.nan, math.inf, 3.0], 0.5),
        ([1.0, 2.0], [1.0, math.nan], math.inf),
        ([math.inf], [1.0], math.inf),
        ([0.0], [1e-9], math.inf),
        ([1.0], [[1.0]], math.inf),
        ([1, 2], [1, 3], math.inf),
        ([b"cat"], [b"cat"], 0),
    ],
)
def test_the_error_is_a_share_of_the_largest_value(expected, actual, relative):
    assert difference(np.array(expected), np.array(actual)).relative == relative
