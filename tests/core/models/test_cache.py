import os

import pytest

from shardpipe.api.spec import Model, Step
from shardpipe.errors import InputError
from shardpipe.models.cache import default_cache_root
from shardpipe.models.fetch import fetch_steps
from tests.support.fetching import fetch, kept_files, matmul_bytes


@pytest.fixture
def urls(server):
    return [server.put(f"/{seed}.onnx", matmul_bytes(seed)) for seed in range(4)]


def cached(cache, *digests):
    return [cache.directory(digest).exists() for digest in digests]


def test_the_least_recently_used_entry_goes_first(cache, urls, monkeypatch):
    first, second = (fetch(cache, url).digest for url in urls[:2])
    room_for_two = sum(file.stat().st_size for file in kept_files(cache))
    monkeypatch.setenv("SHARDPIPE_CACHE_LIMIT", str(room_for_two))
    for seconds, digest in enumerate([first, second]):
        os.utime(cache.directory(digest), (seconds, seconds))
    fetch(cache, urls[0])
    third = fetch(cache, urls[2]).digest
    assert cached(cache, first, second, third) == [True, False, True]
    assert cache.original(fetch(cache, urls[1]).digest).exists()


def test_an_entry_that_is_held_outlasts_the_limit(cache, urls, monkeypatch):
    monkeypatch.setenv("SHARDPIPE_CACHE_LIMIT", "1")
    held = fetch(cache, urls[0]).digest
    with cache.hold(held):
        second, third = (fetch(cache, url).digest for url in urls[1:3])
        assert cached(cache, held, second, third) == [True, False, True]
    fetch(cache, urls[3])
    assert cached(cache, held) == [False]


def test_the_steps_of_one_pipeline_do_not_evict_each_other(cache, urls, monkeypatch):
    monkeypatch.setenv("SHARDPIPE_CACHE_LIMIT", "1")
    steps = [Step(name=f"step{index}", model=Model(uri=url)) for index, url in enumerate(urls)]
    outlines = fetch_steps(cache, steps, print)
    assert cached(cache, *(outline.digest for outline in outlines.values())) == [True] * 4


def test_a_damaged_entry_is_fetched_again(cache, urls):
    digest = fetch(cache, urls[0]).digest
    os.truncate(cache.original(digest), 100)
    assert fetch(cache, urls[0], sha256=digest).digest == digest
    assert cache.original(digest).read_bytes() == matmul_bytes()


def test_a_malformed_limit_is_named(cache, urls, monkeypatch):
    monkeypatch.setenv("SHARDPIPE_CACHE_LIMIT", "plenty")
    with pytest.raises(InputError, match="SHARDPIPE_CACHE_LIMIT: 'plenty' is not a size"):
        fetch(cache, urls[0])


def test_the_root_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.delenv("SHARDPIPE_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert default_cache_root() == tmp_path / "shardpipe"
    monkeypatch.setenv("SHARDPIPE_CACHE", str(tmp_path / "own"))
    assert default_cache_root() == tmp_path / "own"
