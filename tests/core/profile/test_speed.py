from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from shardpipe.models.cache import ModelCache
from shardpipe.profile import measurement_cache
from shardpipe.profile.speed import MAX_AGE_SECONDS, drift, measure_pace, measure_speed


def test_workers_that_share_a_cache_agree(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        (speed,) = set(pool.map(lambda _: measure_speed(ModelCache(tmp_path), 1), range(3)))
    assert speed > 0


@pytest.mark.parametrize("age_seconds", [MAX_AGE_SECONDS + 1, -3600])
def test_a_figure_from_long_ago_or_from_the_future_is_measured_again(tmp_path, age_seconds):
    cache = ModelCache(tmp_path)
    pace = measure_pace(cache, 1)
    (file,) = tmp_path.glob("measurements/speed-*")
    measurement_cache.save(
        file, replace(pace, speed=-1, measured_at=pace.measured_at - age_seconds)
    )
    assert measure_speed(cache, 1) > 0


def test_drift_compares_processor_time_with_that_of_the_pace(tmp_path):
    pace = measure_pace(ModelCache(tmp_path), 1)
    once_quicker = replace(pace, speed=1000 * pace.speed)
    under_a_quota = replace(pace, speed=pace.speed / 1000, stretch=1000 * pace.stretch)
    assert 30 < drift(once_quicker, 1, 0.05) < 30_000
    assert 0.03 < drift(under_a_quota, 1, 0.05) < 30
