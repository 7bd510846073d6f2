"""A quick, seeded run of each fuzz target."""

import pytest

from tests.fuzz.targets import TARGETS, try_seed


@pytest.mark.parametrize("target", TARGETS)
def test_damaged_input_is_parsed_correctly_or_refused(target, tmp_path):
    count = 1000 if target == "model_file" else 5000
    accepted = sum(try_seed(target, seed, tmp_path) for seed in range(count))
    assert 0 < accepted < count
