from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from shardpipe.models.cache import ModelCache
from shardpipe.profile import measurement_cache
from shardpipe.profile.speed import (
    MAX_AGE_SECONDS,
    measure_speed,
    slowdown_since,
)


def test_workers_that_share_a_cache_agree(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        (speed,) = set(pool.map(lambda _: measure_speed(ModelCache(tmp_path), 1).speed, range(3)))
    assert speed > 0


@pytest.mark.parametrize("age_seconds", [MAX_AGE_SECONDS + 1, -3600])
def test_a_figure_from_long_ago_or_from_the_future_is_measured_again(tmp_path, age_seconds):
    cache = ModelCache(tmp_path)
    baseline = measure_speed(cache, 1)
    (file,) = tmp_path.glob("measurements/speed-*")
    measurement_cache.save(
        file, replace(baseline, speed=-1, measured_at=baseline.measured_at - age_seconds)
    )
    assert measure_speed(cache, 1).speed > 0


def test_slowdown_compares_cpu_time_with_the_baseline(tmp_path):
    baseline = measure_speed(ModelCache(tmp_path), 1)
    once_faster = replace(baseline, speed=1000 * baseline.speed)
    under_a_quota = replace(
        baseline, speed=baseline.speed / 1000, wall_per_cpu=1000 * baseline.wall_per_cpu
    )
    assert 30 < slowdown_since(once_faster, 1, 0.05) < 30_000
    assert 0.03 < slowdown_since(under_a_quota, 1, 0.05) < 30
