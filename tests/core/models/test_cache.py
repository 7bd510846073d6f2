import errno
import os

import pytest

from shardpipe.api.plan import ModelPart
from shardpipe.api.spec import Model, Step
from shardpipe.errors import InputError, UnavailableError
from shardpipe.models.cache import default_cache_root
from shardpipe.prepare.build_shard import build_parts
from shardpipe.prepare.fetch_model import fetch_steps
from shardpipe.runtime.programs.registry import is_built
from tests.support.fetching import fetch, kept_files, matmul_bytes


@pytest.fixture
def urls(server):
    return [server.put(f"/{seed}.onnx", matmul_bytes(seed)) for seed in range(4)]


def cached(cache, *digests):
    return [cache.directory(digest).exists() for digest in digests]


def test_the_least_recently_used_entry_goes_first(cache, urls, monkeypatch):
    first, second = (fetch(cache, url).digest for url in urls[:2])
    two_entries_bytes = sum(file.stat().st_size for file in kept_files(cache))
    monkeypatch.setenv("SHARDPIPE_CACHE_LIMIT", str(two_entries_bytes))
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
    signatures = fetch_steps(cache, steps, print)
    assert cached(cache, *(signature.digest for signature in signatures.values())) == [True] * 4


def test_measurements_count_and_the_stale_ones_go(cache, urls, monkeypatch):
    monkeypatch.setenv("SHARDPIPE_CACHE_LIMIT", "1Mi")
    digest = fetch(cache, urls[0]).digest
    cache.measurements.mkdir()
    stale, fresh = cache.measurements / "stale.json", cache.measurements / "fresh.json"
    for file in (stale, fresh):
        file.write_bytes(bytes(2**20))
    os.utime(stale, (0, 0))
    cache.trim()
    assert [stale.exists(), fresh.exists(), *cached(cache, digest)] == [False, True, False]


def test_building_a_shard_evicts_other_models_but_not_its_own(cache, urls, monkeypatch):
    own, other = (fetch(cache, url) for url in urls[:2])
    monkeypatch.setenv("SHARDPIPE_CACHE_LIMIT", "1")
    part = ModelPart(own.digest, 0, 1, own.inputs, ("y",), packed=False)
    build_parts(cache, [part])
    assert is_built(cache, part)
    assert cached(cache, other.digest) == [False]


def test_a_full_disk_while_building_a_shard_is_named(cache, urls, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    signature = fetch(cache, urls[0])
    part = ModelPart(signature.digest, 0, 1, signature.inputs, ("y",), packed=False)
    monkeypatch.setattr("pathlib.Path.write_bytes", fail)
    with pytest.raises(UnavailableError, match=r"No space left on device\. Free some space"):
        build_parts(cache, [part])
    assert not is_built(cache, part)


def test_a_cache_that_takes_no_lock_is_named(cache):
    cache.root.write_text("a file, not a folder")
    with pytest.raises(UnavailableError, match="set SHARDPIPE_CACHE"), cache.lock_file("speed"):
        pass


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
