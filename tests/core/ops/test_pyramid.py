"""Temporal pyramid pooling."""

import numpy as np
import pytest

from shardpipe.api.spec import Step
from shardpipe.errors import InputError
from shardpipe.ops.registry import operation_of


def pool(x, levels=None):
    run = operation_of(Step("pool", op="pyramid", levels=levels)).open(None)
    return run({"x": np.asarray(x, np.float32)})["y"]


def test_four_levels_give_the_whole_then_halves_quarters_and_eighths():
    x = np.random.default_rng(0).standard_normal((16, 1, 5), np.float32)
    expected = [x.reshape(parts, -1, 1, 5).max(axis=1) for parts in (1, 2, 4, 8)]
    np.testing.assert_array_equal(pool(x), np.concatenate(expected), strict=True)


def test_a_value_on_a_boundary_counts_in_both_bins():
    assert pool([1, 2, 9, 4, 3], levels=2).tolist() == [9, 9, 9]
    assert pool([1, 2], levels=3).tolist() == [2, 1, 2, 1, 1, 2, 2]


@pytest.mark.parametrize("x", [1, []])
def test_it_needs_some_time_to_pool_over(x):
    with pytest.raises(InputError, match="window's output"):
        pool(x)
